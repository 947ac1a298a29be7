"""Stacked DID without each cluster.

Where the stacks are balanced and nothing else is controlled for, every coefficient is a regression
of one change per unit on an effect for each stack, which has a closed form with either weighting.
Otherwise the stacked regression is downdated.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from did.data.panel import Panel
from did.engines.regressions.horizon_sums import Groups, Horizon, HorizonSums
from did.engines.regressions.projection_sums import ProjectionSums
from did.engines.regressions.projections import Rows
from did.engines.regressions.stacks import Copies, Stack
from did.engines.strands import Strands
from did.inference.cells import Cells
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.codes import crossed
from did.numerics.matrices import indicator


@dataclass(frozen=True)
class CopiedSums(ClusterSums):
    """The ``sums`` of a regression on copies of the strands. ``source`` is each copy's strand."""

    sums: ClusterSums
    source: Array

    def deletions(self) -> Deletions:
        return self.sums.deletions()

    def exposure(self) -> Matrix:
        of_copies = self.sums.exposure()
        periods = sparse.eye_array(of_copies.shape[0] // len(self.source))
        by_strand = indicator(self.source, int(self.source.max()) + 1).T
        return sparse.csr_array(sparse.kron(by_strand, periods, format="csr") @ of_copies)

    def loadings(self, block: str, weights: Array) -> Array:
        return self.sums.loadings(block, weights)


@dataclass(frozen=True)
class StackedSums(ClusterSums):
    """The ``sums`` keep the whole fit's stacks. A refit would choose others without the clusters
    that ``restacks`` marks, so those deletions are doubtful.
    """

    sums: ClusterSums
    restacks: Array

    def deletions(self) -> Deletions:
        deletions = self.sums.deletions()
        if deletions.doubtful is None:
            return replace(deletions, doubtful=self.restacks)
        return replace(deletions, doubtful=self.restacks | deletions.doubtful)

    def exposure(self) -> Matrix:
        return self.sums.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        return self.sums.loadings(block, weights)


def is_balanced(panel: Panel, stacked: Panel, stacks: list[Stack], events: Array) -> bool:
    """Say whether each copy is seen at all the ``events``, with nothing else that varies."""
    codes = panel.clusters[0].codes
    if panel.covariates or panel.effects or not panel.design.is_absorbing or codes is None:
        return False
    if not panel.index.is_grid or panel.weights.shape[1] > 1 or codes.shape[1] > 1:
        return False
    for stack in stacks:
        times = panel.times[stack.periods[panel.periods]]
        if not np.array_equal(np.round(times - panel.cohorts.dates[stack.cohort], 9), events):
            return False
    return bool(np.isin(stacked.rows_by_unit, [0, len(events)]).all())


def balanced_sums(
    panel: Panel,
    stacked: Panel,
    stacks: list[Stack],
    cells: Cells,
    reweight: bool,
    strands: Strands,
) -> HorizonSums:
    """A cell's change is from the reference; the overall effect's is between two means."""
    copies, is_used = Copies.of(panel, stacks), stacked.rows_by_unit > 0
    unit, stack = copies.source[is_used], copies.stack[is_used]
    windows = np.array([np.flatnonzero(each.periods[panel.periods]) for each in stacks])
    outcomes = panel.outcome[unit[:, None], panel.periods[windows][stack]]
    outcomes = outcomes - outcomes[:, :1]  # a large level would cost digits
    rows = Rows(
        unit=unit,
        period=stack,
        place=crossed(stack),
        enters=panel.cohorts.code[unit] == np.array([each.cohort for each in stacks])[stack],
        weights=panel.index.full(panel.weights)[unit, 0],
        controls=[],
        change=outcomes[:, 0],
    )
    strand, entry = strands.of_rows[unit, 0], np.unique(stack)
    no_limit = np.full(strands.n_clusters, len(unit))

    def horizon(contrast: Array) -> Horizon:
        changes = replace(rows, change=outcomes @ contrast)
        on_periods = np.zeros((len(stacks), len(panel.periods)))
        np.put_along_axis(on_periods, windows, contrast, axis=1)
        sums = ProjectionSums.of(changes, strand, strands.cluster, no_limit, reweight)
        return Horizon(sums=sums, entry=entry, on_periods=on_periods)

    is_after, is_estimated = cells.event >= 0, ~cells.reference
    by_event = np.eye(len(cells))[is_estimated] - cells.reference
    static = is_after / np.sum(is_after) - ~is_after / np.sum(~is_after)
    return HorizonSums(
        horizons=tuple(map(horizon, [*by_event, static])),
        groups=Groups(
            strand=np.arange(len(strands)),
            seen=None,
            periods=panel.periods,
            n_periods=len(panel.index.timeline),
        ),
        blocks={
            CELLS: np.where(is_estimated, np.cumsum(is_estimated) - 1, -1),
            OVERALL: np.array([len(by_event)]),
        },
    )


def without_sole_clusters(panel: Panel) -> Iterator[tuple[int, Panel]]:
    """Yield each cluster that is alone in a cohort or a period: its code, and the other rows."""
    way = panel.clusters[0]
    codes = np.arange(way.size).reshape(panel.index.shape) if way.codes is None else way.codes
    cluster, soles = panel.on_rows(codes), []
    for group in map(panel.on_rows, (panel.cohort_codes, panel.index.period)):
        example = np.full(group.max() + 1, -1)
        example[group] = cluster
        is_shared = np.bincount(group, cluster != example[group]) > 0
        soles.append(example[~is_shared & (example >= 0)])
    for code in np.unique(np.concatenate(soles)):
        yield code, panel.within(codes != code)
