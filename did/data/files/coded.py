"""What statistics packages store as numbers: dates, and codes with labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from did.errors import warn

Labels = Mapping[Any, str]

_MICROSECONDS = {"D": 86_400_000_000, "s": 1_000_000, "ms": 1_000}
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59.999", "us")


def dates(counts: pd.Series, unit: str, origin: str) -> pd.Series:
    """Read days, seconds or milliseconds since ``origin``. Codes such as 9999-12-31 fit too."""
    start, step = np.datetime64(origin, "us"), _MICROSECONDS[unit]
    values = counts.to_numpy(dtype=float, na_value=np.nan)
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    low, high = ((limit - start).astype(float) / step for limit in (_FIRST, _LAST))
    is_outside = (values < low) | (values > high)
    if is_outside.any():
        warn(
            f"Column {counts.name!r} is formatted as a date, but {values[is_outside][0]:.15g} is "
            "none, so it stays numbers."
        )
        return counts
    whole = np.floor(values)  # a double cannot hold the microseconds since 1582
    elapsed = whole.astype(np.int64) * step + np.round((values - whole) * step).astype(np.int64)
    stamps = start + elapsed.astype("timedelta64[us]")
    return pd.Series(stamps, counts.index, name=counts.name).where(known)


def assembled(
    columns: list[pd.Series], value_labels: Mapping[str, Labels], labels: bool
) -> pd.DataFrame:
    """Join the columns, with their labels in place of their codes if ``labels`` asks for that."""
    if labels:
        columns = [_labelled(column, value_labels.get(column.name)) for column in columns]
    frame = pd.concat(columns, axis=1).copy()
    frame.attrs["value_labels"] = {
        name: {_code(code): text for code, text in table.items()}
        for name, table in value_labels.items()
    }
    return frame


def blank_as_missing(column: pd.Series) -> pd.Series:
    """Stata, SPSS and SAS have no other way to leave text out."""
    return column.where(column != "")


def _code(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return int(value) if float(value).is_integer() else float(value)


def _labelled(column: pd.Series, table: Labels | None) -> pd.Series:
    if table is None or column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column  # labels on a few dates, such as "never", leave the rest dates
    codes, values = pd.factorize(column, sort=True)
    names = [table.get(value, str(_code(value))) for value in values]
    if len(set(names)) < len(names):  # codes that share a label stay apart
        names = [f"{name} ({_code(value)})" for name, value in zip(names, values, strict=True)]
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=True), name=column.name)
