"""Read the labels of a time or cohort column as numbers, dates or periods."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from did.errors import DidError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-/ .:_]?"
_QUARTER, _NAMED_MONTH = r"q(?P<part>[1-4])", rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*\.?"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
_PERIOD_SPELLINGS = [
    ("Q", f"{_YEAR}{_GAP}{_QUARTER}"),
    ("Q", f"{_QUARTER}{_GAP}{_YEAR}"),
    ("Q", f"(?P<part>[1-4])q{_GAP}{_YEAR}"),
    ("M", f"{_YEAR}(?:[-/]|{_GAP}m){_MONTH}"),
    ("M", f"{_MONTH}[-/]{_YEAR}"),
    ("M", rf"(?P<part>0[1-9]|1[0-2])\.{_YEAR}"),
    ("M", f"{_NAMED_MONTH}{_GAP}{_YEAR}"),
    ("M", f"{_YEAR}{_GAP}{_NAMED_MONTH}"),
]
_SCHOOL_YEAR = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")  # 2001-02, beside 2002-03
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})([ t].*)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([ t].*)?")
_WITH_MONTH_NAME = re.compile(rf"(?=.*({'|'.join(_MONTHS)}))(?=.*\d{{4}})(?=(.*\D)?\d\d?\D).*")


def read_moments(labels: pd.Index, column: str) -> pd.Index:
    """Return a float, datetime or period index that matches the labels one for one."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    if labels.dtype.kind == "m":
        return pd.Index(pd.TimedeltaIndex(labels.tolist()) / pd.Timedelta(days=1))
    if labels.dtype.kind in "biuf":
        values = np.asarray(labels.to_numpy())
        # Through text, float32's 2001.1 becomes the double that is written the same.
        return pd.Index(
            (values.astype(str) if values.dtype == np.float32 else values).astype(float)
        )
    items = labels.tolist()
    if all(isinstance(item, pd.Period) for item in items) and len({i.freq for i in items}) == 1:
        return pd.PeriodIndex(items)
    if all(isinstance(item, datetime.date | np.datetime64) for item in items):
        return _timestamps(items, column)
    return _read_text([str(item).strip().lower() for item in items], column)


def _read_text(texts: list[str], column: str) -> pd.Index:
    spans = _match_all(_SCHOOL_YEAR.fullmatch, texts)
    if len(set(texts)) > 1 and spans and all((int(m[2]) - int(m[1])) % 100 == 1 for m in spans):
        return pd.Index([float(match[1]) for match in spans])
    for frequency, spelling in _PERIOD_SPELLINGS:
        if matches := _match_all(re.compile(spelling).fullmatch, texts):
            ordinals = [_ordinal(frequency, match) for match in matches]
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    if matches := _match_all(_YEAR_FIRST.fullmatch, texts):
        return _timestamps([_iso(m[1], m[2], m[3], m[4]) for m in matches], column)
    if matches := _match_all(_DAY_AND_MONTH.fullmatch, texts):
        month, day = (2, 1) if _is_day_first(matches, column) else (1, 2)
        return _timestamps([_iso(m[3], m[month], m[day], m[4]) for m in matches], column)
    if _match_all(_WITH_MONTH_NAME.fullmatch, texts):
        return _timestamps(texts, column)
    values = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float)
    if np.isfinite(values).all():
        return pd.Index(values)
    raise DidError(
        f"Cannot read {column!r} as time: it has {texts[int(np.argmin(np.isfinite(values)))]!r}. "
        "Use numbers, dates, an ordered categorical, or text in one form such as 2010Q3, "
        "2010-07 or 2010-07-31."
    )


def _match_all(
    matcher: Callable[[str], re.Match[str] | None], texts: list[str]
) -> list[re.Match[str]]:
    matches = []
    for text in texts:
        match = matcher(text)
        if not match:
            return []
        matches.append(match)
    return matches


def _ordinal(frequency: str, match: re.Match[str]) -> int:
    part = _MONTHS.index(match["part"]) if match["part"] in _MONTHS else int(match["part"]) - 1
    return (int(match["year"]) - 1970) * (4 if frequency == "Q" else 12) + part


def _iso(year: str, month: str, day: str, clock: str | None) -> str:
    return f"{year}-{int(month):02}-{int(day):02}{(clock or '').upper()}"


def _is_day_first(matches: list[re.Match[str]], column: str) -> bool:
    first, second = (max(int(match[group]) for match in matches) for group in (1, 2))
    if first <= 12 and second <= 12:
        unclear = next((match for match in matches if int(match[1]) != int(match[2])), None)
        if unclear:
            raise DidError(
                f"In {column!r}, {unclear[0]!r} could have the day or the month first. Write the "
                "dates as year-month-day, or convert them with pd.to_datetime(..., dayfirst=...)."
            )
    return first > 12


def _timestamps(items: Sequence[object], column: str) -> pd.DatetimeIndex:
    stamps = []
    for item in items:
        try:
            stamps.append(pd.Timestamp(item))
        except (ValueError, OverflowError):
            raise DidError(f"{column!r} has {item!r}, which is not a date.") from None
    if len({stamp.tzinfo for stamp in stamps}) > 1:  # offsets change with summer time
        stamps = [stamp.tz_localize(None) for stamp in stamps]
    return pd.DatetimeIndex(stamps)
