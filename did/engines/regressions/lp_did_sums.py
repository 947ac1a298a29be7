"""The sums by cluster of a whole LP-DID fit: a regression for each horizon, and their mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from did.data.panel import Panel
from did.engines.regressions.projection_sums import ProjectionSums
from did.engines.regressions.projections import Projection, Projections, Rows
from did.engines.strands import Strands
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.codes import distinct_rows, renumber
from did.numerics.matrices import indicator, ratio

POOLED = "pooled"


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

    ``entry`` is each place's period, and ``on_periods`` is as in ``Projections.on_periods``.
    """

    sums: ProjectionSums
    entry: Array
    on_periods: Array


@dataclass(frozen=True, kw_only=True)
class LpDidSums(ClusterSums):
    """``of_cells`` is each cell's horizon, and -1 for the reference. A ``pooled`` one is last.

    Lagged outcomes among the controls make the estimates non-linear in the outcome. The deletions
    are still exact, and the loadings are those of the change net of its fit on those lags.
    """

    horizons: tuple[Horizon, ...]
    groups: Groups
    of_cells: Array
    is_effect: Array
    pooled: bool

    @cached_property
    def _estimates(self) -> Array:
        """Samples × horizons. A sample without any effect is refused, and so has no leads."""
        estimates = np.column_stack([each.sums.solved.estimates for each in self.horizons])
        estimates[np.isnan(estimates[:, self.of_cells[self.is_effect]]).all(axis=1)] = np.nan
        return estimates

    @cached_property
    def _masses(self) -> Array:
        masses = np.column_stack([each.sums.solved.masses for each in self.horizons])
        return np.asarray(masses * np.isfinite(self._estimates))

    @cached_property
    def _shares(self) -> Array:
        """Samples × horizons: their weights in the overall effect."""
        is_effect = np.isin(np.arange(len(self.horizons)), self.of_cells[self.is_effect])
        masses = self._masses * is_effect
        return ratio(masses, masses.sum(axis=1, keepdims=True))

    def deletions(self) -> Deletions:
        estimates, masses, shares = self._estimates[:-1], self._masses[:-1], self._shares[:-1]
        is_reference = self.of_cells < 0
        of_cells = np.where(is_reference, self.of_cells[self.is_effect][0], self.of_cells)
        overall = np.sum(shares * np.nan_to_num(estimates), axis=1)
        return Deletions(
            cells=np.where(is_reference, 0, estimates[:, of_cells]),
            masses=masses[:, of_cells],
            overall=np.where(shares.any(axis=1), overall, np.nan),
            tables={POOLED: estimates[:, -1:]} if self.pooled else {},
        )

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
        on_horizons = np.zeros((len(weights), len(self.horizons), weights.shape[2]))
        if block == CELLS:
            is_estimated = self.of_cells >= 0
            on_horizons[:, self.of_cells[is_estimated]] = weights[:, is_estimated]
        elif block == OVERALL:
            on_horizons[:] = self._shares[:, :, None] * weights
        else:
            on_horizons[:, -1:] = weights
        loadings, horizon = self._loadings
        return np.asarray(loadings[:, :, None] * on_horizons[:, horizon])


def gather(
    projections: Projections,
    by_event: dict[int, Projection],
    pooled: Projection | None,
    sample: Panel,
    strands: Strands,
) -> LpDidSums:
    """A projection without ``events`` stands for the reference."""
    strand = sample.index.per_unit(strands.of_rows, sample.used)[0]
    group, groups = _groups(projections, strand)
    cluster = strands.cluster[groups.strand]
    regressions = [regression for regression in by_event.values() if regression.events]
    if pooled:
        regressions.append(pooled)
    is_estimated = np.array([bool(regression.events) for regression in by_event.values()])
    return LpDidSums(
        horizons=tuple(_horizon(projections, each, group, cluster) for each in regressions),
        groups=groups,
        of_cells=np.where(is_estimated, np.cumsum(is_estimated) - 1, -1),
        is_effect=np.array(list(by_event)) >= 0,
        pooled=pooled is not None,
    )


def _groups(projections: Projections, strand: Array) -> tuple[Array, Groups]:
    """Return each unit's group, and the groups."""
    panel, seen = projections.panel, None
    group, of_groups = strand, np.arange(strand.max() + 1)
    if projections.method.base_periods == "all":
        seen = np.isfinite(projections.y)
        group, example = distinct_rows(strand[:, None], seen)
        of_groups, seen = strand[example], seen[example]
    n_periods = len(panel.index.timeline)
    return group, Groups(strand=of_groups, seen=seen, periods=panel.periods, n_periods=n_periods)


def _horizon(
    projections: Projections, regression: Projection, group: Array, cluster: Array
) -> Horizon:
    """``group`` is each unit's, and ``cluster`` each group's."""
    rows = projections.rows(regression.events).with_controls(regression.kept_controls)
    n_clusters = int(cluster.max()) + 1
    most_regressors = _most_regressors(rows.place, cluster[group[rows.unit]], n_clusters)
    if not rows.controls:  # a place without a comparison can only tell of their slopes
        rows = rows.subset(rows.is_compared)
    entry = np.zeros(rows.place.max() + 1, dtype=np.intp)
    entry[rows.place] = rows.period
    sums = _summed(rows, group[rows.unit], cluster, most_regressors, projections.method.reweight)
    return Horizon(sums=sums, entry=entry, on_periods=projections.on_periods(regression))


def _summed(
    rows: Rows, group: Array, cluster: Array, most_regressors: Array, reweight: bool
) -> ProjectionSums:
    n_cells, n_clusters = 2 * (int(rows.place.max()) + 1), len(most_regressors)
    entry, entries = renumber(group.astype(np.int64) * n_cells + 2 * rows.place + rows.enters)
    # Centring within places changes no estimate, and saves digits when a cluster is taken out.
    columns = np.array([*rows.controls, rows.change])
    means = [np.bincount(rows.place, rows.weights * column) for column in columns]
    columns -= (means / np.bincount(rows.place, rows.weights))[:, rows.place]
    weighted = (rows.weights * columns).T
    cross = np.empty((n_clusters, len(rows.controls), len(columns)))
    for position, control in enumerate(columns[:-1]):
        cross[:, position] = indicator(cluster[group], n_clusters, control).T @ weighted
    return ProjectionSums(
        group=(entries // n_cells).astype(np.int32),
        cluster=cluster[entries // n_cells].astype(np.int32),
        cell=(entries % n_cells).astype(np.int32),
        counts=np.bincount(entry).astype(np.int32),
        weights=np.bincount(entry, rows.weights),
        values=np.column_stack([np.bincount(entry, column) for column in weighted.T]),
        cross=cross,
        most_regressors=most_regressors,
        reweight=reweight,
    )


def _most_regressors(place: Array, cluster: Array, n_clusters: int) -> Array:
    """Count the regressors that leave a refit a degree of freedom, and none with one cluster left.

    As in the fit, effects that all lie within clusters count as one.
    """
    rows = np.bincount(cluster, minlength=n_clusters)
    if np.count_nonzero(rows) <= 2:
        return np.where(rows > 0, 0, len(place))
    pairs = renumber(cluster.astype(np.int64) * (place.max() + 1) + place)[1]
    cluster, place = np.divmod(pairs, place.max() + 1)
    sharing = np.bincount(place)
    n_places = len(sharing) - np.bincount(cluster, sharing[place] == 1, n_clusters)
    n_shared = np.sum(sharing > 1) - np.bincount(cluster, sharing[place] == 2, n_clusters)
    return np.asarray(rows.sum() - rows - np.where(n_shared > 0, n_places, 1) - 1)
