"""Turn a partition into the frame that the loader reads."""

from __future__ import annotations

from typing import Any

import pandas as pd

from did.data.conversion import from_arrow
from did.errors import DidError
from did.numerics import across

Categories = dict[str, pd.CategoricalDtype]


def as_frame(table: Any, categories: Categories) -> pd.DataFrame:
    """Convert a partition, giving each column the type that it would have in the whole table."""
    columns = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        column = from_arrow(values, name)
        if name in categories:
            column = column.astype(_with_all_levels(categories[name], column, name))
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


def _with_all_levels(
    declared: pd.CategoricalDtype, column: pd.Series, name: str
) -> pd.CategoricalDtype:
    """Add the levels that some partition has and the first file does not declare."""
    further = across.distinct(pd.Index(column.dropna().unique()).difference(declared.categories))
    if len(further) and declared.ordered:
        raise DidError(
            f"The files declare different ordered categories for {name!r}, so {further[0]!r} "
            "has no place. Write every file with all the categories."
        )
    return pd.CategoricalDtype([*declared.categories, *further], declared.ordered)
