"""Critical values and p-values, pointwise and simultaneous."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy

from did.inference.bootstrap import quantile
from did.inference.estimates import MAX_JOINT, Estimates
from did.numerics import Array
from did.numerics.matrices import dense

COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
GAUSSIAN_DRAWS = 10_000
_VALUES_AT_ONCE = 2**20
_CACHED_ROWS = 128


def pointwise_critical_value(alpha: float, df: float) -> float:
    return float(
        -scipy.special.ndtri(alpha / 2) if np.isinf(df) else -scipy.special.stdtrit(df, alpha / 2)
    )


def critical_values(alpha: float, df: Array) -> Array:
    is_normal = np.isinf(df)
    student = scipy.special.stdtrit(np.where(is_normal, 1, df), alpha / 2)
    return -np.where(is_normal, scipy.special.ndtri(alpha / 2), student)


def p_values(statistics: Array, df: float | Array) -> Array:
    tail = -np.abs(statistics)
    return 2 * (scipy.special.ndtr(tail) if np.all(np.isinf(df)) else scipy.special.stdtr(df, tail))


def inference_columns(estimates: Estimates, rows: Array, alpha: float) -> dict[str, Array]:
    values, errors, df = estimates.values[rows], estimates.std_errors[rows], estimates.df[rows]
    centre = estimates.centres[rows]
    reach, statistics = critical_values(alpha, df) * errors, centre / errors
    numbers = values, errors, statistics, p_values(statistics, df), centre - reach, centre + reach
    columns = dict(zip(COLUMNS, numbers, strict=True))
    if inversions := estimates.sampling.inversions:
        columns |= inversions.columns(values, dense(estimates.gradient[:, rows]), alpha)
    return columns | {"df": df} if estimates.sampling.adjusts_df else columns


def normal_covariance(estimates: Estimates, rows: Array, alpha: float) -> Array:
    """Return the covariance for methods that assume normal estimates.

    Jackknife and moderated errors are widened until each row's normal interval is its t interval.
    """
    covariance = estimates.reported_covariance(rows)
    if not (estimates.sampling.is_moderated or estimates.sampling.can_lose_rows):
        return covariance
    widening = critical_values(alpha, estimates.df[rows]) / pointwise_critical_value(alpha, np.inf)
    return np.asarray(covariance * np.outer(widening, widening))


def band_critical_values(estimates: Estimates, rows: Array, alpha: float, seed: int) -> Array:
    """Return each row's multiple of its standard error in a band that covers all rows at once.

    Moderated rows each take their own t quantile, at the tail probability of the Gaussian band.
    """
    if not estimates.sampling.is_moderated:
        return np.full(len(rows), band_critical_value(estimates, rows, alpha, seed))
    measured = rows[np.isfinite(estimates.std_errors[rows])]
    tail = alpha
    if len(measured) > MAX_JOINT:
        tail = 1 - (1 - alpha) ** (1 / len(measured))
    elif len(measured) > 1:
        largest = largest_gaussian(estimates.correlation_of(measured), seed)
        tail = min(float(p_values(quantile(largest, 1 - alpha), np.inf)), alpha)
    return critical_values(tail, estimates.df[rows])


def band_critical_value(estimates: Estimates, rows: Array, alpha: float, seed: int) -> float:
    """Return the 1 − α quantile of the largest |t| over the rows that have a standard error.

    Without a bootstrap the draws come from the estimated covariance, which is the multiplier
    bootstrap with Gaussian multipliers. Past ``MAX_JOINT`` rows, Šidák's bound stands in. Where
    the rows' degrees of freedom differ, the fewest count.
    """
    rows = rows[np.isfinite(estimates.std_errors[rows])]
    df = estimates.df[rows].min() if len(rows) else estimates.sampling.df
    pointwise = pointwise_critical_value(alpha, df)
    if len(rows) < 2:
        return pointwise
    if estimates.draws is not None:
        largest = np.abs(estimates.draws[:, rows] / estimates.std_errors[rows]).max(axis=1)
    elif len(rows) > MAX_JOINT:
        return pointwise_critical_value(1 - (1 - alpha) ** (1 / len(rows)), df)
    else:
        largest = largest_gaussian(estimates.correlation_of(rows), seed)
    if np.isfinite(df):
        largest = largest / np.sqrt(
            np.random.default_rng([seed, 1]).chisquare(df, len(largest)) / df
        )
    return max(float(quantile(largest, 1 - alpha)), pointwise)


def largest_gaussian(correlation: Array, seed: int) -> Array:
    blocks = _gaussian_blocks(correlation, seed)
    return np.concatenate([np.abs(draws, out=draws).max(axis=0) for draws in blocks])


def gaussian_draws(correlation: Array, seed: int) -> Array:
    return np.hstack(list(_gaussian_blocks(correlation, seed)))


def _gaussian_blocks(correlation: Array, seed: int) -> Iterator[Array]:
    """Yield rows × some of the draws."""
    # The symmetric root is unique, so rounding in the data cannot reshuffle the draws.
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0))) @ vectors.T
    normals = (_normals if len(root) <= _CACHED_ROWS else _normals.__wrapped__)(len(root), seed)
    for block in np.array_split(normals, normals.size // _VALUES_AT_ONCE + 1, axis=1):
        yield root @ block


@lru_cache(maxsize=4)
def _normals(rows: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((rows, GAUSSIAN_DRAWS))
