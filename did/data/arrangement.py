"""Work out, once, how the table's columns become row arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from did.data.index import RowIndex, is_constant_in_runs
from did.data.table import factorize, is_plain, levels, no_earlier_rows
from did.data.timeline import read_timeline, show
from did.errors import DidError, Note, counted
from did.numerics import Array, across

MAX_PERIODS = 5_000
# A grid may be of any size while a quarter of it is filled, and this large otherwise.
MAX_SPARSE_GRID = 100_000_000


class RepeatedRows(DidError):
    """A panel has several rows for one unit and period. The remedy depends on the call."""

    def advised(self, takes_cross_sections: bool) -> DidError:
        remedy = "pass panel=False" if takes_cross_sections else "average them"
        return DidError(f"{self} Remove duplicates, or {remedy} if each unit holds many people.")


@dataclass(frozen=True)
class Arrangement:
    """``source`` is each place's row in the table; None if the table is already in order.

    An absent place points at another row of its unit, so what is fixed for a unit stays so.
    """

    index: RowIndex
    source: Array | None
    present: Array
    notes: tuple[Note, ...] = ()

    def __call__(self, column: Array) -> Array:
        arranged = column if self.source is None else column.take(self.source)
        arranged = np.ascontiguousarray(arranged).reshape(self.index.shape)
        arranged.flags.writeable = False  # it may be a view of the user's frame
        return arranged

    def earlier_rows(self, n_rows: int, periods: int) -> Array:
        """Return, for each row of the table, its unit's row some periods earlier, or -1."""
        if not self.index.is_grid:
            return no_earlier_rows(periods)
        rows = np.where(self.present, self(np.arange(n_rows)), -1)
        later = np.arange(rows.shape[1])
        later = later[(later >= periods) & (later - periods < len(later))]
        earlier = np.full(n_rows + 1, -1)  # absent places write to the last
        earlier[rows[:, later]] = rows[:, later - periods]
        return earlier[:-1]


def arrange(
    unit: pd.Series, time: pd.Series, is_panel: bool, repeats: Array | None = None
) -> Arrangement:
    if is_panel and not across.is_partitioned():
        ordered = _already_ordered(unit, time)
        if ordered is not None:
            return ordered
    unit_code, units = factorize(unit)
    time_code, labels = levels(time)
    source, notes = None, []
    if across.anywhere(min(unit_code.min(), time_code.min()) < 0):
        source = np.flatnonzero((unit_code >= 0) & (time_code >= 0))
        n_lost = len(unit) - len(source)
        if repeats is not None:
            n_lost, repeats = int(repeats.sum() - repeats[source].sum()), repeats[source]
        notes.append(_unplaced_rows(unit, time, len(source), n_lost))
        unit_code, time_code = unit_code[source], time_code[source]
        if not len(source):  # a partition of such rows alone is one unit that is never seen
            source = np.zeros(1, dtype=np.intp)
            units = units if len(units) else pd.Index(unit[:1])
    _check_size(len(units) if is_panel else 1, len(labels), len(unit), str(time.name))
    timeline, period_of_label = read_timeline(labels, str(time.name))
    period = period_of_label[time_code]
    if not is_panel:
        index = RowIndex(units, timeline, unit_code, period, repeats)
        return Arrangement(index, source, index.constant(True), tuple(notes))
    index = RowIndex.grid(units, timeline)
    places, present = _fill_grid(index, unit_code, period, str(unit.name))
    return Arrangement(index, places if source is None else source[places], present, tuple(notes))


def _unplaced_rows(unit: pd.Series, time: pd.Series, n_placed: int, n_lost: int) -> Note:
    names = [str(column.name) for column in (unit, time) if across.anywhere(column.isna())]
    blank = " or ".join(names)
    if not across.anywhere(n_placed):
        raise DidError(f"No row has a value for {blank}.")
    rows = across.total(n_lost)
    return Note("missing", f"Dropped {counted(rows, 'row')} with no {blank}.", rows=rows)


def _already_ordered(unit: pd.Series, time: pd.Series) -> Arrangement | None:
    """Recognise a complete panel sorted by unit and time, for which a reshape is enough."""
    if not (is_plain(unit) and is_plain(time)):
        return None
    units, times = unit.to_numpy(), time.to_numpy()
    length = int(np.argmax(units[: MAX_PERIODS + 1] != units[0]))
    if length == 0 or len(units) % length or not np.all(times[1:length] > times[: length - 1]):
        return None
    labels = units[::length].copy()
    if not (
        np.all(labels[1:] > labels[:-1])
        and np.array_equal(times[length:], times[:-length])
        and is_constant_in_runs(np.ascontiguousarray(units), length)
    ):
        return None
    timeline, _ = read_timeline(pd.Index(times[:length].copy()), str(time.name))
    index = RowIndex.grid(pd.Index(labels), timeline)
    return Arrangement(index, None, index.constant(True))


def _check_size(n_units: int, n_periods: int, n_rows: int, time: str) -> None:
    advice = f"If {time!r} holds time stamps, round them to the period that they belong to."
    if n_periods > MAX_PERIODS:
        raise DidError(f"{time!r} has {n_periods:,} values; the limit is {MAX_PERIODS:,}. {advice}")
    if n_units * n_periods > max(MAX_SPARSE_GRID, 4 * n_rows):
        raise DidError(
            f"{n_rows:,} rows fill too little of {n_units:,} units × {n_periods:,} periods. "
            f"{advice} For repeated cross-sections, use panel=False."
        )


def _fill_grid(index: RowIndex, unit: Array, period: Array, name: str) -> tuple[Array, Array]:
    place = unit * len(index.timeline) + period
    source = np.full(index.shape, -1)
    source.ravel()[place] = np.arange(len(place))
    present = source >= 0
    if np.count_nonzero(present) < len(place):
        row = int(np.argmax(source.ravel()[place] != np.arange(len(place))))
        raise RepeatedRows(
            f"{name} {show(index.units[unit[row]])} has {np.sum(place == place[row])} rows for "
            f"{index.timeline.column} {show(index.timeline.labels[period[row]])}, and a panel "
            "has one."
        )
    if across.everywhere(present):
        return source, index.constant(True)
    any_row = np.zeros(len(index.units), dtype=np.intp)
    any_row[unit] = np.arange(len(unit))
    return np.where(present, source, any_row[:, None]), present
