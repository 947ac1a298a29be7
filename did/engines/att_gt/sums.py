"""The cells without each cluster, from the sums of the comparisons that they are made of.

A *sample* is the data without one cluster or, in the last place, with all of them. ``mean_sums``
and ``adjusted_sums`` recompute the comparisons. This module adds what a refit would make of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.engines.att_gt.plan import Plan
from did.engines.att_gt.sample import Sample
from did.engines.base import Summing
from did.engines.strands import Strands
from did.inference.sums import ClusterSums, Deletions
from did.numerics import Array, Matrix, across
from did.numerics.matrices import assemble


@dataclass(frozen=True)
class CellSums(ClusterSums):
    """The ``comparisons`` less the cells that a deletion takes out of the plan.

    ``cohort`` and ``is_reference`` describe the cells. ``sole_cluster`` has, for each cohort, the
    only cluster that holds it, or -1. ``lost`` lists the clusters that leave no cell at all.
    """

    comparisons: ClusterSums
    cohort: Array
    is_reference: Array
    sole_cluster: Array
    lost: Array

    @classmethod
    def of(cls, comparisons: ClusterSums, sample: Sample, plan: Plan, strands: Strands) -> CellSums:
        cohort = strand_cohorts(sample, strands)
        sole_cluster = _sole_clusters(strands.cluster, cohort, len(sample.dates))
        of_comparison = _holder(strands.cluster[np.isinf(sample.dates)[cohort]])
        of_effects = _holder(strands.cluster[sample.dates[cohort] <= sample.panel.span[1]])
        lost = np.concatenate([of_comparison, of_effects])
        if sample.stand_in and len(of_comparison):
            # The last cohort that remains then stands in, and has no cells of its own.
            last = cohort[strands.cluster != of_comparison[0]].max(initial=0)
            sole_cluster[last], lost = of_comparison[0], of_effects
        return cls(comparisons, plan.cohort, plan.is_reference, sole_cluster, lost)

    def deletions(self) -> Deletions:
        deletions = self.comparisons.deletions()
        cells = np.where(self.is_reference, 0, deletions.cells)
        is_lost = np.arange(len(cells))[:, None] == self.sole_cluster[self.cohort]
        is_lost[self.lost] = True
        cells[is_lost] = np.nan
        return Deletions(cells, np.where(is_lost, 0, deletions.masses))

    def exposure(self) -> Matrix:
        return self.comparisons.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        return self.comparisons.loadings(block, weights)


@dataclass(frozen=True)
class CombinedSums(ClusterSums):
    """Cells and masses that are fixed sums of those of the ``parts``, by parts × cells."""

    parts: ClusterSums
    to_cells: Matrix
    to_masses: Matrix

    def deletions(self) -> Deletions:
        parts = self.parts.deletions()
        return Deletions(parts.cells @ self.to_cells, parts.masses @ self.to_masses)

    def exposure(self) -> Matrix:
        return self.parts.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        return self.parts.loadings(block, in_each_sample(self.to_cells, weights))


def combined(parts: Summing | None, to_cells: Matrix, to_masses: Matrix) -> Summing | None:
    if parts is None:
        return None
    gather = parts.gather
    return replace(parts, gather=lambda strands: CombinedSums(gather(strands), to_cells, to_masses))


def strand_cohorts(sample: Sample, strands: Strands) -> Array:
    panel = sample.panel
    cohort = np.zeros(len(strands), dtype=np.intp)
    of_rows, codes = np.broadcast_arrays(strands.of_rows, panel.cohort_codes)
    used = panel.index.full(panel.used)
    if of_rows.shape != used.shape:
        used = panel.index.of_units(panel.rows_by_unit > 0)
    cohort[of_rows[used]] = codes[used]
    return across.largest(cohort)


def _holder(clusters: Array) -> Array:
    """List the cluster of some strands if they all lie in one, and otherwise none."""
    return clusters[:0] if np.ptp(clusters) else clusters[:1]


def _sole_clusters(cluster: Array, cohort: Array, n_cohorts: int) -> Array:
    members = assemble([(cohort, cluster, np.array(1.0))], (n_cohorts, int(cluster.max()) + 1))
    sole_cluster = np.full(n_cohorts, -1)
    is_sole = np.diff(members.indptr) == 1
    sole_cluster[is_sole] = members.indices[members.indptr[:-1][is_sole]]
    return sole_cluster


def without_each(by_cluster: Array) -> Array:
    """Turn clusters × anything into each sample's total.

    Nothing is subtracted, so what a deletion empties is exactly 0, and a huge cluster leaves no
    rounding error behind.
    """
    totals = np.zeros((len(by_cluster) + 1, *by_cluster.shape[1:]))
    np.cumsum(by_cluster, axis=0, out=totals[1:])
    totals[:-2] += np.cumsum(by_cluster[:0:-1], axis=0)[::-1]
    return totals


def in_each_sample(matrix: Matrix, values: Array) -> Array:
    """Multiply each sample's part of samples × rows × combinations by a sparse matrix."""
    n_samples, n_rows, size = values.shape
    product = matrix @ values.transpose(1, 0, 2).reshape(n_rows, n_samples * size)
    return np.asarray(product).reshape(matrix.shape[0], n_samples, size).transpose(1, 0, 2)
