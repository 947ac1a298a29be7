"""Find the columns of a regression that add nothing to the ones before them."""

from __future__ import annotations

import numpy as np

from did.numerics import Array

# The share of a column's sum of squares that must be its own.
TOLERANCE = 1e-11


def independent_columns(gram: Array, sizes: Array | None = None) -> Array:
    """Mark, from left to right, the columns that the kept ones before them do not span.

    ``sizes`` are the columns' sums of squares before anything was partialled out of ``gram``.
    """
    floors = TOLERANCE * (np.diag(gram) if sizes is None else sizes)
    try:
        if np.all(np.diag(np.linalg.cholesky(gram)) ** 2 > floors):
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(gram)
    kept = np.zeros(len(gram), dtype=bool)
    for column in range(len(gram)):
        remainder = gram[column:, column] - factor[column:, :column] @ factor[column, :column]
        if remainder[0] > floors[column]:
            kept[column] = True
            factor[column:, column] = remainder / np.sqrt(remainder[0])
    return kept
