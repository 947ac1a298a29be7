"""Cut a panel into parts for the engines' passes, and say what each slot is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.data.panel import Panel
from did.numerics import Array, across
from did.numerics.codes import group_members, renumber
from did.numerics.layout import Grid, Part, Rows

PART_ROWS = 2**16  # a part's arrays then stay in the processor's cache
MAX_GRID_GROUPS = 400  # past this, one flat part beats a Python loop over small grids
# Each group's grid keeps periods² products, which must not far outgrow its rows.
FEW_ENTRIES, ENTRIES_PER_ROW = 2**21, 4


@dataclass(frozen=True)
class Split:
    """The parts, with the count of used rows in each slot and one example row of each.

    ``held`` marks the slots whose example is in this partition.
    """

    panel: Panel
    parts: tuple[Part, ...]
    counts: Array
    example: tuple[Array, ...]
    held: Array

    @property
    def n_slots(self) -> int:
        return len(self.counts)

    def by_slot(self, values: Array) -> Array:
        """Read a row array that is constant within slots: the period, or one of the keys."""
        return across.picked(self.panel.index.full(values)[self.example], self.held)

    @cached_property
    def period(self) -> Array:
        return self.by_slot(self.panel.index.period)

    @cached_property
    def cohort(self) -> Array:
        return self.by_slot(self.panel.cohort_codes)

    def gather(self, values: Array) -> list[Array]:
        """Lay another row array out like the parts."""
        return [_gather(self.panel, values, part.place) for part in self.parts]

    def scatter(self, pieces: Sequence[Array]) -> Array:
        """Put values laid out like the parts back into one row array, NaN on unused rows."""
        whole = np.full(self.panel.index.shape, np.nan)
        for part, piece in zip(self.parts, pieces, strict=True):
            whole[part.place] = piece.T
        return np.where(self.panel.used, whole, np.nan)


def split(panel: Panel, keys: Sequence[Array], covariates: Sequence[Array] = ()) -> Split:
    """Form slots from the period and the ``keys``, which are row arrays of codes.

    The parts own their outcome and covariates, which are measured from their value on one row:
    period effects absorb a constant, and a large one would cost digits.
    """
    index = panel.index
    clusters = [clustering.codes for clustering in panel.clusters]
    if index.is_grid and all(c is not None and c.shape[1] == 1 for c in (*keys, *clusters)):
        group = across.crossed(index.constant(0), *keys) if len(keys) != 1 else keys[0]
        group = np.broadcast_to(group, index.unit.shape)[:, 0]
        units = np.flatnonzero(panel.rows_by_unit)
        group, distinct = across.renumber(group if len(units) == len(group) else group[units])
        gram_entries = len(distinct) * len(index.timeline) ** 2
        room = max(FEW_ENTRIES, ENTRIES_PER_ROW * panel.n_rows)
        if len(distinct) <= MAX_GRID_GROUPS and gram_entries <= room:
            members = [units[positions] for positions in group_members(group, len(distinct))]
            return _grids(panel, members, covariates)
    return _rows(panel, keys, covariates)


def _grids(panel: Panel, groups: list[Array], covariates: Sequence[Array]) -> Split:
    n_periods = len(panel.index.timeline)
    counts = np.zeros(len(groups) * n_periods)
    shifted = _with_origins(panel, covariates)
    parts = []
    for group, members in enumerate(groups):
        if not len(members):
            continue
        slots = group * n_periods + np.arange(n_periods)
        n_parts = math.ceil(len(members) * n_periods / PART_ROWS)
        for units in np.array_split(members, n_parts):
            used = _used(panel, units)
            part = _grid_part(panel, units, used, slots, shifted)
            counts[slots] += part.layout.by_slot(used)
            parts.append(part)
    example = np.repeat([members[0] if len(members) else -1 for members in groups], n_periods)
    periods = np.tile(np.arange(n_periods), len(groups))
    return Split(
        panel=panel,
        parts=tuple(parts),
        counts=across.total(counts),
        example=(example, periods),
        held=example >= 0,
    )


def _grid_part(
    panel: Panel, units: Array, used: Array, slots: Array, shifted: list[tuple[Array, float]]
) -> Part:
    outcome, *covariates = (_on_grid(values, units, used, origin) for values, origin in shifted)
    ways = [way.sums_units_by for way in panel.clusters]
    clusters = tuple(None if codes is None else codes[units, 0] for codes in ways)
    return Part(
        layout=Grid(len(slots), len(units)),
        slots=slots,
        outcome=outcome,
        weights=_on_grid(panel.weights, units, used),
        covariates=tuple(covariates),
        clusters=clusters,
        units=units,
        place=(units,),
    )


def _with_origins(panel: Panel, covariates: Sequence[Array]) -> list[tuple[Array, float]]:
    return [(values, panel.origin(values)) for values in (panel.outcome, *covariates)]


def _transposed(values: Array, units: Array, origin: float = 0) -> Array:
    turned = (values if len(values) == 1 else values.take(units, axis=0)).T
    return np.subtract(turned, origin, order="C") if origin else turned.copy()


def _used(panel: Panel, units: Array) -> Array:
    used = _transposed(panel.used, units)
    if used.all():
        return used[:1, :1]
    return used[:, :1] if (used == used[:, :1]).all() else used


def _on_grid(values: Array, units: Array, used: Array, origin: float = 0) -> Array:
    values = _transposed(values, units, origin)
    return values if used.size == 1 else np.where(used, values, 0)


def _gather(panel: Panel, values: Array, place: tuple[Array, ...]) -> Array:
    if len(place) < values.ndim:
        return _on_grid(values, place[0], _used(panel, place[0]))
    return panel.index.full(values)[place]


def _rows(panel: Panel, keys: Sequence[Array], covariates: Sequence[Array]) -> Split:
    index = panel.index
    place = np.nonzero(index.full(panel.used))

    def flat(values: Array) -> Array:
        return _gather(panel, values, place)

    slot = across.crossed(*map(flat, keys), flat(index.period))
    unit, units = renumber(flat(index.unit))
    repeats = None if index.repeats is None else flat(index.repeats)
    counts = across.bincount(slot, repeats).astype(float)
    row = np.full(len(counts), -1)
    row[slot] = np.arange(len(slot))
    held = row >= 0
    shifted = _with_origins(panel, covariates)
    outcome, *columns = (flat(values) - origin for values, origin in shifted)
    if not len(slot):
        example = (row,) * len(place)
        return Split(panel=panel, parts=(), counts=counts, example=example, held=held)
    ways = [way.sums_rows_by for way in panel.clusters]
    part = Part(
        layout=Rows(n_slots=len(counts), n_units=len(units), slot=slot, unit=unit),
        slots=np.arange(len(counts)),
        outcome=outcome,
        weights=flat(panel.weights),
        covariates=tuple(columns),
        clusters=tuple(None if codes is None else flat(codes) for codes in ways),
        units=units[unit],
        place=place,
        repeats=repeats,
        squares=None if panel.squared_weights is None else flat(panel.squared_weights),
    )
    example = tuple(axis[row] for axis in place)
    return Split(panel=panel, parts=(part,), counts=counts, example=example, held=held)
