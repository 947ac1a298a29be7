"""Intervals from inverting a test, which exist only for the estimates that were tested."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.errors import DidError
from did.numerics import Array


@dataclass(frozen=True)
class Inversions:
    """``weights`` are parameters × tested estimates, each with its value, p-value and ``ends``."""

    weights: Array
    values: Array
    p_values: Array
    ends: Array
    alpha: float

    def columns(self, values: Array, gradient: Array, alpha: float) -> dict[str, Array]:
        """Serve the estimates that are a multiple of a tested one. The others get NaN."""
        if alpha != self.alpha:
            raise DidError(f"These intervals are for alpha={self.alpha:g}; fit again for another.")
        found = np.full((len(values), 3), np.nan)
        counts = self.weights.any(axis=1)  # the other parameters are cohorts' sizes and slopes
        for tested, weights in enumerate(self.weights[counts].T):
            multiple = weights @ gradient[counts] / (weights @ weights)
            is_it = np.isclose(np.outer(weights, multiple), gradient[counts], 1e-9, 0).all(axis=0)
            is_it &= (multiple != 0) & np.isclose(values, multiple * self.values[tested])
            found[is_it, 0] = self.p_values[tested]
            found[is_it, 1:] = np.sort(np.outer(multiple[is_it], self.ends[tested]), axis=1)
        return dict(zip(("p_value", "conf_low", "conf_high"), found.T, strict=True))
