"""The sums by cluster of a whole LP-DID fit: a regression for each horizon, and their mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from did.data.panel import Panel
from did.engines.regressions.horizon_sums import Groups, Horizon, HorizonSums
from did.engines.regressions.projection_sums import ProjectionSums
from did.engines.regressions.projections import Projection, Projections
from did.engines.strands import Strands
from did.inference.sums import CELLS, OVERALL, Deletions
from did.numerics import Array
from did.numerics.codes import distinct_rows, renumber
from did.numerics.matrices import ratio

POOLED = "pooled"


@dataclass(frozen=True, kw_only=True)
class LpDidSums(HorizonSums):
    """The overall effect is the mean of the horizons that ``is_effect`` marks, by their treated.

    Lagged outcomes among the controls make the estimates non-linear in the outcome. The deletions
    are still exact, and the loadings are those of the change net of its fit on those lags.
    """

    is_effect: Array

    @cached_property
    def _masses(self) -> Array:
        return np.column_stack([horizon.sums.solved.masses for horizon in self.horizons])

    @cached_property
    def _shares(self) -> Array:
        """Samples × horizons: their weights in the overall effect."""
        masses = self._masses * self.is_effect
        return ratio(masses, masses.sum(axis=1, keepdims=True))

    def deletions(self) -> Deletions:
        deletions, shares, horizon = super().deletions(), self._shares[:-1], self.blocks[CELLS]
        # The reference has the first effect's mass.
        masses = self._masses[:-1, np.where(horizon < 0, self.is_effect.argmax(), horizon)]
        overall = np.sum(shares * np.nan_to_num(self.estimates[:-1]), axis=1)
        is_refused = ~shares.any(axis=1)  # a refit with no effect has no leads either
        overall[is_refused] = deletions.cells[is_refused] = np.nan
        masses[is_refused] = 0
        return replace(deletions, masses=masses, overall=overall)

    def on_horizons(self, block: str, weights: Array) -> Array:
        if block == OVERALL:
            return np.asarray(self._shares[:, :, None] * weights)
        return super().on_horizons(block, weights)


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
    estimated = {event: each for event, each in by_event.items() if each.events}
    regressions, is_effect = list(estimated.values()), [event >= 0 for event in estimated]
    is_estimated = np.isin(list(by_event), list(estimated))
    blocks = {CELLS: np.where(is_estimated, np.cumsum(is_estimated) - 1, -1)}
    if pooled:
        blocks[POOLED] = np.array([len(regressions)])
        regressions.append(pooled)
        is_effect.append(False)
    return LpDidSums(
        horizons=tuple(_horizon(projections, each, group, cluster) for each in regressions),
        groups=groups,
        blocks=blocks,
        is_effect=np.array(is_effect),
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
    reweight = projections.method.reweight
    sums = ProjectionSums.of(rows, group[rows.unit], cluster, most_regressors, reweight)
    return Horizon(sums=sums, entry=entry, on_periods=projections.on_periods(regression))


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
