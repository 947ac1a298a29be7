"""Where each row sits among units and periods.

A *row array* has one value per row: units × periods for a panel, flat for cross-sections. An
axis of length 1 stands for values that do not vary along it. Code that uses ``RowIndex`` and
NumPy's broadcasting serves both shapes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from did.data.timeline import Timeline, show
from did.numerics import Array, across


@dataclass(frozen=True)
class RowIndex:
    """``unit`` and ``period`` are row arrays of positions in ``units`` and ``timeline``.

    Where cross-sections are condensed, ``repeats`` is how many of the table's rows each counts for.
    """

    units: pd.Index
    timeline: Timeline
    unit: Array
    period: Array
    repeats: Array | None = None

    @classmethod
    def grid(cls, units: pd.Index, timeline: Timeline) -> RowIndex:
        unit, period = np.arange(len(units))[:, None], np.arange(len(timeline))[None, :]
        return cls(units, timeline, unit, period)

    @property
    def is_grid(self) -> bool:
        return self.unit.ndim == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.unit.shape, self.period.shape)

    def constant(self, value: float) -> Array:
        return np.full((1,) * self.unit.ndim, value)

    @property
    def counts(self) -> Array:
        """How many of the table's rows each counts for, as a row array."""
        return self.constant(1.0) if self.repeats is None else self.repeats

    def full(self, values: Array) -> Array:
        return np.broadcast_to(values, self.shape)

    def of_units(self, values: Array) -> Array:
        return values[:, None] if self.is_grid else values[self.unit]

    def count(self, mask: Array) -> int:
        if self.repeats is not None:
            return int(self.repeats.sum(where=mask))
        return across.total(int(np.count_nonzero(mask) * (np.prod(self.shape) // mask.size)))

    def count_by(self, codes: Array, mask: Array, size: int) -> Array:
        """Count the marked rows that have each code."""
        rows = slice(None) if not self.is_grid and mask.all() else self.full(mask)
        repeats = None if self.repeats is None else self.repeats[rows]
        return np.bincount(self.full(codes)[rows], repeats, size).astype(np.intp, copy=False)

    def count_by_unit(self, mask: Array) -> Array:
        if not self.is_grid:
            return self.count_by(self.unit, mask, len(self.units))
        # einsum sums short rows several times faster than sum(axis=1).
        counts = np.einsum("ij->i", mask, dtype=np.intp) * (self.shape[1] // mask.shape[1])
        return np.broadcast_to(counts, len(self.units))

    def periods_in(self, mask: Array) -> Array:
        """List the periods that have a marked row."""
        if self.is_grid:
            seen = np.broadcast_to(mask.any(axis=0), len(self.timeline))
            return np.flatnonzero(across.largest(seen))
        return np.flatnonzero(np.bincount(self.period[self.full(mask)]))

    def first_period(self, mask: Array) -> Array:
        """Return each unit's first marked period, or the number of periods if it has none."""
        mask, none = self.full(mask), len(self.timeline)
        if self.is_grid:
            first = mask.argmax(axis=1)
            return np.where((first > 0) | mask[:, 0], first, none)
        first = np.full(len(self.units), none)
        np.minimum.at(first, self.unit[mask], self.period[mask])
        return first

    def squeeze(self, values: Array) -> Array:
        """Keep one column of a grid whose values never change within a unit."""
        if not self.is_grid or values.shape[1] == 1:
            return values
        # Most columns that vary show it at once.
        fixed = all(is_constant_in_runs(v.ravel(), values.shape[1]) for v in (values[:64], values))
        return np.ascontiguousarray(values[:, :1]) if across.everywhere(fixed) else values

    def per_unit(self, values: Array, valid: Array) -> tuple[Array, Array]:
        """Return one valid value per unit, and mark the valid rows that have another."""
        values = self.squeeze(values)
        if self.is_grid and values.shape[1] == 1:
            return np.broadcast_to(values[:, 0], len(self.units)), self.constant(False)
        values, valid = self.full(values), self.full(valid)
        of_unit = np.zeros(len(self.units), dtype=values.dtype)
        of_unit[self.full(self.unit)[valid]] = values[valid]
        return of_unit, valid & (values != self.of_units(of_unit))

    def changing_units(self, values: Array, valid: Array) -> str:
        """Name the first few units whose valid rows differ in value; nothing if there are none."""
        varies = self.per_unit(values, valid)[1]
        return self.name_units(self.count_by_unit(varies) > 0) if across.anywhere(varies) else ""

    def fixed_per_unit(self, values: Array, valid: Array) -> Array | None:
        """Return each unit's one value on a grid, or None if some unit has several."""
        if values.shape[1] > 1:  # most columns that vary show it at once
            head, known = values[:64], self.full(valid)[:64]
            changes = (head[:, 1:] != head[:, :-1]) & known[:, 1:] & known[:, :-1]
            if across.anywhere(changes):
                return None
        of_unit, varies = self.per_unit(values, valid)
        return None if across.anywhere(varies) else of_unit

    def first_row(self, mask: Array) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))

    def first_rows(self, mask: Array, most: int, *columns: Array) -> list[tuple[Any, ...]]:
        """Name the unit and period of the first few marked rows, and give their ``columns``."""
        marked = np.flatnonzero(self.full(mask))
        if not self.is_grid:  # name a group and period once, whatever the order of its rows
            cell = self.unit[marked].astype(np.int64) * len(self.timeline) + self.period[marked]
            marked = marked[np.unique(cell, return_index=True)[1]]
        rows = np.unravel_index(marked[:most], self.shape)
        unit, *others = (self.full(column)[rows] for column in (self.unit, self.period, *columns))
        first = across.leading(pd.DataFrame(dict(enumerate([self.units[unit], *others]))), most)
        return [
            (show(unit), show(self.timeline.labels[period]), *values)
            for unit, period, *values in first.itertuples(index=False)
        ]

    def name_units(self, marked: Array, most: int = 5) -> str:
        """Name the first few of the units marked in an array with one entry per unit."""
        positions = np.flatnonzero(marked)
        first = across.leading(pd.DataFrame({"unit": self.units[positions[:most]]}), most)
        names = ", ".join(map(show, first["unit"]))
        more = across.total(len(positions)) - most
        return f"{names} and {more:,} more" if more > 0 else names


def is_constant_in_runs(values: Array, length: int) -> bool:
    """Say whether each consecutive run of ``length`` values is one value, NaN included."""
    if values.dtype.kind == "f":
        values = values.view(f"i{values.itemsize}")
    changes = values[1:] != values[:-1]
    changes[length - 1 :: length] = False
    return not changes.any()
