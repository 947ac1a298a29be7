"""Both stages on plain arrays, for first stages with no unit effect and for any second stage.

With Z the first stage's design and Z₀ its untreated rows, an estimate a′Ỹ of the residualised
outcome also moves with the untreated rows' errors, by the weights v = −W Z₀ (Z₀′WZ₀)⁻¹ Z′a.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix
from did.numerics.least_squares import least_squares
from did.numerics.matrices import dense, indicator, ratio
from did.numerics.semidefinite import Direct, Iterative, solver


@dataclass(frozen=True)
class PlainStages:
    design: Matrix
    weights: Array
    is_untreated: Array
    inverse: Direct | Iterative
    residuals: Array

    @classmethod
    def of(
        cls,
        outcome: Array,
        effects: Sequence[Array],
        covariates: Sequence[Array],
        weights: Array,
        is_untreated: Array,
    ) -> PlainStages:
        columns = np.column_stack([np.ones(len(outcome)), *(x - x.mean() for x in covariates)])
        dummies = [indicator(codes, codes.max() + 1) for codes in effects]
        design = sparse.hstack([*dummies, sparse.csr_array(columns)], "csr")
        fitted = sparse.csr_array(design.T * (weights * is_untreated))
        gram = sparse.csr_array(fitted @ design)
        inverse, centred = solver(gram, gram.diagonal()), outcome - outcome.mean()
        residuals = centred - design @ (inverse @ (fitted @ centred)[:, None])[:, 0]
        return cls(design, weights, is_untreated, inverse, residuals)

    @property
    def is_imputed(self) -> Array:
        """Mark the rows whose prediction the untreated rows determine."""
        scale = ratio(1.0, np.asarray(abs(self.design).max(axis=0).todense()).ravel())
        probe = self.design @ (scale * np.random.default_rng(0).normal(size=len(scale)))
        sums = self.design.T @ (self.weights * self.is_untreated * probe)
        return np.asarray(np.abs(probe - self.design @ (self.inverse @ sums[:, None])[:, 0]) < 1e-5)

    def influence(self, loadings: Array, errors: Array, clusters: Array) -> Array:
        """Return clusters × estimates. ``loadings`` is rows × estimates, and ``errors`` the same,
        or one column, for what is left of the residualised outcome in the second stage.
        """
        by_cluster = indicator(clusters, clusters.max() + 1).T
        scores = by_cluster * (self.weights * self.is_untreated * self.residuals) @ self.design
        first_stage = scores @ (self.inverse @ dense(self.design.T @ loadings))
        return np.asarray(by_cluster @ (loadings * errors) - first_stage)

    def second_stage(self, regressors: Array, clusters: Array) -> tuple[Array, Array]:
        """Gardner's coefficients, NaN if collinear, and the clusters' influence on them."""
        fit = least_squares(regressors, self.residuals, self.weights)
        kept = regressors[:, fit.kept]
        errors = self.residuals - kept @ fit.coefficients
        loadings = np.zeros(regressors.shape)
        loadings[:, fit.kept] = kept * self.weights[:, None] @ fit.bread
        values = np.where(fit.kept, self.residuals @ loadings, np.nan)
        return values, self.influence(loadings, errors[:, None], clusters)

    def means(self, marks: Array, cell: Array, clusters: Array) -> tuple[Array, Array]:
        """Borusyak, Jaravel and Spiess's mean effects on the marked rows × estimates. Their errors
        take each row's effect net of the mean of its ``cell``.
        """
        loadings = marks * self.weights[:, None]
        loadings = ratio(loadings, loadings.sum(axis=0))
        cells = indicator(cell, cell.max() + 1)
        centres = ratio(cells.T @ (loadings**2 * self.residuals[:, None]), cells.T @ loadings**2)
        errors = self.residuals[:, None] - centres[cell]
        return self.residuals @ loadings, self.influence(loadings, errors, clusters)
