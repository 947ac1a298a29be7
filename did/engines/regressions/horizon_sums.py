"""The sums by cluster of a fit that has a regression of changes for each of its numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from did.engines.regressions.projection_sums import ProjectionSums
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix


@dataclass(frozen=True, kw_only=True)
class Groups:
    """The units of a strand or, where the base is the mean of all periods, those seen alike.

    Each group has a ``strand`` and, in that case, a row of ``seen`` over the observed ``periods``.
    """

    strand: Array
    seen: Array | None
    periods: Array
    n_periods: int  # of the timeline

    def to_paths(self, group: Array, entry: Array, on_periods: Array) -> Matrix:
        """Return (strand, period) × entries: the weight of each outcome in an entry's change."""
        weights = sparse.csr_array(on_periods)[entry]
        if self.seen is not None:
            in_base = self.seen[group] & (np.arange(len(self.periods)) < entry[:, None])
            weights = weights - sparse.csr_array(in_base / in_base.sum(axis=1, keepdims=True))
        cells = weights.tocoo()
        rows = self.strand[group][cells.row] * self.n_periods + self.periods[cells.col]
        shape = (int(self.strand.max()) + 1) * self.n_periods, len(group)
        return sparse.csr_array((cells.data, (rows, cells.row)), shape=shape)


@dataclass(frozen=True, kw_only=True)
class Horizon:
    """A regression's ``sums``, and how its outcome is made.

    ``entry`` is when each place's rows enter, as a row of ``on_periods``. That row holds the weight
    of each observed period's outcome in their change.
    """

    sums: ProjectionSums
    entry: Array
    on_periods: Array


@dataclass(frozen=True, kw_only=True)
class HorizonSums(ClusterSums):
    """``blocks`` gives the horizon of each cell and other number, and -1 for a reference."""

    horizons: tuple[Horizon, ...]
    groups: Groups
    blocks: dict[str, Array]

    @cached_property
    def estimates(self) -> Array:
        """Samples × horizons."""
        return np.column_stack([horizon.sums.solved.estimates for horizon in self.horizons])

    def deletions(self) -> Deletions:
        with_reference = np.pad(self.estimates[:-1], ((0, 0), (0, 1)))
        tables = {name: with_reference[:, horizon] for name, horizon in self.blocks.items()}
        cells, overall = tables.pop(CELLS), tables.pop(OVERALL, None)
        masses = np.isfinite(cells) * 1.0
        return Deletions(cells, masses, None if overall is None else overall[:, 0], tables)

    def exposure(self) -> Matrix:
        blocks = []
        for horizon in self.horizons:
            sums = horizon.sums
            paths = self.groups.to_paths(sums.group, horizon.entry[sums.place], horizon.on_periods)
            blocks.append(paths @ sums.exposure())
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def _loadings(self) -> tuple[Array, Array]:
        """Samples × features, each for the estimate of its own horizon, and those horizons."""
        blocks = [horizon.sums.loadings() for horizon in self.horizons]
        widths = [block.shape[1] for block in blocks]
        return np.hstack(blocks), np.repeat(np.arange(len(blocks)), widths)

    def loadings(self, block: str, weights: Array) -> Array:
        loadings, horizon = self._loadings
        return np.asarray(loadings[:, :, None] * self.on_horizons(block, weights)[:, horizon])

    def on_horizons(self, block: str, weights: Array) -> Array:
        """Turn weights on a block's numbers into samples × horizons × combinations."""
        horizon = self.blocks[block]
        on_horizons = np.zeros((len(weights), len(self.horizons), weights.shape[2]))
        on_horizons[:, horizon[horizon >= 0]] = weights[:, horizon >= 0]
        return on_horizons
