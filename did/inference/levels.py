"""The treated's observed outcomes, against which effects are put in proportion.

A *level* is the mean outcome Ȳ of one cohort in one period; they are numbered cohort by cohort.
A row's score for its level is w (Y − Ȳ) / Σw. An effect in percent needs the covariance of those
scores with the effects' own. Where a fit keeps its scores by cluster, the levels' are kept so too.
Where it compresses them, it keeps their cross-products with the levels' as it goes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix
from did.numerics.matrices import dense, ratio


@dataclass(frozen=True)
class Levels:
    """``mean`` and ``weight`` are cohorts × periods, with no weight for those who never adopt.

    ``cluster_scores`` and ``cluster_weights`` are clusters × levels, if the fit keeps clusters.
    """

    dates: Array
    times: Array
    mean: Array
    weight: Array
    cluster_scores: Matrix | None = None
    cluster_weights: Matrix | None = None

    @property
    def cohort(self) -> Array:
        return self.dates.repeat(len(self.times))

    @property
    def time(self) -> Array:
        return np.tile(self.times, len(self.dates))

    def without_each(self, codes: Array, levels: Array) -> tuple[Array, Array]:
        """Return these levels' means and weights without each cluster, and last with all."""
        assert self.cluster_scores is not None and self.cluster_weights is not None
        scores, weights = (
            np.pad(dense(by_cluster[codes][:, levels]), ((0, 1), (0, 0)))
            for by_cluster in (self.cluster_scores, self.cluster_weights)
        )
        mean, whole = self.mean.ravel()[levels], self.weight.ravel()[levels]
        left = (whole - weights) * (whole - weights > 1e-12 * whole)
        return mean - ratio(scores * whole, left, np.nan), left


class LevelScores(NamedTuple):
    """The scores of some units or rows (the ``chosen`` of those asked about) × ``levels``.

    They are (``values`` − ``centre``) × ``scale``, which is cheaper to apply to their sums.
    """

    chosen: Array | slice
    levels: Array
    values: Matrix
    centre: Array | None = None
    scale: Array | None = None

    def times(self, left: Matrix) -> Matrix:
        product = left @ self.values
        if self.centre is not None:
            product -= np.outer(left @ np.ones(left.shape[1]), self.centre)
        return product if self.scale is None else product * self.scale

    def whole(self) -> Matrix:
        centred = self.values if self.centre is None else self.values - self.centre
        return centred if self.scale is None else centred * self.scale

    def gram(self) -> Matrix:
        """Its rounding error is tiny beside Ȳ², which is all that a percentage needs."""
        gram, size = self.values.T @ self.values, self.values.shape[0]
        if self.centre is not None:
            shift = np.outer(np.ones(size) @ self.values - size * self.centre / 2, self.centre)
            gram -= shift + shift.T
        return gram if self.scale is None else gram * np.outer(self.scale, self.scale)


class ShiftedResiduals(NamedTuple):
    """The same scores, as (some two-way residuals + ``by_period`` @ ``by_unit``) × ``scale``.

    The residuals' cross-products are known already, which leaves little to multiply.
    """

    levels: Array
    by_period: Array
    by_unit: Array
    scale: Array


class LevelScorer(Protocol):
    def __call__(self, place: tuple[Array, ...]) -> Iterator[LevelScores]:
        """Score some units of a grid, cohort by cohort, or else some rows."""

    def shifted(self, units: Array, residuals: Array) -> ShiftedResiduals | None:
        """``residuals`` are periods × units: w × (Y less a term by unit and one by period)."""


@dataclass(frozen=True)
class LevelBlock:
    """``cross`` is Σ scores × level scores, in which row i serves the features from ``starts[i]``,
    and ``own`` the cross-products of the level scores.
    """

    features: Array
    starts: Array
    levels: Array
    cross: Matrix
    own: Matrix

    @classmethod
    def of(
        cls, features: Array, starts: Array, scores: Matrix, of_levels: LevelScores
    ) -> LevelBlock:
        ours = scores if isinstance(of_levels.chosen, slice) else scores[:, of_levels.chosen]
        return cls(features, starts, of_levels.levels, of_levels.times(ours), of_levels.gram())

    @classmethod
    def of_shifted(
        cls, features: Array, starts: Array, scores: Array, gram: Array, shift: ShiftedResiduals
    ) -> LevelBlock:
        """``gram`` is that of the ``scores``, whose first rows are the residuals."""
        levels, by_period, by_unit, scale = shift
        size, with_units = len(levels), np.array([scores @ row for row in by_unit]).T
        cross = gram[:, :size] + with_units @ by_period.T
        among = np.array([by_unit @ row for row in by_unit])
        own = cross[:size] + by_period @ (with_units[:size].T + among @ by_period.T)
        return cls(features, starts, levels, cross * scale, own * np.outer(scale, scale))

    def __add__(self, other: LevelBlock) -> LevelBlock:
        return replace(self, cross=self.cross + other.cross, own=self.own + other.own)

    def through(self, loaded: Array) -> LevelBlock:
        """Make features of some combinations, given as features × combinations."""
        weights, new = loaded[self.features], np.arange(loaded.shape[1])
        if len(self.starts) < len(weights):
            weights = np.add.reduceat(weights, self.starts)
        return replace(self, features=new, starts=new, cross=(self.cross.T @ weights).T)


class LevelMoments(NamedTuple):
    """The covariance of some estimates with some combinations of levels, and that among those."""

    cross: Array
    own: Array


def level_moments(blocks: Iterable[LevelBlock], loaded: Array, on_levels: Matrix) -> LevelMoments:
    """``loaded`` is features × estimates, and ``on_levels`` is levels × combinations."""
    on_levels, size = sparse.csr_array(on_levels), on_levels.shape[1]
    cross, own = np.zeros((loaded.shape[1], size)), np.zeros((size, size))
    for block in blocks:
        weights = on_levels[block.levels]
        cross += block.through(loaded).cross @ weights
        own += dense(weights.T @ (block.own @ weights))
    return LevelMoments(cross, own)
