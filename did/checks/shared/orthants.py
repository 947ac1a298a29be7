"""The indicator 1{X ≤ u}, on which tests against every alternative are built."""

from __future__ import annotations

import numpy as np

from did.numerics import Array


def below(x: Array, corners: Array) -> Array:
    """Mark corners × units, for ``x`` of variables × units and ``corners`` × variables."""
    inside = np.ones((len(corners), x.shape[1]), dtype=bool)
    for values, limits in zip(x, corners.T, strict=True):
        inside &= values <= limits[:, None]
    return inside
