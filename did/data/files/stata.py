"""Stata's .dta files, through pandas."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from did.data.files.coded import assembled, blank_as_missing, dates
from did.data.files.source import Source

# Stata counts from 1960; pandas' periods count from 1970.
_PERIODS = {"q": ("Q", 40), "m": ("M", 120)}


def read_stata(source: Source, labels: bool = False) -> pd.DataFrame:
    options = {"convert_dates": False, "convert_categoricals": False}
    with pd.read_stata(source.stream(), iterator=True, **options) as reader:
        frame = reader.read()
        # pandas has no public way to tell a variable's format or its label set.
        formats, label_sets, tables = reader._fmtlist, reader._lbllist, reader.value_labels()
    columns = [_typed(frame[name], style) for name, style in zip(frame, formats, strict=True)]
    value_labels = {
        name: tables[label_set]
        for name, label_set in zip(frame, label_sets, strict=True)
        if label_set in tables
    }
    table = assembled(columns, value_labels, labels)
    # As time stamps, those that all fall at midnight could not be told from Stata's days.
    styles = zip(frame, formats, strict=True)
    table.attrs["clocks"] = [name for name, style in styles if re.match(r"%-?t[cC]", style)]
    return table


def _typed(column: pd.Series, style: str) -> pd.Series:
    """Years, half-years, weeks and business days stay numbers, which count them evenly."""
    if column.dtype.kind not in "iuf":
        return blank_as_missing(column)
    match = re.match(r"%-?(?:t([cCdqm])|(d))", style)
    if not match:
        return column
    letter = (match[1] or match[2]).lower()
    if letter not in _PERIODS:
        return dates(column, "D" if letter == "d" else "ms", "1960-01-01")
    frequency, offset = _PERIODS[letter]
    ordinals = np.where(column.isna(), pd.NaT.value, column.fillna(0).astype(np.int64) - offset)
    return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency), name=column.name)
