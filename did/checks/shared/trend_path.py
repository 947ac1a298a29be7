"""An event study as a path: leads and effects, all measured against one base period.

Its expectation is β = τ + δ, where the effects τ are 0 up to the base period and δ is the
difference in trends. Only such a path lets the leads say something about δ after treatment.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.errors import DidError, counted
from did.numerics import Array


@dataclass(frozen=True)
class TrendPath:
    """Rows at ascending ``events``. The ``base`` period lies among them and has no row."""

    events: Array
    base: float
    values: Array
    covariance: Array

    @property
    def elapsed(self) -> Array:
        return self.events - self.base

    @property
    def n_leads(self) -> int:
        return int(np.count_nonzero(self.events < self.base))

    @property
    def knots(self) -> Array:
        """The rows' times and the base period's 0, in units of the shortest step."""
        times = np.insert(self.elapsed, self.n_leads, 0)
        return times / np.diff(times).min()

    @property
    def slopes(self) -> Array:
        """The matrix that turns the rows into the slope of each step from knot to knot."""
        levels = np.delete(np.eye(len(self.knots)), self.n_leads, axis=1)
        return np.diff(levels, axis=0) / np.diff(self.knots)[:, None]

    def spread(self, weights: Array) -> float:
        return float(np.sqrt(max(weights @ self.covariance @ weights, 0)))

    def require_full_rank(self, target: Array) -> None:
        """Refuse if the leads seem to predict one another, or the target, without error."""
        columns = np.column_stack([np.eye(len(target))[:, : self.n_leads], target])
        joint = columns.T @ self.covariance @ columns
        scale = np.sqrt(np.maximum(np.diag(joint), 0))
        if not scale.all() or np.linalg.eigvalsh(joint / np.outer(scale, scale))[0] < 1e-10:
            raise DidError(
                f"The covariance of {counted(self.n_leads, 'lead')} and the target is singular, "
                "as when clusters are few. Keep fewer leads: aggregate('event', window=(lo, hi))."
            )
