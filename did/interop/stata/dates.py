"""Stata's dates: numbers of milliseconds, days, weeks, months, quarters or halves since 1960."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from did.errors import DidError
from did.numerics import Array

LITERAL = r"t[cdwmqh]\([^()]*\)"

_ORIGIN = datetime(1960, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_EXAMPLES = {"c": "03mar2020 14:30", "d": "03mar2020", "w": "2010w27", "m": "2010m7"}
_EXAMPLES |= {"q": "2010q3", "h": "2010h2"}
_DAY = r"(\d{1,2})[-/., ]*([a-z]{3,9}|(?<=[-/., ])\d{1,2}(?=[-/., ]))[-/., ]*(\d{4})"
_CLOCK = r" +(\d{1,2}):(\d\d)(?::([0-5]\d(?:\.\d{1,3})?))?"


def since_1960(column: pd.Series, is_clock: bool) -> Array:
    """Give dates the numbers that Stata holds: periods, days or milliseconds. Years are years."""
    if column.dtype.kind == "M":
        elapsed = column.dt.tz_localize(None) - pd.Timestamp(_ORIGIN)
        is_daily = not is_clock and (elapsed.dropna() == elapsed.dropna().dt.floor("D")).all()
        return np.asarray(elapsed / pd.Timedelta(1, "D" if is_daily else "ms"), dtype=float)
    origin = pd.Period(_ORIGIN, column.dtype.freq)
    value_in_1960 = 1960 if origin.freqstr.startswith("Y") else 0
    offset = value_in_1960 - origin.ordinal
    return np.where(column.isna(), np.nan, column.array.asi8 + float(offset))


def literal(token: str) -> float:
    """Read td(03mar2020), tm(2010m7) and their kin."""
    unit, text = token[1], token[3:-1].strip().lower()
    try:
        return _period(unit, text) if unit in _PER_YEAR else _moment(unit, text)
    except ValueError:
        raise DidError(f"{token} is no date; write it as in t{unit}({_EXAMPLES[unit]})") from None


def _period(unit: str, text: str) -> float:
    match = re.fullmatch(rf"(\d{{4}})[-/., {unit}]+(\d{{1,2}})", text)
    if not match or not 1 <= int(match[2]) <= _PER_YEAR[unit]:
        raise ValueError(text)
    return (int(match[1]) - 1960) * _PER_YEAR[unit] + int(match[2]) - 1


def _moment(unit: str, text: str) -> float:
    match = re.fullmatch(_DAY + _CLOCK if unit == "c" else _DAY, text)
    if not match:
        raise ValueError(text)
    day, month, year, *clock = match.groups("0")
    if not month.isdigit():
        month = str([name.startswith(month) for name in _MONTHS.split()].index(True) + 1)
    date = datetime(int(year), int(month), int(day))
    if unit == "d":
        return (date - _ORIGIN).days
    moment = date.replace(hour=int(clock[0]), minute=int(clock[1]))
    return (moment - _ORIGIN) / timedelta(milliseconds=1) + round(1000 * float(clock[2]))


def _period_of(year: Array, part: Array, per_year: int) -> Array:
    year, part = np.floor(year), np.floor(part)
    is_valid = (year >= 100) & (year <= 9999) & (part >= 1) & (part <= per_year)
    return np.where(is_valid, (year - 1960) * per_year + part - 1, np.nan)


def _converted(values: Array, source: str, target: str) -> Array:
    """Count in another of NumPy's units of time, from 1960 in both."""
    is_known = np.abs(values) < 3e6  # days up to the year 9999
    steps = np.floor(np.where(is_known, values, 0)).astype(np.int64)
    moments = (np.datetime64("1960", source) + steps).astype(f"datetime64[{target}]")  # type: ignore[call-overload]
    return np.where(is_known, (moments - np.datetime64("1960", target)).astype(float), np.nan)  # type: ignore[call-overload]


def _month_of_day(days: Array) -> Array:
    return _converted(days, "D", "M")


def _first_day(months: Array) -> Array:
    return _converted(months, "M", "D")


def _mdy(month: Array, day: Array, year: Array) -> Array:
    months = _period_of(year, month, 12)
    days = _first_day(months) + np.floor(day) - 1
    return np.where(_month_of_day(days) == months, days, np.nan)


def _week(days: Array) -> Array:
    """Weeks count from 1 January, and the 52nd takes the days that are left."""
    new_year = _first_day(_month_of_day(days) // 12 * 12)
    return np.asarray(np.minimum((days - new_year) // 7 + 1, 52))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "mdy": _mdy,
    "ym": lambda year, month: _period_of(year, month, 12),
    "yq": lambda year, quarter: _period_of(year, quarter, 4),
    "mofd": _month_of_day,
    "qofd": lambda days: _month_of_day(days) // 3,
    "dofm": _first_day,
    "dofq": lambda quarters: _first_day(3 * np.floor(quarters)),
    "year": lambda days: 1960 + _month_of_day(days) // 12,
    "quarter": lambda days: _month_of_day(days) % 12 // 3 + 1,
    "month": lambda days: _month_of_day(days) % 12 + 1,
    "week": _week,
    "day": lambda days: np.floor(days) - _first_day(_month_of_day(days)) + 1,
}


def from_text(text: str, mask: str) -> float:
    """date(): read a day, a month and a year of four digits, in the mask's order."""
    if sorted(mask) != sorted("DMY") and sorted(mask) != sorted("MY"):
        raise DidError("date() is supported with masks such as YMD, DMY, MDY and YM")
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1 and len(text := parts[0]) == 2 * len(mask) + 2:  # as in 20200131
        ends = np.cumsum([0, *(4 if letter == "Y" else 2 for letter in mask)])
        parts = [text[start:end] for start, end in pairwise(ends)]
    try:
        found = {"D": "1"} | dict(zip(mask, parts, strict=True))
        return _moment("d", "{D}-{M}-{Y}".format(**found))
    except ValueError:
        return np.nan
