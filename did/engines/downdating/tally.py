"""Sum the rows of a split panel by strand and slot."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from did.data.parts import Split
from did.engines.strands import Strands
from did.errors import DidError
from did.numerics import Array, across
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
class Tally(ABC):
    """Adds up values that come part by part. ``slot`` is as in ``Places``."""

    pieces: Split
    strands: Strands
    slot: Array

    @abstractmethod
    def by_place(self, values: Iterable[Array]) -> Array:
        """Return the totals as strands × places."""

    @abstractmethod
    def by_strand(self, left: Iterable[Array], right: Iterable[Array]) -> Array:
        """Return each strand's total of a product."""

    @abstractmethod
    def unit_products(self, values: Iterable[Array]) -> Array:
        """Return strands × places × places: Σ over units of the outer product of their totals."""

    def weighted(self, values: Iterable[Array]) -> Iterable[Array]:
        return (part.weights * v for part, v in zip(self.pieces.parts, values, strict=True))

    def places(self) -> Places:
        parts = self.pieces.parts
        return Places(
            slot=self.slot,
            weights=self.by_place(part.weights for part in parts),
            counts=self.by_place(part.counts for part in parts),
            cluster=self.strands.cluster,
            period=self.pieces.period,
            n_periods=len(self.pieces.panel.index.timeline),
        )


def tally_of(pieces: Split, strands: Strands) -> Tally:
    if not across.everywhere(len(pieces.parts)):
        raise DidError(
            "On Parquet and Spark, this variance needs usable rows in every partition. A sample or "
            "subgroup as small as this one can be fitted in memory."
        )
    kind = _GridTally if isinstance(pieces.parts[0].layout, Grid) else _RowsTally
    return kind.of(pieces, strands)


@dataclass(frozen=True)
class _RowsTally(Tally):
    """The rows are one flat part. Each has its ``strand``, and its ``position`` in that."""

    strand: Array
    position: Array

    @classmethod
    def of(cls, pieces: Split, strands: Strands) -> Tally:
        (part,), (strand,) = pieces.parts, pieces.gather(strands.of_rows)
        position, slot = _positions(strand, part.spread(np.arange(pieces.n_slots)), len(strands))
        return cls(pieces, strands, slot, strand, position)

    def _by_position(self, values: Iterable[Array], group: Array, n_groups: int) -> Array:
        (on_rows,), width = values, self.slot.shape[1]
        totals = np.bincount(group * width + self.position, on_rows, n_groups * width)
        return totals.reshape(n_groups, width)

    def by_place(self, values: Iterable[Array]) -> Array:
        return across.total(self._by_position(values, self.strand, len(self.strands)))

    def by_strand(self, left: Iterable[Array], right: Iterable[Array]) -> Array:
        (one,), (other,) = left, right
        return across.total(np.bincount(self.strand, one * other, len(self.strands)))

    def unit_products(self, values: Iterable[Array]) -> Array:
        unit, units = renumber(self.pieces.parts[0].units)
        strand = np.zeros(len(units), dtype=np.intp)
        strand[unit] = self.strand
        by_unit = self._by_position(values, unit, len(units))
        return across.total(_outer_sums(by_unit, strand, len(self.strands)))


class _Members(NamedTuple):
    """The ``strands`` in one grid, which of those each unit is in, and strands × their places."""

    strands: Array
    of_units: Array
    places: Array

    def totals(self, values: Array) -> Array:
        """Sum periods × units as strands × periods. An axis of length 1 costs nothing."""
        size = len(self.strands)
        if values.shape[1] == 1:
            return np.outer(np.bincount(self.of_units, minlength=size), values)
        return np.column_stack([np.bincount(self.of_units, row, size) for row in values])


@dataclass(frozen=True)
class _GridTally(Tally):
    """A strand has a place for every period of each grid that it has a unit in."""

    members: tuple[_Members, ...]

    @classmethod
    def of(cls, pieces: Split, strands: Strands) -> Tally:
        parts = pieces.parts
        numbered = [renumber(strands.of_rows[part.units, 0]) for part in parts]
        sizes = [len(distinct) for _, distinct in numbered]
        grid, first_slots = _positions(
            np.concatenate([distinct for _, distinct in numbered]),
            np.repeat([part.slots[0] for part in parts], sizes),
            len(strands),
        )
        periods = np.arange(len(parts[0].slots))
        places = np.split(grid[:, None] * len(periods) + periods, np.cumsum(sizes)[:-1])
        members = [
            _Members(distinct, codes, of_part)
            for (codes, distinct), of_part in zip(numbered, places, strict=True)
        ]
        slot = (first_slots[:, :, None] + periods).reshape(len(strands), -1)
        return cls(pieces, strands, slot, tuple(members))

    def by_place(self, values: Iterable[Array]) -> Array:
        totals = np.zeros(self.slot.shape)
        for members, of_part in zip(self.members, values, strict=True):
            totals[members.strands[:, None], members.places] += members.totals(of_part)
        return across.total(totals)

    def by_strand(self, left: Iterable[Array], right: Iterable[Array]) -> Array:
        totals = np.zeros(len(self.strands))
        for part, members, *pair in zip(self.pieces.parts, self.members, left, right, strict=True):
            totals[members.strands] += members.totals(part.layout.unit_dot(*pair))[:, 0]
        return across.total(totals)

    def unit_products(self, values: Iterable[Array]) -> Array:
        totals = np.zeros((*self.slot.shape, self.slot.shape[1]))
        for members, of_part in zip(self.members, values, strict=True):
            by_unit = np.broadcast_to(of_part, (len(of_part), len(members.of_units))).T
            strands, places = members.strands, members.places
            block = strands[:, None, None], places[:, :, None], places[:, None, :]
            totals[block] += _outer_sums(by_unit, members.of_units, len(strands))
        return across.total(totals)


def _positions(strand: Array, slot: Array, n_strands: int) -> tuple[Array, Array]:
    """Number each strand's distinct slots. Return each pair's number, and strands × those slots."""
    n_slots = across.largest(int(slot.max())) + 1
    pair, pairs = across.renumber(strand.astype(np.int64) * n_slots + slot)
    strand, slot = np.divmod(pairs, n_slots)
    position = np.arange(len(pairs)) - np.searchsorted(strand, strand)
    slots = np.zeros((n_strands, position.max() + 1), dtype=np.intp)
    slots[strand, position] = slot
    return position[pair], slots


def _outer_sums(rows: Array, group: Array, n_groups: int) -> Array:
    """Add up, by group, the outer product of each row with itself."""
    n_rows, width = rows.shape
    places = (group[:, None] * width + np.arange(width)).ravel()
    starts = np.arange(n_rows + 1) * width
    spread = sparse.csc_array((rows.ravel(), places, starts), shape=(n_groups * width, n_rows))
    return np.asarray(spread @ rows).reshape(n_groups, width, width)
