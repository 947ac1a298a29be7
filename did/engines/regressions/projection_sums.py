"""Local projections without each cluster, from sums by cluster and cell.

A projection has one set of effects, for its *places*, so they are removed in closed form. A *cell*
is the entering rows or the controls of a place. With W and S the totals of w and of w z over a
place, where z is the controls and then the change in the outcome, and π its entering share,

    Σ w z̃ z̃′ = Σ w z z′ − Σ S S′ / W,    Σ w D̃ z̃ = Σ f (S₁ − π S),    Σ w D̃² = Σ f W₁ (1 − π).

f is 1, or 1 / (1 − π) with ``reweight``. A deletion changes only the terms of its own places.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from did.engines.regressions.projections import Rows
from did.numerics import Array, Matrix
from did.numerics.codes import renumber
from did.numerics.matrices import indicator, ratio

_COLLINEAR = 1e-10  # of a column's sum of squares in the whole sample
_CONTROLS, _ENTERING = 0, 1


class _Totals(NamedTuple):
    """Each is places × (controls, entering): the rows, Σ w, and Σ w z."""

    counts: Array
    weights: Array
    values: Array

    @property
    def is_compared(self) -> Array:
        return np.asarray((self.counts[:, _CONTROLS] > 0) & (self.counts[:, _ENTERING] > 0))

    @property
    def place_weights(self) -> Array:
        return np.asarray(self.weights[:, _CONTROLS] + self.weights[:, _ENTERING])

    @property
    def means(self) -> Array:
        totals = self.values[:, _CONTROLS] + self.values[:, _ENTERING]
        return ratio(totals, self.place_weights[:, None])

    @property
    def mass(self) -> Array:
        return np.asarray(self.weights[:, _ENTERING] * self.is_compared)

    def net_treatment(self, reweight: bool) -> Array:
        """Return f (D − π) for each cell."""
        control_share = ratio(self.weights[:, _CONTROLS], self.place_weights)
        net = np.column_stack([control_share - 1, control_share]) * self.is_compared[:, None]
        return ratio(net, control_share[:, None]) if reweight else net

    def at(self, places: Array) -> _Totals:
        return _Totals(*(totals[places] for totals in self))

    def less(self, other: _Totals) -> _Totals:
        counts = self.counts - other.counts
        is_left = counts > 0  # an emptied cell holds 0, and not rounding error
        weights, values = self.weights - other.weights, self.values - other.values
        return _Totals(counts, weights * is_left, values * is_left[:, :, None])


class _Left(NamedTuple):
    """What the deletion of a ``cluster`` leaves of each ``place`` that it has rows in."""

    cluster: Array
    place: Array
    totals: _Totals


class Solved(NamedTuple):
    """One row for each sample: without each cluster, and last with all of them.

    ``variation`` is Σ w D̃² net of the controls too. ``treatment_slopes`` are the controls'
    coefficients for D. Where a sample has no estimate, all else is 0.
    """

    estimates: Array
    masses: Array
    variation: Array
    treatment_slopes: Array


@dataclass(frozen=True, kw_only=True)
class ProjectionSums:
    """One regression. An *entry* is the rows that a group of units has in one cell.

    Each entry has a ``group``, ``cluster`` and ``cell``, which is twice its place, plus 1 if its
    rows enter. ``counts``, ``weights`` and ``values`` total 1, w and w z. ``cross`` is
    clusters × controls × z: Σ w x z′. ``most_regressors`` is how many a deletion has rows for.

    The features are Σ w Δy in each cell, and then Σ w x Δy for each control.
    """

    group: Array
    cluster: Array
    cell: Array
    counts: Array
    weights: Array
    values: Array
    cross: Array
    most_regressors: Array
    reweight: bool

    @classmethod
    def of(
        cls, rows: Rows, group: Array, cluster: Array, most_regressors: Array, reweight: bool
    ) -> ProjectionSums:
        """``group`` is each row's, and ``cluster`` each group's."""
        n_cells, n_clusters = 2 * (int(rows.place.max()) + 1), len(most_regressors)
        entry, entries = renumber(group.astype(np.int64) * n_cells + 2 * rows.place + rows.enters)
        # Centring within places changes no estimate, and saves digits in the deletions.
        columns = np.array([*rows.controls, rows.change])
        means = [np.bincount(rows.place, rows.weights * column) for column in columns]
        columns -= (means / np.bincount(rows.place, rows.weights))[:, rows.place]
        weighted = (rows.weights * columns).T
        cross = np.empty((n_clusters, len(rows.controls), len(columns)))
        for position, control in enumerate(columns[:-1]):
            cross[:, position] = indicator(cluster[group], n_clusters, control).T @ weighted
        return cls(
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

    @property
    def n_clusters(self) -> int:
        return len(self.cross)

    @property
    def n_controls(self) -> int:
        return int(self.cross.shape[1])

    @cached_property
    def n_places(self) -> int:
        return int(self.cell.max()) // 2 + 1

    @property
    def place(self) -> Array:
        return self.cell // 2

    def _totals(self, cell: Array, n_places: int) -> _Totals:
        def summed(values: Array) -> Array:
            return np.bincount(cell, values, 2 * n_places).reshape(n_places, 2)

        values = np.stack([summed(column) for column in self.values.T], axis=2)
        return _Totals(summed(self.counts), summed(self.weights), values)

    @cached_property
    def _whole(self) -> _Totals:
        return self._totals(self.cell, self.n_places)

    def _left(self) -> _Left:
        pair, pairs = renumber(self.cluster.astype(np.int64) * self.n_places + self.place)
        cluster, place = np.divmod(pairs, self.n_places)
        deleted = self._totals(2 * pair + self.cell % 2, len(pairs))
        return _Left(cluster, place, self._whole.at(place).less(deleted))

    def _terms(self, totals: _Totals) -> list[Array]:
        """Return each place's comparisons, mass, Σ w D̃², Σ w D̃ z̃ and S_x S′ / W."""
        net, means = totals.net_treatment(self.reweight), totals.means
        control_totals = means[:, :-1] * totals.place_weights[:, None]
        return [
            totals.is_compared * 1.0,
            totals.mass,
            net[:, _ENTERING] * totals.weights[:, _ENTERING],
            np.einsum("pr,prz->pz", net, totals.values),
            control_totals[:, :, None] * means[:, None, :],
        ]

    def _in_each_sample(self) -> list[Array]:
        """Add up the places' terms."""
        left, n_samples, sums = self._left(), self.n_clusters + 1, []
        by_sample = indicator(left.cluster, n_samples).T
        for before, after in zip(self._terms(self._whole), self._terms(left.totals), strict=True):
            changes = by_sample @ (after - before[left.place]).reshape(len(after), -1)
            sums.append(before.sum(axis=0) + changes.reshape(n_samples, *before.shape[1:]))
        return sums

    @cached_property
    def solved(self) -> Solved:
        n_compared, masses, variation, with_treatment, between = self._in_each_sample()
        deleted = np.pad(self.cross, ((0, 1), (0, 0), (0, 0)))
        within = self.cross.sum(axis=0) - deleted - between
        with_controls, with_outcome = with_treatment[:, :-1], with_treatment[:, -1]
        slopes, n_kept = _slopes(within[:, :, :-1], with_controls)
        floor = _COLLINEAR * variation[-1] if self.n_controls else 0
        variation = variation - np.sum(slopes * with_controls, axis=1)
        covariation = with_outcome - np.sum(slopes * within[:, :, -1], axis=1)
        is_known = (n_compared > 0) & (variation > floor)
        is_known[:-1] &= n_kept[:-1] < self.most_regressors
        variation = variation * is_known
        estimates = ratio(covariation, variation, np.nan)
        return Solved(estimates, masses * is_known, variation, slopes * is_known[:, None])

    def loadings(self) -> Array:
        """Return samples × features. A row counts by w (D̃ − γ′x̃), over the ``variation``."""
        whole, left, slopes = self._whole, self._left(), self.solved.treatment_slopes
        at_means = slopes @ whole.means[:, :-1].T
        on_cells = whole.net_treatment(self.reweight) + at_means[:, :, None]
        at_means = np.sum(slopes[left.cluster] * left.totals.means[:, :-1], axis=1)
        changed = left.totals.net_treatment(self.reweight) + at_means[:, None]
        on_cells[left.cluster, left.place] = changed * (left.totals.counts > 0)
        loadings = np.hstack([on_cells.reshape(len(slopes), -1), -slopes])
        return ratio(loadings, self.solved.variation[:, None])

    def exposure(self) -> Matrix:
        """Return entries × features: their change when 1 is added to an entry's every Δy."""
        of_cells = indicator(self.cell, 2 * self.n_places, self.weights)
        return sparse.hstack([of_cells, sparse.csr_array(self.values[:, :-1])], format="csr")


def _slopes(gram: Array, target: Array) -> tuple[Array, Array]:
    """Solve each sample's normal equations by elimination, and count the columns that it keeps.

    A column is left out where those before it span it. The last sample is the whole.
    """
    floors = _COLLINEAR * np.diag(gram[-1])
    system = np.concatenate([gram, target[:, :, None]], axis=2)
    n_kept = np.zeros(len(system), dtype=np.intp)
    for column, floor in enumerate(floors):
        pivot = system[:, column, column]
        is_kept = pivot > floor
        row = ratio(system[:, column], (pivot * is_kept)[:, None])
        system -= system[:, :, column, None] * row[:, None, :]
        system[:, column] = row
        n_kept += is_kept
    return system[:, :, -1], n_kept
