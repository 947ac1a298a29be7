"""The periods of a study on one numeric scale, with the user's labels kept for the output."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from did.data.dates import read_moments
from did.errors import DidError, Note, listing
from did.numerics import Array

_PERIOD_NAMES = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}
# The steps that dates may take, coarsest first, for each resolution of NumPy's datetime64.
_STEPS = {
    "M": {"years": 12, "quarters": 3, "months": 1},
    "D": {"weeks": 7, "days": 1},
    "ms": {"hours": 3_600_000, "minutes": 60_000, "seconds": 1000, "milliseconds": 1},
}
_LEEWAY = pd.Timedelta(hours=2)


@dataclass(frozen=True)
class Timeline:
    """``points`` ascend and are measured in ``unit``; ``moments`` are the parsed ``labels``."""

    column: str
    points: Array
    labels: pd.Index
    moments: pd.Index
    unit: str

    def __len__(self) -> int:
        return len(self.points)

    @property
    def extent(self) -> str:
        return f"{show(self.labels[0])} to {show(self.labels[-1])}"

    def locate(self, labels: pd.Index, column: str, round_down: bool = False) -> Array:
        """Put another column's labels on this scale. A date counts from the next period stamp or,
        with ``round_down``, from that of the period in which it falls.
        """
        point_of = dict(zip(self.labels, self.points, strict=True))
        points = np.array([point_of.get(label, np.nan) for label in labels])
        unseen = np.isnan(points)
        if unseen.any():
            points[unseen] = self._locate_unseen(labels[unseen], column, round_down)
        return points

    def _locate_unseen(self, labels: pd.Index, column: str, round_down: bool) -> Array:
        if _is_ranked(self.labels, self.moments):
            order = self.labels.categories.get_indexer(labels.tolist())
            if (order >= 0).all():
                return np.asarray(order, dtype=float)
        if all(isinstance(label, str) for label in (*labels, self.labels[0])):
            # Read beside the periods, whose spelling may settle the order of day and month.
            moments = read_moments(pd.Index([*labels, *self.labels]), column)[: len(labels)]
        else:
            moments = read_moments(labels, column)
        if moments.dtype.kind == "f" and self.moments.dtype.kind == "f":
            values = _unrounded(moments.to_numpy())
            nearest = self.points[np.abs(self.points - values[:, None]).argmin(axis=1)]
            values = np.where(np.isclose(values, nearest, rtol=1e-12, atol=0), nearest, values)
            is_within = round_down and np.all(self.points % 1 == 0)  # as 2004.25 is in 2004
            return np.floor(values) if is_within else values
        if moments.dtype.kind == "f" and self.unit == "years":
            return np.asarray(moments.to_numpy() - self.moments[0].year + self.points[0])
        if moments.dtype.kind == "f" or self.moments.dtype.kind == "f":
            raise self.scale_error(labels, column)
        stamps = moments.start_time if isinstance(moments, pd.PeriodIndex) else moments
        if isinstance(self.moments, pd.PeriodIndex):
            return np.asarray(stamps.tz_localize(None).to_period(self.moments.freq).asi8, float)
        return _Calendar.of(self.moments).locate(stamps, round_down)

    def in_periods(self) -> Timeline:
        """Count time in observed periods, whatever lies between them."""
        return replace(self, points=np.arange(len(self), dtype=float), unit="observed periods")

    def periods_until(self, dates: Array) -> Array:
        """Put dates on the scale of ``in_periods``. Outside the sample, the usual gap goes on."""
        points, gap = self.points, np.median(np.diff(self.points)) if len(self) > 1 else 1
        beyond = np.round((dates - np.clip(dates, points[0], points[-1])) / gap, 9)
        within = np.minimum(np.searchsorted(points, dates - 1e-9), len(points) - 1)
        return np.asarray(within + np.ceil(beyond))

    def scale_error(self, labels: pd.Index, column: str) -> DidError:
        return DidError(
            f"{column!r} runs from {show(labels[0])} to {show(labels[-1])} but {self.column!r} "
            f"from {self.extent}. A cohort is the first treated period, on the time column's scale."
        )

    def notes(self) -> list[Note]:
        gaps = np.diff(self.points)
        if len(gaps) < 2 or np.allclose(gaps, gaps[0]):
            return []
        widest = int(gaps.argmax())
        message = (
            f"The periods are unevenly spaced (after {show(self.labels[widest])} comes "
            f"{show(self.labels[widest + 1])}), which matters for how event time is counted. "
            "event_time='periods' counts observed periods, such as business days."
        )
        if self.moments.dtype.kind == "f" and _looks_like_year_codes(self.points):
            message += (
                f" {self.column!r} looks like year-and-period codes, whose differences are not "
                "durations: write them as 2010Q4 or 2010-04 to count quarters or months."
            )
        return [Note("uneven periods", message)]


def show(label: object) -> str:
    """Print a label as the user would write it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def read_timeline(labels: pd.Index, column: str) -> tuple[Timeline, Array]:
    """Order the distinct labels of the time column. Also return each label's period."""
    try:
        moments = read_moments(labels, column)
    except DidError:
        if not (isinstance(labels, pd.CategoricalIndex) and labels.ordered):
            raise
        moments = pd.Index(labels.codes, name="rank").astype(float)
    if isinstance(moments, pd.PeriodIndex):
        points, code = moments.asi8, moments.freqstr
        unit = _PERIOD_NAMES.get(code[0], f"periods of frequency {code}")
    elif isinstance(moments, pd.DatetimeIndex):
        calendar = _Calendar.of(moments.unique().sort_values())
        points, unit = calendar.locate(moments), calendar.unit
    else:
        points, unit = _unrounded(moments.to_numpy()), f"units of {column}"
    if not np.isfinite(points).all():
        raise DidError(f"{column!r} (the time) has an infinite value.")
    is_ordered = isinstance(labels, pd.CategoricalIndex) and labels.ordered
    if is_ordered and np.any(np.diff(points[np.argsort(labels.codes)]) < 0):
        raise DidError(
            f"The categories of {column!r} are declared in an order ({listing(labels)}) that their "
            "values contradict. Use .cat.codes for that order, or plain numbers or dates."
        )
    points, first, period = np.unique(points, return_index=True, return_inverse=True)
    timeline = Timeline(
        column=column,
        points=points.astype(float),
        labels=labels[first],
        moments=moments[first],
        unit=unit,
    )
    return timeline, period


def _unrounded(values: Array) -> Array:
    """Restore year + month/12 and the like where they were stored in single precision, as by Stata.

    Otherwise equal durations would differ, and split the rows of an event study.
    """
    if not np.all(np.abs(values) < 1e5):
        return values
    for parts in (1, 12, 52, 100):
        exact = np.round(values * parts) / parts
        is_alike = np.array_equal(exact.astype(np.float32), values.astype(np.float32))
        if is_alike and len(np.unique(exact)) == len(np.unique(values)):
            return np.asarray(exact)
    return values


def _is_ranked(labels: pd.Index, moments: pd.Index) -> bool:
    return isinstance(labels, pd.CategoricalIndex) and moments.name == "rank"


def _looks_like_year_codes(points: Array) -> bool:
    for digits, most in ((100, 53), (10, 4), (10_000, 1231)):
        year, part = np.divmod(points, digits)
        if np.all((year >= 1500) & (year <= 2500) & (part >= 1) & (part <= most)):
            return True
    return False


@dataclass(frozen=True)
class _Calendar:
    """The frequency of some ascending time stamps: a ``step`` of months, days or milliseconds.

    Days are counted on a clock that is ``ahead`` of the stamps' own.
    """

    stamps: pd.DatetimeIndex
    resolution: str
    unit: str
    step: int
    ahead: pd.Timedelta

    @classmethod
    def of(cls, stamps: pd.DatetimeIndex) -> _Calendar:
        ahead = _LEEWAY if _straddle_midnight(stamps) else pd.Timedelta(0)
        resolution, shifted = "ms", stamps + ahead
        if np.all(np.diff(_ticks(shifted, "D")) > 0):
            # A week's leeway admits month ends, first working days and election days.
            same_day = shifted.day.max() - shifted.day.min() < 7
            resolution = "M" if same_day and np.all(np.diff(_ticks(shifted, "M")) > 0) else "D"
        common = np.gcd.reduce(np.diff(_ticks(shifted, resolution)))
        unit, step = next(item for item in _STEPS[resolution].items() if common % item[1] == 0)
        return cls(shifted, resolution, unit, step, ahead)

    def locate(self, dates: pd.DatetimeIndex, round_down: bool = False) -> Array:
        zone = self.stamps.tz
        if dates.tz is None or zone is None:
            dates = dates.tz_localize(None).tz_localize(zone, True, "shift_forward")
        dates = (dates.tz_convert(zone) if zone else dates) + self.ahead
        periods, ticks = _ticks(self.stamps, self.resolution), _ticks(dates, self.resolution)
        same = np.minimum(np.searchsorted(periods, ticks), len(periods) - 1)
        late = (periods[same] == ticks) & (_ticks(dates, "D") > _ticks(self.stamps, "D")[same])
        if not round_down:
            return np.asarray(np.ceil((ticks + late - periods[0]) / self.step) + 0.0)
        marks_ends = self.resolution == "M" and self.stamps.day.min() > 21
        return np.asarray((np.ceil if marks_ends else np.floor)((ticks - periods[0]) / self.step))


def _straddle_midnight(stamps: pd.DatetimeIndex) -> bool:
    """Say whether summer time, in their zone or another, moves daily stamps across midnight."""
    is_late = _ticks(stamps + _LEEWAY, "D") > _ticks(stamps, "D")
    is_early = _ticks(stamps - _LEEWAY, "D") < _ticks(stamps, "D")
    is_daily = np.all(np.diff(_ticks(stamps + _LEEWAY, "D")) > 0)
    return bool(is_daily and is_late.any() and is_early.any() and np.all(is_late | is_early))


def _ticks(stamps: pd.DatetimeIndex, resolution: str) -> Array:
    """Count whole months or days on the local clock, or milliseconds in universal time."""
    if stamps.tz is not None:
        stamps = stamps.tz_convert(None) if resolution == "ms" else stamps.tz_localize(None)
    return np.asarray(stamps.to_numpy().astype(f"datetime64[{resolution}]").astype(np.int64))
