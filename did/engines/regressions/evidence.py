"""What a fixed-effects regression can tell a variance: its scores, its bread, or its basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from did.engines.base import Method
from did.engines.linear import LinearModel, covariate_scores
from did.errors import DidError
from did.inference.influence import (
    COLUMNS_AT_ONCE,
    FactoredInfluence,
    Influence,
    KnownCovariance,
    Link,
)
from did.inference.variances.hc2 import MAX_ENTRIES, RowBasis
from did.numerics import Array, across
from did.numerics.blocks import Blocks
from did.numerics.fixed_effects import CoefficientLoading, Solution, Within
from did.numerics.matrices import indicator
from did.numerics.semidefinite import MAX_DIRECT, Direct
from did.progress import track


@dataclass(frozen=True, kw_only=True)
class RegressionEvidence:
    """The parameters are the coefficients. ``factor`` is the small-sample factor.

    The covariates' coefficients come first, and the first ``n_controls`` are of no interest.
    """

    method: Method
    model: LinearModel
    within: Within
    solution: Solution
    n_rows: int
    n_clusters: int
    n_controls: int
    factor: float
    df: float

    @property
    def test_df(self) -> float:
        return self.df

    @property
    def n_parameters(self) -> int:
        return len(self.solution.coefficients)

    def influences(self) -> list[Influence]:
        ways = range(len(self.model.panel.clusters))
        return compacted([self._sandwich(way) for way in ways], self.n_parameters)

    def _sandwich(self, way: int) -> FactoredInfluence:
        pieces = self.model.pieces
        features = Blocks(slots=pieces.n_slots, covariates=self.solution.n_covariates)
        scores = self.method.collector(self.model.panel, features.size, way)
        in_turn = self.within.residuals_in_turn(self.solution)
        for k, part in enumerate(track(pieces.parts, "Standard errors")):
            residuals = next(in_turn)
            summed = covariate_scores(self.within, k, part.weights, residuals)
            residuals *= part.weights
            scores.add_part(part, [residuals], summed, way, self.within.is_two_way)
        loading = CoefficientLoading(self.solution, chosen=slice(None), scale=np.sqrt(self.factor))
        return scores.influence(Link(0, 0, (loading,)))

    def bread(self) -> Array:
        return self.solution.bread

    def sum_of_squares(self) -> float:
        pairs = zip(self.model.pieces.parts, self.within.residuals(self.solution), strict=True)
        squares = sum(part.layout.slot_dot(part.weights, e**2).sum() for part, e in pairs)
        return float(across.total(squares))

    def row_basis(self) -> RowBasis:
        kept, panel, pieces = self.solution.kept, self.model.panel, self.model.pieces
        root = np.zeros((len(kept), int(kept.sum())))
        root[kept] = np.linalg.cholesky(self.solution.bread[np.ix_(kept, kept)])
        scale = np.sqrt(self._flat([part.weights for part in pieces.parts]))
        way = panel.clusters[0]
        codes = way.codes_on(panel.index)
        return RowBasis(
            basis=self._orthonormal_basis(root, scale),
            residuals=scale * self._flat(self.within.residuals(self.solution)),
            cluster=self._flat(pieces.gather(codes)),
            n_clusters=way.size,
            coordinates=root.T,
        )

    def _orthonormal_basis(self, root: Array, scale: Array) -> Array:
        """Return rows × (the effects, then the regressors net of them); root root′ is the bread."""
        within, solution, solver = self.within, self.solution, self.solution.solver
        parts = self.model.pieces.parts
        columns = Blocks(effects=solver.rank or 0, regressors=root.shape[1])
        if not isinstance(solver, Direct) or len(scale) * columns.size > MAX_ENTRIES:
            raise DidError(
                f"vcov={self.method.variance.name!r} takes up to {MAX_DIRECT:,} fixed effects "
                f"besides the units', and {MAX_ENTRIES:,} rows × coefficients. Average the rows "
                "by cluster and period, bin the event times, or use vcov='cluster'."
            )
        on_regressors = solution.by_slot(-solution.partial @ root, root)
        by_slot = np.hstack([solution.effects @ solver.root, on_regressors])
        basis = by_slot[self._flat([part.spread(np.arange(len(by_slot))) for part in parts])]
        for j in range(solution.n_covariates):
            covariate = self._flat([part_columns[j] for part_columns in within.columns])
            basis[:, columns["regressors"]] += np.outer(covariate, root[j])
        basis *= scale[:, None]
        unit = self._flat([part.units for part in parts])
        for j in range(len(within.unit_terms)):
            function = scale * self._flat([units.functions[j] for units in within.bases])
            by_unit = indicator(unit, int(unit.max()) + 1, function)
            basis -= by_unit @ (by_unit.T @ basis)
        return np.asarray(basis)

    def _flat(self, values: Sequence[Array]) -> Array:
        """Line up the used rows of all parts."""
        rows = []
        for part, part_values in zip(self.model.pieces.parts, values, strict=True):
            used = np.broadcast_to(part.weights > 0, part.layout.shape)
            rows.append(np.broadcast_to(part_values, used.shape)[used])
        return np.concatenate(rows)


def compacted(sandwiches: list[FactoredInfluence], n_parameters: int) -> list[Influence]:
    """Let go of the scores where nothing needs them again and their covariance is smaller."""
    sandwich, *other_ways = sandwiches
    has_cluster_sums = sandwich.scores.cluster_sums is not None
    if other_ways or has_cluster_sums or n_parameters > COLUMNS_AT_ONCE or across.is_partitioned():
        return list(sandwiches)
    identity = sparse.eye_array(n_parameters, format="csc")
    levels = sandwich.scores.levels
    if levels is not None:
        loaded = sandwich.loading @ identity
        levels = tuple(block.through(loaded) for block in levels)
    return [KnownCovariance(sandwich.covariance(identity), sandwich.draws(identity), levels)]
