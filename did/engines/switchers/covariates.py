"""Take covariates out of the outcome (section 1.1 of the web appendix).

For each first treatment d, θ_d regresses the outcome's first difference on the covariates' among
the units yet to switch, with period effects. Every comparison then uses Y − X′θ_d.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from did.engines.switchers.paths import Paths, first_treatment_levels
from did.numerics import Array, across
from did.numerics.codes import group_members
from did.numerics.matrices import ratio


@dataclass(frozen=True)
class Adjustment:
    """``theta`` is levels × covariates, with ``level`` each class's; ``influence`` is each unit's
    effect on its level's row. ``varies`` says which covariates have any effect. Where a level's θ
    is not identified, ``reach`` has the projection on the covariate changes that it can adjust.
    """

    level: Array
    theta: Array
    influence: Array
    varies: Array
    reach: dict[int, Array]

    def cannot_adjust(self, level: Array, gaps: Array, rounding: Array) -> Array:
        """Mark the columns of ``gaps`` (covariates × classes) that lie outside their reach."""
        marked = np.zeros(len(level), dtype=bool)
        for deficient in self.reach.keys() & set(level.tolist()):
            outside = out_of_reach(self.reach[deficient], gaps[:, level == deficient], rounding)
            marked[level == deficient] = outside.any(axis=0)
        return marked


def out_of_reach(reach: Array, gaps: Array, rounding: Array) -> Array:
    """Mark the entries of covariates × anything that the projection ``reach`` changes."""
    slack = 1e-6 * (np.abs(gaps) + np.abs(reach) @ np.abs(gaps)) + rounding[:, None]
    return np.asarray(np.abs(gaps - reach @ gaps) > slack)


class _Slopes(NamedTuple):
    """One level's regression. ``scores`` is each row's effect on ``theta``."""

    theta: Array
    scores: Array
    varies: Array
    reach: Array


def fit_covariates(
    paths: Paths, outcome: Array, covariates: list[Array], weights: Array, pooled: bool
) -> Adjustment:
    """Fit θ for each first treatment or, if ``pooled``, once for all."""
    level = first_treatment_levels(paths.baseline, pooled)
    n_levels, n_units, n_covariates = level.max() + 1, len(outcome), len(covariates)
    weights = np.broadcast_to(weights, outcome.shape)
    units, before = np.nonzero(paths.waiting[paths.of_unit] & (weights[:, 1:] > 0))

    theta, influence = np.zeros((n_levels, n_covariates)), np.zeros((n_units, n_covariates))
    varies, reach = np.zeros(n_covariates, dtype=bool), {}
    for code, rows in enumerate(group_members(level[paths.of_unit[units]], n_levels)):
        if not across.anywhere(len(rows)):
            reach[code] = np.zeros((n_covariates, n_covariates))
            continue
        unit, period = units[rows], before[rows] + 1
        changes = np.array([v[unit, period] - v[unit, period - 1] for v in (*covariates, outcome)])
        cell = across.crossed(paths.stratum[paths.of_unit[unit]], period)
        slopes = _regress(changes, weights[unit, period], cell, period)
        theta[code] = slopes.theta
        influence += np.array([np.bincount(unit, score, n_units) for score in slopes.scores]).T
        varies |= slopes.varies
        if np.trace(slopes.reach) < n_covariates - 0.5:  # a projection's trace is its rank
            reach[code] = slopes.reach
    return Adjustment(level=level, theta=theta, influence=influence, varies=varies, reach=reach)


def _regress(changes: Array, weight: Array, cell: Array, period: Array) -> _Slopes:
    """Regress the last row of ``changes`` on the others, with an effect for each cell."""
    total = across.bincount(cell, weight)
    net = np.array([row - (across.bincount(cell, weight * row) / total)[cell] for row in changes])
    x, y = net[:-1], net[-1]
    gram, cross = across.total(((x * weight) @ x.T, x @ (weight * y)))
    varies = np.diag(gram) > 1e-20 * across.total(changes[:-1] ** 2 @ weight)
    bread = inverse_gram(gram, varies)
    theta = bread @ cross
    size = across.bincount(period)[period]
    residual = (y - theta @ x) * np.sqrt(ratio(size, size - 1, otherwise=1))
    return _Slopes(
        theta=theta,
        scores=bread @ (x * weight * residual),
        varies=varies,
        reach=(gram * varies[:, None]) @ bread,
    )


def inverse_gram(gram: Array, varies: Array) -> Array:
    """Invert a stack of matrices on the covariates that vary, whatever their units."""
    scale = ratio(varies * 1.0, np.sqrt(np.einsum("...kk->...k", gram) * varies))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(gram * outer, rcond=1e-11, hermitian=True) * outer)
