"""Solve consistent systems whose matrix is positive semi-definite, as fixed effects' are.

``solver @ right`` is one of the solutions. Anything that is identified is the same for all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from did.errors import DidError
from did.numerics import Array, Matrix
from did.numerics.matrices import dense, ratio
from did.numerics.threads import n_cores, on_all_cores

MAX_DIRECT = 1500
_PIVOT = 1e-10
_RESIDUAL = 1e-13
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class Direct:
    """A generalised inverse, as ``root @ root.T``."""

    root: Array

    @property
    def rank(self) -> int | None:
        return int(self.root.shape[1])

    def __matmul__(self, right: Array) -> Array:
        return np.asarray(self.root @ (self.root.T @ right))


@dataclass(frozen=True)
class Iterative:
    """Conjugate gradients on all right-hand sides at once. ``matrix`` is already scaled."""

    scale: Array
    matrix: Matrix
    rank = None

    def __matmul__(self, right: Array) -> Array:
        shares = np.array_split(right, max(min(n_cores(), right.shape[1]), 1), axis=1)
        return np.hstack(on_all_cores(self._solve, shares))

    def _solve(self, right: Array) -> Array:
        residual = self.scale[:, None] * right
        solution, direction = np.zeros(right.shape), residual.copy()
        size = _dots(residual, residual)
        goal = _RESIDUAL**2 * size
        for _ in range(_MAX_ITERATIONS):
            active = size > goal
            if not active.any():
                return np.asarray(self.scale[:, None] * solution)
            image = self.matrix @ direction
            curvature = _dots(direction, image)
            # A flat direction is rounding error that has reached the null space.
            flat = curvature <= _PIVOT**1.3 * _dots(direction, direction)
            goal[flat] = np.inf
            step = ratio(size, curvature) * (active & ~flat)
            solution += step * direction
            residual -= step * image
            size, previous = _dots(residual, residual), size
            direction = residual + ratio(size, previous) * direction
        raise DidError("The fixed effects are too weakly connected to be estimated. Use fewer.")


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", left, right))


def solver(matrix: Matrix, sizes: Array) -> Direct | Iterative:
    """``sizes`` are the columns' sums of squares before anything was partialled out."""
    scale = ratio(1.0, np.sqrt(sizes)) * (matrix.diagonal() > _PIVOT * sizes)
    if len(sizes) > MAX_DIRECT:
        return Iterative(scale, sparse.csr_array(matrix * scale[:, None] * scale))
    eigenvalues, vectors = np.linalg.eigh(dense(matrix) * np.outer(scale, scale))
    kept = eigenvalues > _PIVOT
    return Direct(scale[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept]))
