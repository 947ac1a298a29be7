"""Weighted least squares on dense columns: β = (X′WX)⁻¹ X′Wy.

It is for regressions whose design fits in memory. Fixed effects are partialled out beforehand.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.numerics import Array
from did.numerics.collinearity import independent_columns
from did.numerics.matrices import indicator


@dataclass(frozen=True, kw_only=True)
class LeastSquares:
    """A fit on the columns that ``kept`` marks; the others are collinear with earlier ones.

    ``design`` and ``residuals`` are multiplied by √w, so the unweighted formulas apply to them.
    ``bread`` is (X′WX)⁻¹.
    """

    kept: Array
    design: Array
    bread: Array
    coefficients: Array
    residuals: Array

    @property
    def sum_of_squares(self) -> float:
        """Σ w e²."""
        return float(self.residuals @ self.residuals)

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the hat matrix."""
        basis = np.linalg.qr(self.design)[0]
        return np.asarray(np.sum(basis**2, axis=1))

    def influence(self, clusters: Array | None = None) -> Array:
        """Return (X′WX)⁻¹ Σ w x e for each row, or for each cluster of the codes 0, 1, ...

        Its cross-product is the sandwich covariance, before any small-sample factor.
        """
        if clusters is None:
            scores = self.design * self.residuals[:, None]
        else:
            scores = indicator(clusters, int(clusters.max()) + 1, self.residuals).T @ self.design
        return np.asarray(scores @ self.bread)


def least_squares(
    x: Array, y: Array, weights: Array | None = None, sizes: Array | None = None
) -> LeastSquares:
    """Regress ``y`` on the columns of ``x``. No constant is added.

    ``sizes`` are the columns' weighted sums of squares before anything was partialled out of them,
    by which a column that is only rounding error is known.
    """
    if weights is not None:
        root = np.sqrt(weights)
        x, y = x * root[:, None], y * root
    gram = x.T @ x
    kept = independent_columns(gram, sizes)
    design = x if kept.all() else x[:, kept]
    bread = _inverse(gram[np.ix_(kept, kept)])
    coefficients = bread @ (design.T @ y)
    # One step of refinement wins back the digits that the normal equations lose.
    coefficients += bread @ (design.T @ (y - design @ coefficients))
    return LeastSquares(
        kept=kept,
        design=design,
        bread=bread,
        coefficients=coefficients,
        residuals=y - design @ coefficients,
    )


def _inverse(gram: Array) -> Array:
    """Invert at a unit diagonal, so that the columns' scales cost no accuracy."""
    lengths = np.sqrt(np.diag(gram))
    scale = np.outer(lengths, lengths)
    return np.asarray(np.linalg.inv(gram / scale) / scale)
