"""Small helpers for dense and sparse matrices."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def ratio(numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide, giving ``otherwise`` where the denominator is zero."""
    out = np.full(np.broadcast(numerator, denominator).shape, float(otherwise))
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def indicator(codes: Array, size: int, values: Array | None = None) -> Matrix:
    """Return the sparse matrix with ``values[i]`` at (i, codes[i]); code -1 is an empty row."""
    if codes.min(initial=0) >= 0:
        data, starts = (
            np.ones(len(codes)) if values is None else values.copy(),
            np.arange(len(codes) + 1),
        )
        return sparse.csr_array((data, codes.copy(), starts), shape=(len(codes), size))
    present = codes >= 0
    data = np.ones(np.count_nonzero(present)) if values is None else values[present]
    starts = np.concatenate([[0], np.cumsum(present)])
    return sparse.csr_array((data, codes[present], starts), shape=(len(codes), size))


def assemble(entries: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Matrix:
    """Add up (rows, columns, values) triples, each broadcast to one shape."""
    triples = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
    if not triples:
        return sparse.csr_array(shape)
    index = np.int32 if max(shape) < 2**31 else np.int64
    rows, columns, values = (
        np.concatenate(parts, dtype=kind, casting="unsafe")
        for parts, kind in zip(zip(*triples, strict=True), (index, index, float), strict=True)
    )
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def placed(block: Matrix, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Return the triple that puts a block at the given rows and columns of a larger matrix."""
    if sparse.issparse(block):
        block = block.tocoo()
        return rows[block.row], columns[block.col], block.data
    return rows[:, None], columns[None, :], block


def weighted_gram(x: Array, weights: Array) -> Array:
    """Return Σ w x x′ over the columns of ``x``, whose first row is 1."""
    if len(x) > 8 or len(weights) < 2000:
        return np.asarray(np.dot(x * weights, x.T))
    # For a few long rows, one product with a vector per row takes half as long.
    gram = np.empty((len(x), len(x)))
    for row in range(len(x)):
        weighted = x[row] * weights if row else weights
        gram[row, row:] = gram[row:, row] = np.dot(x[row:], weighted)
    return gram


def shifted(values: Array, periods: int, fill: float = np.nan) -> Array:
    """In units × periods, take each value from some periods earlier, or later if negative."""
    moved = np.roll(values, periods, axis=1)
    moved[:, slice(periods) if periods >= 0 else slice(periods, None)] = fill
    return moved
