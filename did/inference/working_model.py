"""A simple model of the outcome's noise, fitted where no treatment can disturb it.

Strand j's path of mean outcomes has covariance s_j Σ, where s_j = A + B / size_j, and strands are
independent. The moderated variance leans on this model where the treated are too few to speak
for themselves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.numerics import Array
from did.numerics.matrices import ratio

PRIOR_DF = 4  # what the model is worth, in degrees of freedom
ENOUGH_CONTROLS = 10
_ROUNDS = 3


@dataclass(frozen=True)
class StrandPaths:
    """``means`` is strands × periods, net of any covariates, and NaN where a strand has no rows.

    For each strand, ``size`` is its mean weight in a period, ``change`` the time when its
    treatment first changes, ``cluster`` its cluster's position and ``level`` its mean outcome.
    """

    means: Array
    size: Array
    change: Array
    cluster: Array
    level: Array
    times: Array
    anticipation: float

    @cached_property
    def is_treated(self) -> Array:
        return np.asarray(self.change - self.anticipation <= self.times[-1])

    @cached_property
    def is_quiet(self) -> Array:
        """Mark the means that come before any change, and before its anticipation."""
        is_early = self.times < (self.change - self.anticipation)[:, None]
        return np.asarray(is_early & np.isfinite(self.means))

    @property
    def shows_noise(self) -> bool:
        """Say whether two strands have a step before any change, so that the steps can differ."""
        return bool(np.count_nonzero(self.is_quiet.sum(axis=1) > 1) > 1)

    @cached_property
    def n_treated_clusters(self) -> int:
        return len(np.unique(self.cluster[self.is_treated]))

    @cached_property
    def residuals(self) -> Array:
        """The paths net of strand and period effects and, after a change, of its mean effect."""
        weights = self.is_quiet * self.size[:, None]
        share = ratio(weights, weights.sum(axis=1, keepdims=True))
        known = np.nan_to_num(self.means)
        known = known - np.sum(share * known, axis=1, keepdims=True)
        gram = np.diag(weights.sum(axis=0)) - weights.T @ share
        period_effects = np.linalg.lstsq(gram, np.sum(weights * known, axis=0), rcond=1e-10)[0]
        residuals = known - period_effects + (share @ period_effects)[:, None]

        strand, period = np.nonzero(np.isfinite(self.means) & ~self.is_quiet)
        event = np.round(self.times[period] - self.change[strand], 9)
        event, size = np.unique(event, return_inverse=True)[1], self.size[strand]
        effects = np.bincount(event, size * residuals[strand, period]) / np.bincount(event, size)
        residuals[strand, period] -= effects[event]
        return np.where(np.isfinite(self.means), residuals, 0)


@dataclass(frozen=True)
class WorkingModel:
    """``scale`` is s, and ``root`` times its transpose is Σ.

    ``treated_noise`` is κ: how much noisier than the model the treated were before their change,
    shrunk towards 1. ``df`` is what the model is worth, which is less with very few strands.
    """

    scale: Array
    root: Array
    treated_noise: float
    df: float

    @classmethod
    def of(cls, paths: StrandPaths) -> WorkingModel:
        sample = _comparison_strands(paths)
        means = np.where(paths.is_quiet, paths.means, np.nan)
        scale = _scales(means, paths.size, sample)
        variogram = _variogram(means[sample], scale[sample])
        # Levels matter only to the few estimators in which unit effects do not cancel.
        level = np.std(paths.level) / np.sqrt(scale.mean())
        root = np.column_stack([_root_of(variogram), np.full(len(variogram), level)])
        noise = _treated_noise(means, scale, variogram, sample, paths.is_treated)
        return cls(scale, root, noise, min(PRIOR_DF, int(sample.sum()) - 1))


def _comparison_strands(paths: StrandPaths) -> Array:
    """Take the never treated or, if those are scarce, all strands until they change."""
    has_steps = paths.is_quiet.sum(axis=1) > 1
    controls = has_steps & ~paths.is_treated
    return np.asarray(controls if controls.sum() >= ENOUGH_CONTROLS else has_steps)


def _steps(means: Array, scale: Array, sample: Array) -> tuple[Array, Array]:
    """Return each change between observed periods, less the sample's, and that mean's variance."""
    steps = np.diff(means[:, np.isfinite(means).any(axis=0)], axis=1)
    precision = np.isfinite(steps) * (sample / scale)[:, None]
    variance = ratio(1.0, precision.sum(axis=0), np.nan)
    return steps - np.sum(precision * np.nan_to_num(steps), axis=0) * variance, variance


def _scales(means: Array, size: Array, sample: Array) -> Array:
    """Regress the strands' mean squared steps on 1 and 1 / size, with no negative coefficient."""
    scale = np.ones(len(size))
    if not sample.any() or np.ptp(size[sample]) <= 1e-9 * size.max():
        return scale
    terms = np.column_stack([scale, np.median(size) / size])
    for _ in range(_ROUNDS):
        squares = _steps(means, scale, sample)[0] ** 2
        counts = np.isfinite(squares).sum(axis=1)
        used = sample & (counts > 0)
        noise = np.nansum(squares[used], axis=1) / counts[used]
        if len(noise) < 3 or not noise.any():
            break
        fit = np.linalg.lstsq(terms[used] / scale[used, None], noise / scale[used], rcond=None)[0]
        scale = terms @ fit if fit.min() > 0 else terms[:, fit.argmax()]
        scale = scale / np.median(scale)
    return scale


def _variogram(means: Array, scale: Array) -> Array:
    """Return periods × periods: Var(y_t − y_s) / s_j, from the strands seen in both periods."""
    seen = np.isfinite(means) * 1.0
    known = np.nan_to_num(means)
    # Large levels would cost digits below, and cancel in every variance of a difference.
    known = seen * (known - ratio(known.sum(axis=1), seen.sum(axis=1))[:, None])
    known = seen * (known - ratio(known.sum(axis=0), seen.sum(axis=0)))
    weighted = known / scale[:, None]
    totals, squares = weighted.T @ seen, (weighted * known).T @ seen
    spread = squares + squares.T - 2 * weighted.T @ known
    spread -= ratio((totals - totals.T) ** 2, (seen / scale[:, None]).T @ seen)
    df = np.maximum(seen.T @ seen - 1, 0)
    spread = np.maximum(spread, 0) * (df > 0)
    borrowed = np.maximum(PRIOR_DF - df, 0)
    return np.asarray((spread + borrowed * _by_lag(spread, df)) / (df + borrowed))


def _by_lag(spread: Array, df: Array) -> Array:
    """Pool the pairs of periods that are equally far apart. Unseen lags grow as a random walk's."""
    periods = np.arange(len(df))
    lag = np.abs(periods[:, None] - periods)
    totals, counts = np.bincount(lag.ravel(), spread.ravel()), np.bincount(lag.ravel(), df.ravel())
    known = np.flatnonzero(counts[1:] > 0) + 1
    if not len(known):
        return np.zeros(lag.shape)
    pooled = np.interp(periods, known, totals[known] / counts[known])
    return np.asarray((pooled * np.maximum(periods / known[-1], periods > 0))[lag])


def _root_of(variogram: Array) -> Array:
    """Return a root of the covariance of centred paths, which is −½ C Γ C for C that centres."""
    centred = variogram - variogram.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    eigenvalues, vectors = np.linalg.eigh(-centred / 2)
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0)))


def _treated_noise(
    means: Array, scale: Array, variogram: Array, sample: Array, is_treated: Array
) -> float:
    """Return κ = (4 + n r) / (4 + n), where r is n squared steps over what the model expects."""
    steps, variance_of_mean = _steps(means, scale, sample)
    periods = np.flatnonzero(np.isfinite(means).any(axis=0))
    # A strand that is part of the mean lies closer to it, and any other further from it.
    expected = scale[:, None] + np.where(sample, -1, 1)[:, None] * variance_of_mean
    used = np.isfinite(steps) & is_treated[:, None] & (expected > 1e-9 * scale[:, None])
    modelled = np.broadcast_to(variogram[periods[1:], periods[:-1]], steps.shape)[used].sum()
    if not modelled > 0:
        return 1.0
    count = np.count_nonzero(used)
    excess = np.sum(steps[used] ** 2 / expected[used]) / modelled
    return float((PRIOR_DF + count * excess) / (PRIOR_DF + count))
