"""The outcome's distribution among the treated had they stayed untreated (textbook, 3.7.3).

Each function takes the treated group before, and the comparison group now and before. All work on
many reweightings of the same values at once, one row for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from did.numerics import Array

SLACK = 1e-10  # shares that differ by less are equal but for rounding


class Distribution(NamedTuple):
    """Ascending values, and reweightings × the cumulative shares, after a leading 0."""

    values: Array
    cdf: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Distribution:
        order = np.argsort(values)
        cdf = np.zeros((len(weights), len(values) + 1))
        np.cumsum(weights.take(order, axis=1), axis=1, out=cdf[:, 1:])
        return cls(values[order], cdf / cdf[:, -1:])

    def at(self, values: Array) -> Array:
        return self.cdf.take(self.values.searchsorted(values, side="right"), axis=1)

    def mean(self) -> Array:
        return np.asarray(np.diff(self.cdf) @ self.values)

    def quantiles(self, levels: Array) -> Array:
        """Return inf{y: F(y) ≥ level}, also where F is not monotone."""
        first = [(self.cdf[:, 1:] >= level - SLACK).argmax(axis=1) for level in levels]
        return np.asarray(self.values[np.transpose(first)])


def _support(*distributions: Distribution) -> Array:
    values = [distribution.values for distribution in distributions]
    return np.unique(np.concatenate([[-np.inf], *values]))


def same_ranks(treated: Distribution, now: Distribution, before: Distribution) -> Distribution:
    """Changes-in-changes: move each treated value to the comparison value that now has its rank.

    A value that comparison units share is spread evenly over their ranks, as in Athey and Imbens's
    estimator for discrete outcomes. Without such ties this is F_now⁻¹(F_before(y)).
    """
    grid = _support(treated, before)
    apart = 2.0 * np.arange(len(now.cdf))[:, None]  # so that one interpolation serves all rows
    ranks, shares = (before.at(grid) + apart).ravel(), treated.at(grid).ravel()
    cdf = np.interp(now.cdf + (apart + SLACK), ranks, shares)
    cdf[:, 0], cdf[:, -1] = 0, 1
    return Distribution(now.values, cdf)


def parallel_cdfs(treated: Distribution, now: Distribution, before: Distribution) -> Distribution:
    """Distributional DID: add the comparison group's change in the cdf."""
    grid = _support(treated, now, before)
    return Distribution(grid[1:], treated.at(grid) + now.at(grid) - before.at(grid))


class Mixture:
    """A weighted sum of distributions whose values all lie on a grid."""

    def __init__(self, grid: Array, rows: int) -> None:
        self._grid, self._mass = grid, np.zeros((rows, len(grid)))

    def add(self, part: Distribution, weight: Array) -> None:
        values = np.unique(part.values)
        shares = np.diff(part.at(values), prepend=0)
        self._mass[:, self._grid.searchsorted(values)] += weight[:, None] * shares

    def quantiles(self, levels: Array) -> Array:
        return Distribution.of(self._grid, self._mass).quantiles(levels)
