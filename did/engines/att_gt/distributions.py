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
        return cls.of_sorted(values[order], weights.take(order, axis=1))

    @classmethod
    def of_sorted(cls, values: Array, weights: Array) -> Distribution:
        cdf = np.zeros((len(weights), len(values) + 1))
        np.cumsum(weights, axis=1, out=cdf[:, 1:])
        cdf /= cdf[:, -1:].copy()
        return cls(values, cdf)

    def at(self, values: Array) -> Array:
        return self.cdf.take(self.values.searchsorted(values, side="right"), axis=1)

    def mean(self) -> Array:
        """Sum by parts, which reads the shares once."""
        return np.asarray(self.values[-1] - self.cdf[:, 1:-1] @ np.diff(self.values))

    def quantiles(self, levels: Array) -> Array:
        """Return inf{y: F(y) ≥ level}, also where F is not monotone."""
        highest = np.maximum.accumulate(self.cdf[:, 1:], axis=1)
        first = np.array([shares.searchsorted(levels - SLACK) for shares in highest])
        return np.asarray(self.values.take(first, mode="clip"))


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
    """A weighted sum of distributions. Those on one array of values are added up as they come."""

    def __init__(self) -> None:
        self._parts: dict[int, Distribution] = {}

    def add(self, part: Distribution, weight: Array) -> None:
        weighted = weight[:, None] * part.cdf
        if id(part.values) in self._parts:
            weighted += self._parts[id(part.values)].cdf
        self._parts[id(part.values)] = Distribution(part.values, weighted)

    def quantiles(self, levels: Array) -> Array:
        parts = self._parts.values()
        values = np.concatenate([part.values for part in parts])
        mixed = Distribution.of(values, np.hstack([np.diff(part.cdf) for part in parts]))
        # Shares can be negative, so among equal values only the last has the true level.
        is_last = np.append(mixed.values[1:] > mixed.values[:-1], True)
        if not is_last.all():
            mixed = Distribution(mixed.values[is_last], mixed.cdf[:, np.append(True, is_last)])
        return mixed.quantiles(levels)
