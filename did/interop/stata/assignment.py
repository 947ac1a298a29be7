"""Read ``[type] name = expression``, as generate, replace and egen take it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from did.errors import DidError
from did.interop.stata.dataset import Dataset
from did.interop.stata.functions import is_text
from did.interop.stata.scope import Variables
from did.interop.stata.syntax import Line, StataError
from did.numerics import Array

_ASSIGNMENT = re.compile(
    r"(?:(byte|int|long|float|double|str\w*)\s+)?([^\W\d]\w*)(?::\w+)?\s*=(.+)"
)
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
        if self.storage == "double" or is_text(values):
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
        data.require_new(name)
        storage = None if str(storage).startswith("str") else storage
        return Assignment(name=name, expression=expression, storage=storage or "double")
    if storage:
        raise DidError(f"{line.command} takes no storage type; drop {storage}.")
    # Stata widens a variable of whole numbers to hold new values, but never a float.
    name = data.variable(name)
    storage = "float" if data[name].dtype == np.float32 else "double"
    return Assignment(name=name, expression=expression, storage=storage)


def assigned(line: Line, data: Dataset, assignment: Assignment, scope: Variables) -> Array:
    """Return the variable, with the expression's values on the rows that if and in mark."""
    marked = data.marked(line, scope)
    data.counted = marked
    try:
        values = assignment.stored(data.computed(assignment.expression, scope))
    finally:
        data.counted = None
    if assignment.name not in data.names:
        return np.where(marked, values, "" if is_text(values) else np.nan).astype(values.dtype)
    before = data.values(assignment.name)
    if is_text(before) != is_text(values):
        raise StataError(f"type mismatch: {assignment.name} cannot hold both text and numbers.")
    return assignment.stored(np.where(marked, values, before))
