"""Sum the rows of a split panel by strand and slot."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from did.data.parts import Split
from did.engines.strands import Strands
from did.numerics import Array
from did.numerics.codes import renumber
from did.numerics.layout import Grid


@dataclass(frozen=True)
class Places:
    """Strands × places. A strand has a *place* for each of its slots, and then empty ones.

    ``slot`` names each place's slot, and ``weights`` and ``counts`` measure its rows. ``cluster``
    is each strand's, in ascending order, and ``period`` is each slot's.
    """

    slot: Array
    weights: Array
    counts: Array
    cluster: Array
    period: Array
    n_periods: int

    @property
    def n_slots(self) -> int:
        return len(self.period)

    @property
    def n_clusters(self) -> int:
        return int(self.cluster[-1]) + 1


@dataclass(frozen=True)
class Tally:
    """The rows of all parts in one line. ``place`` is each row's, counted through all strands."""

    pieces: Split
    strands: Strands
    slot: Array
    place: Array

    @classmethod
    def of(cls, pieces: Split, strands: Strands) -> Tally:
        n_slots = pieces.n_slots
        keys = []
        for part, rows in zip(pieces.parts, pieces.places, strict=True):
            if isinstance(part.layout, Grid):
                strand = strands.of_rows[part.units, 0]
            else:
                strand = pieces.panel.index.full(strands.of_rows)[rows]
            keys.append(strand.astype(np.int64) * n_slots + part.spread(np.arange(n_slots)))
        pair, pairs = renumber(_in_line(pieces, keys))
        strand, slot = np.divmod(pairs, n_slots)
        position = np.arange(len(pairs)) - np.searchsorted(strand, strand)
        slots = np.zeros((len(strands), position.max() + 1), dtype=np.intp)
        slots[strand, position] = slot
        return cls(pieces, strands, slots, (strand * slots.shape[1] + position)[pair])

    def in_line(self, by_part: Iterable[Array]) -> Array:
        return _in_line(self.pieces, by_part)

    @cached_property
    def weights(self) -> Array:
        return self.in_line(part.weights for part in self.pieces.parts)

    def totals(self, values: Array) -> Array:
        """Sum a line of values as strands × places."""
        return np.bincount(self.place, values, self.slot.size).reshape(self.slot.shape)

    def places(self) -> Places:
        return Places(
            slot=self.slot,
            weights=self.totals(self.weights),
            counts=self.totals(self.weights > 0),
            cluster=self.strands.cluster,
            period=self.pieces.period,
            n_periods=len(self.pieces.panel.index.timeline),
        )

    def unit_products(self, left: Array, right: Array) -> Array:
        """Return strands × places × places: Σ over units of the outer product of their totals."""
        n_strands, width = self.slot.shape
        strand, cell = self._units
        left, right = (np.bincount(cell, values, len(strand) * width) for values in (left, right))
        places = (strand[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(len(strand) + 1) * width
        by_unit = sparse.csc_array((left, places, starts), shape=(self.slot.size, len(strand)))
        return np.asarray(by_unit @ right.reshape(-1, width)).reshape(n_strands, width, width)

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """Each unit's strand, and each row's position in a table of units × places."""
        width = self.slot.shape[1]
        unit = self.in_line(part.units for part in self.pieces.parts)
        first_place = np.zeros(unit.max() + 1, dtype=np.intp)
        first_place[unit] = self.place
        strand = first_place // width
        return strand, self.place + ((np.arange(len(strand)) - strand) * width)[unit]


def _in_line(pieces: Split, by_part: Iterable[Array]) -> Array:
    pairs = zip(pieces.parts, by_part, strict=True)
    return np.concatenate([np.broadcast_to(v, part.layout.shape).ravel() for part, v in pairs])
