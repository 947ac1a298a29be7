"""The indicator 1{X ≤ u}, on which tests against every alternative are built."""

from __future__ import annotations

import numpy as np

from did.numerics import Array

_MARKS_AT_ONCE = 2**20


def below(x: Array, corners: Array) -> Array:
    """Mark corners × units, for ``x`` of variables × units and ``corners`` × variables."""
    inside = np.ones((len(corners), x.shape[1]), dtype=bool)
    for values, limits in zip(x, corners.T, strict=True):
        inside &= values <= limits[:, None]
    return inside


def sums_below(x: Array, corners: Array, values: Array) -> Array:
    """Add up units × anything as corners × anything, in the precision of the values."""
    if len(x) == 1:
        order = np.argsort(x[0])
        running = np.zeros((len(order) + 1, values.shape[1]))
        np.cumsum(values[order], axis=0, dtype=float, out=running[1:])
        return running[x[0, order].searchsorted(corners[:, 0], side="right")]
    sums, step = np.empty((len(corners), values.shape[1])), _MARKS_AT_ONCE // (x.shape[1] + 1) + 1
    for start in range(0, len(corners), step):
        block = corners[start : start + step]
        inside = x[0] <= block[:, 0].max()
        sums[start : start + step] = (
            below(x[:, inside], block).astype(values.dtype) @ values[inside]
        )
    return sums
