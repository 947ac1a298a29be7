"""The influence of reweighted ATT(g,t) cells, worked out for just the combinations asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from did.engines.att_gt.groups import PIECE, Stack
from did.engines.att_gt.learners import CrossFitted
from did.engines.att_gt.observations import Comparison, Observations
from did.engines.att_gt.plan import cell_parameters
from did.engines.att_gt.two_by_two import TwoByTwo
from did.inference.influence import Recomputed
from did.inference.levels import LevelMoments
from did.numerics import Array, Matrix
from did.numerics.matrices import dense
from did.numerics.threads import MOST_CORES, streamed_on_all_cores
from did.progress import track

BLOCK_VALUES = 2**23  # combinations × observations held at once
_CHUNK_WORK = 2**24  # cells × observations, so that the cores can share a long panel's work


class _Batch(NamedTuple):
    """Stacked comparisons, and the ``combinations`` that depend on their cells or masses."""

    comparisons: list[Comparison]
    of_groups: list[Callable[[Stack], Array]]
    combinations: Array
    on_cells: Array
    on_masses: Array | None


@dataclass(frozen=True)
class AdjustedInfluence(Recomputed):
    """Each observation's influence on the cells and masses, from the comparisons' ``fits``.

    With ``by_pair`` there is a mass for each cell, and otherwise one for each cohort.
    """

    data: Observations
    fits: tuple[tuple[Comparison, TwoByTwo | CrossFitted], ...]
    n_cells: int
    by_pair: bool

    def blocks(self, gradient: Matrix) -> Iterator[tuple[Array, Array | None]]:
        rows = sparse.csr_array(gradient)
        on_masses = rows[cell_parameters(self.n_cells, rows.shape[0] - self.n_cells)["masses"]]
        batches = list(self._batches(rows))

        def block(chunk: Observations) -> tuple[Array, Array | None]:
            if self.by_pair:
                total = np.zeros((rows.shape[1], len(chunk)))
            else:
                total = dense(on_masses).T.take(chunk.cohort, axis=1) * chunk.mass
            for batch in track(batches, "Standard errors"):
                if chunk.may_hold(batch.comparisons[0]):
                    _add_influence(total, chunk, batch)
            return total, chunk.cluster

        share = max(_CHUNK_WORK // self.n_cells, len(self.data) // MOST_CORES + 1)
        most = min(BLOCK_VALUES // rows.shape[1], share, PIECE)
        chunks = list(self.data.chunks(max(most, 1024)))
        each: Any = streamed_on_all_cores if len(chunks) > 1 else map
        yield from each(block, track(chunks, "Standard errors"))

    @property
    def keeps_clusters(self) -> bool:
        return self.data.cluster is not None

    def with_levels(self, gradient: Matrix, on_levels: Matrix) -> LevelMoments | None:
        scores = self.data.level_scores(on_levels.shape[0]) @ on_levels
        cross, start = np.zeros((gradient.shape[1], on_levels.shape[1])), 0
        for influence, _ in self.blocks(gradient):
            cross += influence @ scores[start : start + influence.shape[1]]
            start += influence.shape[1]
        return LevelMoments(cross, dense(scores.T @ scores))

    def _batches(self, gradient: Matrix) -> Iterator[_Batch]:
        fit_of_cell: dict[int, Any] = {comparison.cells[0]: fit for comparison, fit in self.fits}
        comparisons = [comparison for comparison, _ in self.fits]
        are_learned = any(isinstance(fit, CrossFitted) for _, fit in self.fits)
        for batch in self.data.batches(comparisons, stacked=not are_learned):
            cells = np.concatenate([comparison.cells for comparison in batch])
            rows = np.concatenate([cells, self.n_cells + cells]) if self.by_pair else cells
            combinations, weights = _nonzero_columns(gradient, rows)
            if not len(combinations):
                continue
            fits = [fit_of_cell[comparison.cells[0]] for comparison in batch]
            n_groups = 2 if self.data.is_paired else 4
            yield _Batch(
                comparisons=batch,
                of_groups=[fits[0].influence(fits, number) for number in range(n_groups)],
                combinations=combinations,
                on_cells=weights[: len(cells)],
                on_masses=weights[len(cells) :] if self.by_pair else None,
            )


def _add_influence(total: Array, chunk: Observations, batch: _Batch) -> None:
    """Add to combinations × the chunk's observations."""
    sides = chunk.stacks(batch.comparisons)
    for (columns, group), influence_of in zip(sides, batch.of_groups, strict=True):
        if not group.w.any():
            continue
        pieces = [influence_of(piece) for piece in group.pieces()]
        _add(total, columns, batch.combinations, batch.on_cells, np.concatenate(pieces, axis=2))
        if batch.on_masses is not None and group.treated:
            masses = np.broadcast_to((chunk.mass[columns] * (group.w > 0))[:, None], group.y.shape)
            _add(total, columns, batch.combinations, batch.on_masses, masses)


def _add(
    total: Array, columns: slice | Array, combinations: Array, weights: Array, influence: Array
) -> None:
    """``weights`` are all cells × combinations, and mostly zeros."""
    by_cell = influence.reshape(len(weights), -1)
    cell, combination = np.nonzero(weights)
    factors = weights[cell, combination]
    if isinstance(columns, slice):
        if len(factors) > 4 * sum(weights.shape):
            total[combinations, columns] += weights.T @ by_cell
            return
        for row, source, factor in zip(combinations[combination], cell, factors, strict=True):
            total[row, columns] += factor * by_cell[source]
    else:
        places = (
            combinations[combination, None] * total.shape[1] + columns[cell // influence.shape[1]]
        )
        np.add.at(total.reshape(-1), places.ravel(), (factors[:, None] * by_cell[cell]).ravel())


def _nonzero_columns(matrix: Matrix, rows: Array) -> tuple[Array, Array]:
    """Slice some rows of a CSR matrix down to their nonzero columns, without SciPy's overhead."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    row = np.repeat(np.arange(len(rows)), lengths)
    entries = np.arange(len(row)) + (matrix.indptr[rows + 1] - np.cumsum(lengths))[row]
    used, column = np.unique(matrix.indices[entries], return_inverse=True)
    block = np.zeros((len(rows), len(used)))
    block[row, column] = matrix.data[entries]
    return used, block
