"""Sums from which each cluster's part can be taken, a few clusters at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from did.numerics import Array, Matrix
from did.numerics.matrices import dense, indicator

_VALUES_AT_ONCE = 2**21


class ByCluster:
    """The product of deletions × inputs and inputs × sums. The last deletion has no inputs."""

    def __init__(self, inputs: Matrix, reading: Matrix | None = None) -> None:
        self._inputs, self._reading = inputs, reading
        total = inputs.sum(axis=0)
        self.total = np.asarray(total if reading is None else total @ reading)

    def without(self, deletions: slice) -> Array:
        parts = self._inputs[deletions]
        if self._reading is not None:
            parts = parts @ self._reading
        return np.asarray(self.total - dense(parts))


def batches(n_clusters: int, width: int) -> Iterator[slice]:
    """Go through the clusters, and last the deletion of nothing, with ``width`` values each."""
    step = _VALUES_AT_ONCE // max(width, 1) + 1
    for start in range(0, n_clusters + 1, step):
        yield slice(start, min(start + step, n_clusters + 1))


def totals(values: Array, codes: Array, size: int) -> Array:
    """Add up the second axis by its codes. Code -1 is left out."""
    moved = np.moveaxis(values, 1, 0)
    added = indicator(codes, size).T @ moved.reshape(len(codes), -1)
    return np.moveaxis(added.reshape(size, *moved.shape[1:]), 0, 1)
