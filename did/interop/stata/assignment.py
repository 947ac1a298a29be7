"""Read ``[type] name = expression``, as generate, replace and egen take it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from did.errors import DidError
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import Line
from did.numerics import Array

_ASSIGNMENT = re.compile(r"(?:(byte|int|long|float|double)\s+)?([^\W\d]\w*)\s*=(.+)")
_RANGES = {
    "byte": (-127, 100),
    "int": (-32_767, 32_740),
    "long": (-2_147_483_647, 2_147_483_620),
    "float": (-(2.0**127), 2.0**127),
}


@dataclass(frozen=True, kw_only=True)
class Assignment:
    name: str
    expression: str
    storage: str

    def stored(self, values: Array) -> Array:
        """Cut the values to the storage type. What it cannot hold is missing."""
        if self.storage == "double":
            return values
        if self.storage != "float":
            values = np.trunc(values)
        least, most = _RANGES[self.storage]
        values = np.where((values < least) | (values > most), np.nan, values)
        return values.astype(np.float32) if self.storage == "float" else values


def assignment_of(line: Line, data: Dataset, is_new: bool) -> Assignment:
    match = _ASSIGNMENT.fullmatch(line.main)
    if not match:
        raise DidError(f"{line.command} is followed by name = expression.")
    storage, name, expression = match.groups()
    if is_new:
        if name in data.names:
            raise DidError(f"The variable {name} is already defined; use replace.")
        return Assignment(name=name, expression=expression, storage=storage or "double")
    if storage:
        raise DidError(f"{line.command} takes no storage type; drop {storage}.")
    # Stata widens a variable of whole numbers to hold new values, but never a float.
    name = data.variable(name)
    storage = "float" if data[name].dtype == np.float32 else "double"
    return Assignment(name=name, expression=expression, storage=storage)
