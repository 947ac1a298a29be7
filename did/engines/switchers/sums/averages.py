"""Numbers that are weighted sums of groups' gaps, with weights that each deletion changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from did.engines.switchers.sums.by_cluster import totals
from did.numerics import Array


class Averages(NamedTuple):
    """Each group adds ``coefficient`` × its gap to the number ``target``, or to none if -1.

    ``masses`` is deletions × numbers, and 0 where a number is lost.
    """

    target: Array
    coefficient: Array
    masses: Array

    def values(self, gaps: Array) -> Array:
        sums = totals(self.coefficient * gaps, self.target, self.masses.shape[1])
        return np.where(self.masses != 0, sums, np.nan)

    def on_gaps(self, weights: Array) -> Array:
        """Turn deletions × numbers × combinations into deletions × groups × combinations."""
        coefficient = self.coefficient * (self.target >= 0)
        return np.asarray(weights[:, self.target] * coefficient[..., None])
