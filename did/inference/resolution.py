"""The one rule for errors that are not errors, which must never yield a p-value.

A fit's *resolution* is the least standard error that it can tell from nothing. Below it, what looks
like sampling variation is rounding: the fixed effects explain the outcome, or an estimate is 0 by
construction. Two clusters resolve nothing at all, since the fit makes their scores cancel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.errors import Note
from did.inference.estimates import Estimates, Sampling
from did.inference.estimation import Estimation
from did.numerics import Array

FEWEST_CLUSTERS = 3
TWO_CLUSTERS = "two clusters"
_SOLVING = 2e-13  # the rounding of a fit, as a share of the outcome's range
_STORING = 8 * np.finfo(float).eps  # that of each value, as a share of its size


@dataclass(frozen=True)
class Precision:
    """The least and the greatest outcome, and the number of independent draws."""

    low: float
    high: float
    n_draws: int
    is_clustered: bool

    @property
    def has_too_few_clusters(self) -> bool:
        return self.is_clustered and self.n_draws < FEWEST_CLUSTERS

    @property
    def resolution(self) -> float:
        """In the outcome's units."""
        if self.has_too_few_clusters:
            return np.inf
        size = max(abs(self.low), abs(self.high))
        return _SOLVING * (self.high - self.low) + _STORING * size / np.sqrt(self.n_draws)

    def notes(self, remedy: str) -> list[Note]:
        message = "Two clusters cannot show how much an estimate varies, so none has an error."
        return [Note(TWO_CLUSTERS, f"{message} {remedy}")] if self.has_too_few_clusters else []

    def of_effects(self, estimation: Estimation, dose: float) -> Estimation:
        """An effect may be stated per unit of a treatment whose range is ``dose``."""
        least = self.resolution / max(dose, 1)

        def limited(estimates: Estimates | None, least: float) -> Estimates | None:
            if estimates is None:
                return None
            return replace(estimates, sampling=_at_least(estimates.sampling, least), floors=None)

        # A method's own tables are in units that are unknown here.
        in_tables = np.inf if self.has_too_few_clusters else 0
        extras = {
            name: replace(table, estimates=limited(table.estimates, in_tables))
            for name, table in estimation.extras.items()
        }
        sampling = _at_least(estimation.sampling, least)
        overall = limited(estimation.overall, least)
        return replace(estimation, sampling=sampling, overall=overall, extras=extras)

    def of_slopes(self, slopes: Estimates, ranges: Array) -> Estimates:
        """``ranges`` are those of the regressors, where 0 stands for a constant."""
        return replace(slopes, floors=self.resolution / np.where(ranges > 0, ranges, 1))


def _at_least(sampling: Sampling, resolution: float) -> Sampling:
    return replace(sampling, resolution=max(sampling.resolution, resolution))
