"""Refuse terms that would expand to too many columns, before any is made."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from did.errors import DidError

MAX_COLUMNS = 2_000
MAX_VALUES = 1_000_000_000

# The arguments that set a transform's number of columns, as they follow its data.
_SIZES = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("cc", "cr", "cs"), ("df", "knots")),
    **dict.fromkeys(("C", "factor"), ("", "levels")),
    "hashed": ("levels",),
}


class TooWide(DidError):
    pass


def check_requested_width(factor: str, names: Mapping[str, Any], n_rows: int, written: str) -> None:
    """Judge the degrees, knots and levels that an expression asks for, without evaluating it."""
    for node in ast.walk(ast.parse(factor, mode="eval")):
        if isinstance(node, ast.Call) and (sizes := _SIZES.get(ast.unparse(node.func))):
            given = dict(zip(sizes, node.args[1:], strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
            for name in filter(given.__contains__, filter(None, sizes)):
                require_room(_size(given[name], names), n_rows, written)


def _size(argument: ast.expr, names: Mapping[str, Any]) -> int:
    try:
        value = eval(ast.unparse(argument), dict(names))
        return int(value) if isinstance(value, int | float | np.number) else len(value)
    except (NameError, TypeError, ValueError):  # evaluating the whole term will tell
        return 0


def check_width(
    formula: Any, factors: Mapping[str, tuple[Any, bool]], n_rows: int, written: str
) -> None:
    """``factors`` has each expression's values, and whether those are labels."""
    widths = {}
    for factor, (values, is_labels) in factors.items():
        if isinstance(values, pd.Series):
            widths[factor] = values.nunique() if is_labels else 1
        else:
            widths[factor] = len(values) if isinstance(values, dict) else np.shape(values)[1]
    width = sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in formula)
    require_room(width, n_rows, written)


def require_room(width: int, n_rows: int, written: str) -> None:
    if width > MAX_COLUMNS or width * n_rows > MAX_VALUES:
        raise TooWide(
            f"{written[:200]} expands to about {width:,} columns of {n_rows:,} rows; "
            f"the limits are {MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. A factor with "
            "many levels belongs among the fixed effects."
        )
