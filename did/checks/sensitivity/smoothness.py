"""Rambachan and Roth's (2023) fixed-length intervals under smoothness.

The slope of δ changes by at most M from one period to the next. An estimator v′β̂ that puts the
target's weights on the effects and cancels linear trends has a worst bias of M Σ_j |z_j|, where
z_j is its response to a bend at period j. Its interval is v′β̂ ± σ × cv(bias / σ), with cv the
1 − α quantile of |N(bias / σ, 1)|. The responses to bends among the leads are free to choose, and
the shortest interval lies on the lasso path of  min σ²/2 + λ Σ|z_j|.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from did.checks.shared.trend_path import TrendPath
from did.numerics import Array


def smooth_interval(path: TrendPath, target: Array, m: float, alpha: float) -> tuple[float, float]:
    from scipy.optimize import brentq

    frontier = _Frontier(path, target)

    def excess(share: float) -> float:
        """Compare λ with the rate at which the interval's length trades bias for variance."""
        _, spread, bias = frontier.estimator(share)
        shift = m * bias / spread
        critical = folded_quantile(shift, alpha)
        rate = np.tanh(shift * critical)
        return float(share * frontier.top - m * spread * rate / (critical - shift * rate))

    share = 1.0 if excess(1) <= 0 else brentq(excess, 0, 1, xtol=1e-14, rtol=1e-9)
    weights, spread, bias = frontier.estimator(share)
    centre, reach = weights @ path.values, spread * folded_quantile(m * bias / spread, alpha)
    return float(centre - reach), float(centre + reach)


def folded_quantile(shift: float, alpha: float) -> float:
    """Return the 1 − α quantile of |N(shift, 1)|."""
    from scipy.optimize import brentq

    def excess(beyond: float) -> float:
        return float(special.ndtr(-beyond) + special.ndtr(-beyond - 2 * shift) - alpha)

    return shift + float(brentq(excess, 0, 40, xtol=1e-14))


def _bends(path: TrendPath) -> Array:
    """Return rows × inner knots: the paths that leave 0 at one knot, away from the base period.

    Where steps are uneven, a knot may bend in proportion to the time around it.
    """
    knots = path.knots
    inner, room = knots[1:-1], (knots[2:] - knots[:-2]) / 2
    beyond = (np.delete(knots, path.n_leads)[:, None] - inner) * np.where(inner < 0, -1, 1)
    return np.maximum(beyond, 0) * room


class _Frontier:
    """The estimators with the least variance for their worst bias."""

    def __init__(self, path: TrendPath, target: Array) -> None:
        path.require_full_rank(target)
        n, line = path.n_leads, np.delete(path.knots, path.n_leads)
        self.path, self.bends = path, _bends(path)
        # The leads' weights follow from the responses to a line and to the leads' own bends.
        inverse = np.zeros((len(target), n))
        inverse[:n] = np.linalg.inv(np.column_stack([line, self.bends])[:n, :n].T)
        self.least_biased, self.free = target - inverse[:, 0] * (target @ line), inverse[:, 1:]
        self.pull = self.free.T @ path.covariance @ self.least_biased
        self.top = float(np.abs(self.pull).max(initial=0))  # the λ from which all z_j are 0
        gram = self.free.T @ path.covariance @ self.free
        self.whiten = np.linalg.inv(np.linalg.cholesky(gram))

    def estimator(self, share: float) -> tuple[Array, float, float]:
        """Return the weights, standard error and worst bias per unit of M at λ = share × top."""
        weights = self.least_biased
        if share < 1 and self.top > 0:
            slack = self.pull + self._dual(share) * self.top if share > 0 else self.pull
            weights = weights - self.free @ (self.whiten.T @ (self.whiten @ slack))
        return weights, self.path.spread(weights), float(np.abs(weights @ self.bends).sum())

    def _dual(self, share: float) -> Array:
        from scipy.optimize import lsq_linear

        design = self.whiten / np.abs(self.whiten).max()
        aim = -design @ self.pull / (self.top * share)
        return share * lsq_linear(design, aim, (-1, 1), method="bvls", tol=1e-14).x
