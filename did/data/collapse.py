"""Add up and average the rows in use by period and group of rows, such as their unit."""

from __future__ import annotations

import numpy as np

from did.data.arrangement import MAX_SPARSE_GRID
from did.data.panel import Panel
from did.errors import DidError
from did.numerics import Array
from did.numerics.matrices import ratio


class Collapse:
    """Turns row arrays into groups × all periods. ``group`` is a row array of codes."""

    def __init__(self, panel: Panel, group: Array) -> None:
        self.panel, self.shape = panel, (int(group.max()) + 1, len(panel.index.timeline))
        self.size = self.shape[0] * self.shape[1]
        if self.size > max(MAX_SPARSE_GRID, int(np.prod(panel.index.shape))):
            raise DidError(
                f"{self.shape[0]:,} groups × {self.shape[1]:,} periods are too many to collapse."
            )
        self.cell = panel.on_rows(group * self.shape[1] + panel.index.period)

    def _sums(self, on_rows: Array | None) -> Array:
        return np.bincount(self.cell, on_rows, self.size).reshape(self.shape)

    def total(self, values: Array | None = None) -> Array:
        """Return each cell's sum, or its number of rows."""
        values = self.panel.index.repeats if values is None else values
        return self._sums(None if values is None else self.panel.on_rows(values))

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """Return each cell's mean of the known values, NaN if it has none."""
        values = self.panel.on_rows(values).astype(float)
        weights = self.panel.index.repeats if weights is None else weights
        weights = np.ones(1) if weights is None else self.panel.on_rows(weights)
        counts = np.isfinite(values) & np.isfinite(weights) & (weights > 0)
        # Measured from one of the cell's values, a constant dose comes out exactly.
        anchor = np.full(self.size, np.nan)
        anchor[self.cell[counts]] = values[counts]
        offsets = np.where(counts, values - anchor[self.cell], 0)
        weights = np.where(counts, weights, 0)
        mean_offsets = ratio(self._sums(weights * offsets), self._sums(weights))
        return anchor.reshape(self.shape) + mean_offsets

    def doses(self, values: Array, weights: Array) -> Array:
        """Return the means, made equal where only rounding, and so the rows' order, parts them."""
        means = self.mean(values, weights)
        distinct, position = np.unique(means[np.isfinite(means)], return_inverse=True)
        if not len(distinct):
            return means
        rounding = 1e-13 * np.ptp(distinct) + 4 * np.spacing(np.abs(distinct).max())
        is_new = np.diff(distinct, prepend=-np.inf) > rounding
        means[np.isfinite(means)] = distinct[is_new][np.cumsum(is_new) - 1][position]
        return means

    def is_constant(self, values: Array) -> bool:
        """Say whether each cell's rows have one value."""
        cell_means = self.mean(values).ravel()[self.cell]
        return np.array_equal(cell_means, self.panel.on_rows(values), equal_nan=True)
