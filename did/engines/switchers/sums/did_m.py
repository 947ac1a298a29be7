"""DID_M without each cluster.

A *group* is the switchers of one place and direction, weighed for one estimand. Its gap is its
change less what its place's stayers predict, and a slope is a sum of gaps over a sum of sizes.
Changes are taken net of the whole sample's prediction, which leaves every gap as it is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from did.data.panel import Panel
from did.engines.strands import Strands
from did.engines.switchers.covariates import inverse_gram
from did.engines.switchers.slopes import ESTIMANDS, Steps
from did.engines.switchers.sums.by_cluster import ByCluster, batches, totals
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.blocks import Blocks
from did.numerics.codes import crossed, first_positions
from did.numerics.matrices import assemble, ratio

SLOPES = "slopes"
_CANCELLED = 1e-12  # what a deletion leaves of an orthonormal basis is rounding error below this


class _Remainder(NamedTuple):
    """What some deletions leave. ``sizes`` are the slopes', and the rest is by group.

    ``on_stayers`` has a last axis: how a group's prediction loads on its place's features.
    """

    deletions: slice
    sizes: Array
    is_left: Array
    changes: Array
    on_stayers: Array


@dataclass(frozen=True)
class StepSums:
    """The sums of one event time, each of them deletions × sums.

    Places have ``stayers`` (a count), ``grams`` (Σ w·b·b′ for the basis b) and features Σ w·b·Δy.
    Groups have ``switchers`` (a count), ``sizes``, ``bases`` (Σ size·b / ΔD) and the feature
    Σ size·Δy / ΔD. ``changes`` has all features. Each group has a ``place``, and ``slopes`` marks
    groups × the slopes that they are part of.
    """

    stayers: Matrix
    grams: Matrix
    switchers: Matrix
    sizes: Matrix
    bases: Matrix
    changes: Matrix
    exposure: Matrix
    place: Array
    slopes: Matrix

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of places, and of terms in the basis."""
        return self.stayers.shape[1], self.bases.shape[1] // len(self.place)

    @property
    def _features(self) -> Blocks:
        n_places, n_terms = self._shape
        return Blocks(places=n_places * n_terms, groups=len(self.place))

    def values(self) -> Array:
        """Return deletions × slopes."""
        values = []
        for left in self._remainders():
            of_places = left.changes[:, self._features["places"]].reshape(-1, *self._shape)
            predicted = np.sum(left.on_stayers * of_places[:, self.place], axis=-1)
            gaps = left.changes[:, self._features["groups"]] * left.is_left - predicted
            values.append(ratio(gaps @ self.slopes, left.sizes, np.nan))
        return np.vstack(values)

    def loadings(self, weights: Array) -> Array:
        """Turn deletions × slopes × combinations into deletions × features × combinations."""
        features, n_places = self._features, self._shape[0]
        loadings = np.empty((len(weights), features.size, weights.shape[2]))
        for left in self._remainders():
            on_slopes = ratio(weights[left.deletions], left.sizes[..., None])
            on_gaps = self.slopes.toarray() @ on_slopes * left.is_left[..., None]
            by_group = left.on_stayers[..., None] * on_gaps[:, :, None]
            on_places = -totals(by_group, self.place, n_places)
            part = loadings[left.deletions]
            part[:, features["groups"]] = on_gaps
            part[:, features["places"]] = on_places.reshape(len(part), -1, weights.shape[2])
        return loadings

    def _remainders(self) -> Iterator[_Remainder]:
        stayers, grams, switchers, sizes, bases, changes = map(
            ByCluster,
            (self.stayers, self.grams, self.switchers, self.sizes, self.bases, self.changes),
        )
        n_places, n_terms = self._shape
        for batch in batches(self.stayers.shape[0] - 1, self._features.size * n_terms**2):
            is_left = (switchers.without(batch) > 0) & (stayers.without(batch) > 0)[:, self.place]
            gram = grams.without(batch).reshape(-1, n_places, n_terms, n_terms)
            if n_terms == 1:
                bread = ratio(1.0, gram)
            else:
                bread = inverse_gram(gram, np.einsum("gpkk->gpk", gram) > _CANCELLED)
            basis = bases.without(batch).reshape(*is_left.shape, n_terms) * is_left[..., None]
            yield _Remainder(
                deletions=batch,
                sizes=sizes.without(batch) * is_left @ self.slopes,
                is_left=is_left,
                changes=changes.without(batch),
                on_stayers=np.einsum("gjkl,gjl->gjk", bread[:, self.place], basis),
            )


@dataclass(frozen=True)
class DidMSums(ClusterSums):
    """The ``events``' slopes, in turn, are the table's. ``cells`` are positions among them."""

    events: tuple[StepSums, ...]
    cells: Array

    def deletions(self) -> Deletions:
        slopes = np.hstack([event.values() for event in self.events])[:-1]
        slopes[np.isnan(slopes[:, self.cells[0]])] = np.nan  # with no effect there is no fit
        cells = slopes[:, self.cells]
        return Deletions(cells, np.isfinite(cells) * 1.0, cells[:, 0], {SLOPES: slopes})

    def exposure(self) -> Matrix:
        return sparse.hstack([event.exposure for event in self.events], format="csr")

    def loadings(self, block: str, weights: Array) -> Array:
        on_slopes = weights
        if block in (CELLS, OVERALL):  # the overall effect is the first cell
            on_slopes = np.zeros((len(weights), self._ends[-1], weights.shape[2]))
            on_slopes[:, self.cells[: weights.shape[1]]] = weights
        parts = zip(self.events, np.split(on_slopes, self._ends[:-1], axis=1), strict=True)
        return np.concatenate([event.loadings(part) for event, part in parts], axis=1)

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([event.slopes.shape[1] for event in self.events])


def gather_steps(
    panel: Panel, periods: Array, strands: Strands, steps: Steps, keys: pd.DataFrame
) -> StepSums:
    """``keys`` label the slopes of these steps, and ``periods`` are the observed ones."""
    sides = [steps.on_side(side) for side in keys["switchers"].unique()]
    is_moving = np.logical_or.reduce(sides)
    moving, staying = np.flatnonzero(is_moving), np.flatnonzero(steps.stayers_for(is_moving))
    places = np.unique(steps.place[moving])
    stayer_place = np.searchsorted(places, steps.place[staying])

    # A switcher is in one group for each estimand.
    size = np.concatenate([steps.sizes(estimand)[moving] for estimand in ESTIMANDS])
    estimand = np.repeat(np.arange(len(ESTIMANDS)), len(moving))
    moving = np.tile(moving, len(ESTIMANDS))
    group = crossed(steps.place[moving], (steps.dose[moving] > 0).astype(np.intp), estimand)
    first, on_change = first_positions(group), size / steps.dose[moving]
    slopes = [
        steps.on_side(side)[moving[first]] & (estimand[first] == ESTIMANDS.index(name))
        for side, name in zip(keys["switchers"], keys["estimand"], strict=True)
    ]

    strand = panel.index.per_unit(strands.of_rows, panel.used)[0][steps.unit]
    cluster, n_deletions = strands.cluster[strand], strands.n_clusters + 1

    def by_cluster(chosen: Array, owner: Array, values: Array) -> Matrix:
        """Add up terms × steps into deletions × (owner, term)."""
        columns = owner * len(values) + np.arange(len(values))[:, None]
        shape = n_deletions, (owner.max() + 1) * len(values)
        return assemble([(cluster[chosen], columns, values)], shape)

    n_terms, n_periods = len(steps.basis), len(panel.index.timeline)
    features = Blocks(places=len(places) * n_terms, groups=len(first))
    basis = steps.basis[:, staying]
    weighted = basis * steps.weight[staying]
    readings = [
        (staying, stayer_place * n_terms + np.arange(n_terms)[:, None], weighted),
        (moving, features.start("groups") + group, on_change),
    ]
    changes = [(cluster[at], feature, w * steps.gaps[0, at]) for at, feature, w in readings]
    exposure = [
        (strand[at] * n_periods + periods[steps.end[at] - back], feature, sign * w)
        for at, feature, w in readings
        for back, sign in ((0, 1), (1, -1))
    ]
    return StepSums(
        stayers=by_cluster(staying, stayer_place, np.ones((1, 1))),
        grams=by_cluster(
            staying, stayer_place, (weighted[:, None] * basis).reshape(n_terms**2, -1)
        ),
        switchers=by_cluster(moving, group, np.ones((1, 1))),
        sizes=by_cluster(moving, group, size[None]),
        bases=by_cluster(moving, group, steps.basis[:, moving] * on_change),
        changes=assemble(changes, (n_deletions, features.size)),
        exposure=assemble(exposure, (len(strands) * n_periods, features.size)),
        place=np.searchsorted(places, steps.place[moving[first]]),
        slopes=sparse.csr_array(np.array(slopes, dtype=float).T),
    )
