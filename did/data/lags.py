"""``lag(x)`` and ``diff(x)`` in a formula, which stay within the unit and count periods."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import numbers
from did.errors import DidError
from did.formula.tokens import Run, Token
from did.numerics import Array

_PERIODS = re.compile(r"(?:(?:k|n|offset|periods)\s*=\s*)?(?:([-+]?\s*[0-9]{1,9})|([^\W\d]\w*))")


@dataclass(frozen=True)
class Lag:
    """The ``expression`` some ``periods`` earlier or, for ``diff``, its change since then.

    ``variable`` is the caller's name for the number of periods, if the formula uses one.
    """

    text: str
    expression: str
    periods: int
    is_change: bool
    variable: str | None

    @classmethod
    def of(cls, function: Token, arguments: Token, scope: Mapping[str, Any]) -> Lag | None:
        """Read a call. Return None if it is to another function, or to one of the caller's."""
        if function.text not in ("lag", "diff") or callable(scope.get(function.text)):
            return None
        text = function.text + arguments.text
        expression, *others = (run.text for run in Run.inside(arguments).split(","))
        match = _PERIODS.fullmatch(others[0] if others else "1")
        periods = match and (int("".join(match[1].split())) if match[1] else scope.get(match[2]))
        if not (match and expression and len(others) < 2 and isinstance(periods, int | np.integer)):
            raise DidError(
                f"Cannot read {text}. Write {function.text}(x), or {function.text}(x, 2) with a "
                "whole number of periods."
            )
        return cls(text, expression, int(periods), function.text == "diff", match[2])

    def of_column(self, column: pd.Series, earlier_rows: Array) -> pd.Series:
        """``earlier_rows`` has each row's counterpart ``periods`` earlier, and -1 for none."""
        if self.is_change or column.dtype.kind in "biuf":
            column = pd.Series(numbers(column, f"in {self.text}"), dtype=float)
        lagged = pd.Series(column.array.take(earlier_rows, allow_fill=True))
        return (column - lagged if self.is_change else lagged).rename(self.text)
