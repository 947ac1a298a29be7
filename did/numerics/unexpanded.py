"""Matrices that would be far too large to write out, kept as the steps that apply them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix
from did.numerics.matrices import dense
from did.progress import track

VALUES_AT_ONCE = 2**22
_DENSE_SHARE = 0.2  # of entries that are not zero, past which a dense product is the faster


@dataclass(frozen=True)
class LessProduct:
    """The matrix ``whole − left′ right``, of three sparse ones."""

    whole: Matrix
    left: Matrix
    right: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.whole.shape[1]

    def __matmul__(self, columns: Array) -> Array:
        product = dense(self.whole @ columns)
        if self.left.shape[0]:
            product -= self.left.T @ dense(self.right @ columns)
        return product

    def with_rows(self, rows: Array) -> LessProduct:
        left = sparse.hstack([self.left, sparse.csr_array((self.left.shape[0], len(rows)))], "csr")
        return LessProduct(
            sparse.vstack([self.whole, sparse.csr_array(rows)], "csr"), left, self.right
        )

    def times(self, matrix: Matrix) -> LessProduct | Matrix:
        whole = self.whole @ matrix
        return LessProduct(whole, self.left, self.right @ matrix) if self.left.shape[0] else whole


@dataclass(frozen=True)
class Side:
    """Some sparse columns A as one side of A′ G B, for a symmetric ``LessProduct`` G."""

    columns: Matrix
    by_whole: Matrix
    by_factor: Matrix | None

    @classmethod
    def of(cls, gram: LessProduct, columns: Matrix) -> Side:
        by_factor = gram.right @ columns if gram.right.shape[0] else None
        if by_factor is not None and by_factor.nnz > _DENSE_SHARE * np.prod(by_factor.shape):
            by_factor = dense(by_factor)
        return cls(columns, gram.whole @ columns, by_factor)

    def cross(self, other: Side) -> Matrix:
        whole = self.columns.T @ other.by_whole
        if self.by_factor is None:
            return whole
        return whole - sparse.csr_array(self.by_factor.T @ other.by_factor)


@dataclass(frozen=True)
class RunningSums:
    """Adds up the rows, read as blocks × ``steps`` × ``width``, along the steps."""

    blocks: int
    steps: int
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return (self.blocks * self.steps * self.width,) * 2

    def __matmul__(self, columns: Array) -> Array:
        sums = columns.reshape(self.blocks, self.steps, -1).copy()
        for step in range(1, self.steps):
            sums[:, step] += sums[:, step - 1]
        return sums.reshape(columns.shape)


def chain_product(chain: list[Any]) -> Array:
    """Multiply sparse neighbours, the cheapest first, and the rest a few columns at a time."""
    while costs := {
        at: _cost(*pair)
        for at, pair in enumerate(pairwise(chain))
        if all(map(sparse.issparse, pair))
    }:
        at = min(costs, key=costs.__getitem__)
        chain = [*chain[:at], chain[at] @ chain[at + 1], *chain[at + 2 :]]
    *chain, last = chain
    if not chain:
        return dense(last)
    last = sparse.csc_array(last)
    width = max(VALUES_AT_ONCE // max(matrix.shape[1] for matrix in chain), 1)
    total = np.empty((chain[0].shape[0], last.shape[1]))
    for start in track(range(0, last.shape[1], width), "Standard errors"):
        product = last[:, start : start + width].toarray(order="C")
        for matrix in reversed(chain):
            product = matrix @ product
        total[:, start : start + width] = product
    return total


def _cost(left: Matrix, right: Matrix) -> float:
    """Count the multiplications in a sparse product."""
    in_columns = np.bincount(left.tocsr().indices, minlength=left.shape[1])
    return float(in_columns @ np.diff(right.tocsr().indptr))
