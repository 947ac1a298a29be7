"""Read ``[type] name = expression``, as generate, replace and egen take it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from did.errors import DidError
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import Line

_ASSIGNMENT = re.compile(r"(?:(byte|int|long|float|double)\s+)?([^\W\d]\w*)\s*=(.+)")


@dataclass(frozen=True, kw_only=True)
class Assignment:
    name: str
    expression: str
    is_whole: bool  # whether its storage type holds only whole numbers


def assignment_of(line: Line, data: Dataset, is_new: bool) -> Assignment:
    match = _ASSIGNMENT.fullmatch(line.main)
    if not match:
        raise DidError(f"{line.command} is followed by name = expression.")
    storage, name, expression = match.groups()
    if is_new and name in data.names:
        raise DidError(f"The variable {name} is already defined; use replace.")
    return Assignment(
        name=name if is_new else data.variable(name),
        expression=expression,
        is_whole=storage in ("byte", "int", "long"),
    )
