"""Rambachan and Roth's (2023) intervals under relative magnitudes.

No slope of δ after the base period exceeds M times the steepest one before it. Given which slope
b that is, and its sign, these are moment inequalities ±(slope_t − effects' slope_t) − M b ≤ 0. The
interval joins, over all b, the targets θ that Andrews, Roth and Pakes's (2023) hybrid test accepts.

Their statistic is a linear program whose dual vertices can be written down here. With θ = Σ c_t ×
(effects' slope_t), and σ±_t the moments' standard errors, it is the largest of

    (±(θ̂ − θ) − M b Σ|c_t|) / Σ |c_t| σ(± sign c_t)_t    and    −2 M b / (σ+_t + σ−_t).

All are linear in the normal pair (θ̂ − θ, b), so nothing is solved or simulated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from did.checks.shared.trend_path import TrendPath
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.matrices import ratio

FIRST_STAGE = 0.1  # the share of alpha spent on the least favourable test, as in the paper
_ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_SCAN = np.linspace(0, 1, 129)
_CANDIDATES = Blocks(moving=2, fixed=2)  # those that move with θ, and those that ignore it


def relative_interval(
    path: TrendPath, target: Array, m: float, alpha: float
) -> tuple[float, float]:
    slopes = path.slopes
    before, after = np.split(slopes, [path.n_leads])
    shares = np.linalg.solve(slopes.T, target)[path.n_leads :]
    misses: list[float] = []
    for steepest in (*before, *-before):
        pair = np.array([target, steepest])
        vertices = _vertices(path, after, m * steepest, shares) * [1, m]
        test = _Hybrid.of(vertices, pair @ path.covariance @ pair.T, steepest @ path.values, alpha)
        misses += test.outermost_accepted()
    estimate = float(target @ path.values)
    return estimate - max(misses), estimate - min(misses)


def _vertices(path: TrendPath, after: Array, bound: Array, shares: Array) -> Array:
    """Return the statistic's candidates, as weights on θ̂ − θ and M b."""
    up, down = (
        np.sqrt(np.maximum(np.sum(moments @ path.covariance * moments, axis=1), 0))
        for moments in (after - bound, -after - bound)
    )
    sizes, rising, widths = np.abs(shares), shares > 0, up + down
    above, below = sizes @ np.where(rising, up, down), sizes @ np.where(rising, down, up)
    # Of the candidates that ignore θ, only the two extremes can be the largest.
    weights = np.array([[1, -sizes.sum()], [-1, -sizes.sum()], [0, -2], [0, -2]])
    scales = np.array([above, below, widths.min(), widths.max()])
    return weights / np.maximum(scales, 1e-9 * widths.max())[:, None]


@dataclass(frozen=True)
class _Hybrid:
    """The test for one choice of the steepest slope, as a function of the *miss* θ̂ − θ."""

    on_miss: Array
    offset: Array
    covariance: Array
    least_favourable: float
    level: float

    @classmethod
    def of(cls, vertices: Array, covariance: Array, slope: float, alpha: float) -> _Hybrid:
        kappa, joint = FIRST_STAGE * alpha, vertices @ covariance @ vertices.T
        critical, level = _least_favourable(joint, kappa), (alpha - kappa) / (1 - kappa)
        on_miss, on_slope = vertices.T
        return cls(
            on_miss=on_miss,
            offset=on_slope * slope,
            covariance=joint,
            least_favourable=critical,
            level=level,
        )

    def accepts(self, misses: Array) -> Array:
        """Compare the largest candidate with its normal law, given that it is the largest."""
        values = misses[:, None] * self.on_miss + self.offset
        best, largest = values.argmax(axis=1), values.max(axis=1)
        variance = np.diag(self.covariance)[best]
        # How fast the largest pulls away from each other candidate as it grows.
        gain = 1 - ratio(self.covariance[best], variance[:, None])
        ties = largest[:, None] - ratio(largest[:, None] - values, gain)
        low = np.where(gain > 1e-9, ties, -np.inf).max(axis=1)
        high = np.minimum(np.where(gain < -1e-9, ties, np.inf).min(axis=1), self.least_favourable)
        spread = np.sqrt(np.maximum(variance, 1e-200))
        from_low, from_here, from_high = special.ndtr(-np.array([low, largest, high]) / spread)
        is_usual = from_here - from_high > self.level * (from_low - from_high)
        return np.asarray((largest <= 0) | (is_usual & (largest <= self.least_favourable)))

    def outermost_accepted(self) -> list[float]:
        """Find both ends, if any miss is accepted. The accepted set need not be an interval.

        The first stage rejects beyond the scan, and both accept between its two halves. Slivers
        are accepted around ties between candidates, so those are scanned too.
        """
        moving, fixed = _CANDIDATES["moving"], _CANDIDATES["fixed"]
        heights = np.append(_SCAN, 1 + 1e-6) * self.least_favourable
        heights = np.append(heights, np.outer(self.offset[fixed], [1 - 1e-7, 1 + 1e-7]))
        halves = (heights[:, None] - self.offset[moving]) / self.on_miss[moving]
        crossing = (self.offset[1] - self.offset[0]) / (self.on_miss[0] - self.on_miss[1])
        misses = np.sort(np.append(halves, crossing))
        accepted = np.flatnonzero(self.accepts(misses))
        if not len(accepted):
            return []
        inside = misses[accepted[[0, -1]]]
        outside = misses[[max(accepted[0] - 1, 0), min(accepted[-1] + 1, len(misses) - 1)]]
        for _ in range(3):  # each round narrows both ends 128-fold
            tried = inside[:, None] + np.outer(outside - inside, _SCAN[::-1])
            passed = self.accepts(tried.ravel()).reshape(tried.shape)
            passed[:, -1] = True
            first = passed.argmax(axis=1)
            outside, inside = tried[[0, 1], np.maximum(first - 1, 0)], tried[[0, 1], first]
        return list(inside)


def _least_favourable(covariance: Array, kappa: float) -> float:
    """Return the 1 − κ quantile of the largest of some centred normals that span a plane.

    Along each direction of the plane the largest grows in proportion to the Rayleigh radius.
    """
    from scipy.optimize import brentq

    variances, axes = np.linalg.eigh(covariance)
    growth = (axes[:, -2:] * np.sqrt(np.maximum(variances[-2:], 0)) @ _CIRCLE).max(axis=0)
    rates = 0.5 / growth[growth > 1e-9 * growth.max()] ** 2

    def excess(critical: float) -> float:
        return float(np.exp(-(critical**2) * rates).sum() / len(growth) - kappa)

    return float(brentq(excess, 0, 40 * growth.max()))
