"""Weighted least squares with fixed effects, without a dummy for any row.

Unit effects and trends are projected out of each unit's rows. Every other categorical regressor
is a function of the row's slot, so it is a small sparse matrix of slots × levels, and one pass
over the data (``Within``) serves any number of regressions on the same rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from did.numerics import Array, Matrix, across
from did.numerics.collinearity import independent_columns
from did.numerics.layout import Part, Rows
from did.numerics.matrices import assemble, dense, placed, ratio
from did.numerics.semidefinite import Direct, Iterative, solver
from did.numerics.unexpanded import LessProduct, Side
from did.progress import track

_ROUNDING = 1e-14  # of a sum of squares, below which what is left of a column is nothing
_UNIDENTIFIED = 1e-6


@dataclass(frozen=True)
class UnitBasis:
    """Each unit's constant and trend, orthonormal under the weights of the fit."""

    part: Part
    weights: Array
    functions: tuple[Array, ...] = ()

    def remove(self, values: Array) -> Array:
        """Subtract each unit's own fit, from all its rows, fitted or not."""
        for function in self.functions:
            values = values - function * self.part.layout.unit_dot(self.weights * function, values)
        return values

    def extended(self, values: Array) -> UnitBasis:
        """Add a function: what the others leave of the values, scaled to length 1."""
        dot = self.part.layout.unit_dot
        remainder = self.remove(values)
        size = dot(self.weights * remainder, remainder)
        size = size * (size > _ROUNDING**1.5 * dot(self.weights * values, values))
        function = ratio(remainder, np.sqrt(size))
        return UnitBasis(self.part, self.weights, (*self.functions, function))


def slot_gram(bases: Sequence[UnitBasis], weights: Sequence[Array], n_slots: int) -> LessProduct:
    """Return Σ weights × (slot dummies less their unit fit) × slot dummies′.

    Where units share few slots, their fits are kept unit by unit, which is then far smaller.
    """
    entries: list[tuple[Array, Array, Array]] = []
    lefts, rights = ([sparse.csr_array((0, n_slots))] for _ in range(2))
    is_symmetric = all(basis.weights is w for basis, w in zip(bases, weights, strict=True))
    for basis, of_rows in zip(bases, weights, strict=True):
        layout, slots = basis.part.layout, basis.part.slots
        entries.append((slots, slots, layout.by_slot(of_rows)))
        for function in basis.functions:
            left, right = basis.weights * function, of_rows * function
            if isinstance(layout, Rows) and layout.is_scattered and not across.is_partitioned():
                lefts.append(layout.by_unit_and_slot(left))
                rights.append(lefts[-1] if is_symmetric else layout.by_unit_and_slot(right))
            else:
                entries.append(placed(-layout.cross(left, right), slots, slots))
    whole, by_unit = across.total(assemble(entries, (n_slots, n_slots))), _stacked(lefts)
    return LessProduct(whole, by_unit, by_unit if is_symmetric else _stacked(rights))


def _stacked(blocks: list[Matrix]) -> Matrix:
    return blocks[-1] if len(blocks) < 3 else sparse.vstack(blocks, format="csr")


@dataclass(frozen=True)
class Solution:
    """A regression on fixed effects and *regressors*: the covariates, then any slot regressors.

    ``partial`` holds the regressors' own coefficients on the effects, and ``bread`` the inverse of
    their cross-products net of the effects, 0 for those left out as collinear.
    """

    effects: Matrix
    slot_regressors: Matrix
    solver: Direct | Iterative
    levels: Array
    coefficients: Array
    partial: Array
    bread: Array
    kept: Array
    identified: Array
    # A random combination of the directions that the fitted rows leave undetermined.
    free_levels: Array
    free_coefficients: Array

    @property
    def n_covariates(self) -> int:
        return len(self.coefficients) - int(self.slot_regressors.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return (self.effects.shape[0] + self.n_covariates,) * 2

    def by_slot(self, levels: Array, coefficients: Array) -> Array:
        from_regressors = self.slot_regressors @ coefficients[self.n_covariates :]
        return np.asarray(self.effects @ levels + from_regressors)

    def coefficient_loading(self, weights: Array) -> Array:
        """Return how slot and covariate scores move some combinations of the coefficients."""
        coefficients = self.bread @ weights
        by_slot = self.by_slot(-self.partial @ coefficients, coefficients)
        return np.vstack([by_slot, coefficients[: self.n_covariates]])

    def loading_of_slot_regressors(self, scale: float = 1.0) -> CoefficientLoading:
        return CoefficientLoading(self, slice(self.n_covariates, None), scale)

    def __matmul__(self, totals: Array) -> Array:
        """The same for combinations of fitted values, given by their slot and covariate totals."""
        slots, covariates = np.split(totals, [self.effects.shape[0]])
        on_effects = self.effects.T @ slots
        on_regressors = np.vstack([covariates, self.slot_regressors.T @ slots])
        loading = self.coefficient_loading(on_regressors - self.partial.T @ on_effects)
        loading[: len(slots)] += self.effects @ (self.solver @ on_effects)
        return loading


@dataclass(frozen=True)
class CoefficientLoading:
    """``Solution.coefficient_loading`` as a matrix of scores × the ``chosen`` coefficients."""

    solution: Solution
    chosen: slice
    scale: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.solution.shape[0], len(self.solution.coefficients[self.chosen])

    def __matmul__(self, weights: Array) -> Array:
        padded = np.zeros((len(self.solution.coefficients), weights.shape[1]))
        padded[self.chosen] = self.scale * weights
        return self.solution.coefficient_loading(padded)


class _Effects(NamedTuple):
    side: Side
    gram: Matrix
    solver: Direct | Iterative


class _Levels(NamedTuple):
    """The effects' levels in regressions on them alone, and a direction that they leave free."""

    regressors: Array
    outcome: Array
    free: Array


class Within:
    """The outcome and covariates net of unit effects, and their cross-products on fitted slots.

    ``unit_terms`` are the functions of the slot that each unit has its own coefficient on.
    """

    def __init__(self, parts: Sequence[Part], fitted: Array, unit_terms: Sequence[Array]) -> None:
        n_slots = len(fitted)
        n_covariates = across.largest(len(parts[0].covariates) if parts else 0)
        self.unit_terms = unit_terms
        self.bases: list[UnitBasis] = []
        self.columns: list[list[Array]] = []  # per part: the covariates, then the outcome
        self.slot_weights = np.zeros(n_slots)
        self.slot_sums = np.zeros((n_slots, n_covariates + 1))
        self._gram = np.zeros((n_covariates, n_covariates + 1))
        self._raw_sizes = np.zeros(n_covariates)
        for part in track(parts, "Fixed effects"):
            basis = UnitBasis(part, part.weights * _compact(part, fitted))
            for term in unit_terms:
                basis = basis.extended(_compact(part, term))
            self._add(basis)
        self.slot_gram = slot_gram(self.bases, [basis.weights for basis in self.bases], n_slots)
        self._solved: _Effects | None = None
        sums = self.slot_weights, self.slot_sums, self._gram, self._raw_sizes
        self.slot_weights, self.slot_sums, self._gram, self._raw_sizes = across.total(sums)

    @property
    def is_two_way(self) -> bool:
        """Say whether its predictions are only a term by unit and one by slot."""
        return not len(self._raw_sizes) and len(self.unit_terms) <= 1

    def _add(self, basis: UnitBasis) -> None:
        part, weights, layout = basis.part, basis.weights, basis.part.layout
        columns = [basis.remove(values) for values in (*part.covariates, part.outcome)]
        self.bases.append(basis)
        self.columns.append(columns)
        self.slot_weights[part.slots] += layout.by_slot(weights)
        for position, column in enumerate(columns):
            self.slot_sums[part.slots, position] += layout.slot_dot(weights, column)
        if part.covariates:
            root = np.sqrt(weights)
            stacked = np.array([np.broadcast_to(root * c, layout.shape).ravel() for c in columns])
            self._gram += (stacked @ stacked.T)[:-1]
            self._raw_sizes += [layout.slot_dot(weights, raw**2).sum() for raw in part.covariates]

    def solve(self, effects: Matrix, slot_regressors: Matrix) -> Solution:
        """Regress the outcome on the effects, the covariates and the slot regressors."""
        regressors = Side.of(self.slot_gram, slot_regressors)
        inverse, cross, on_effects = self._regress_on_effects(effects, regressors)
        gram, target, sizes = self._normal_equations(regressors)
        # Frisch, Waugh and Lovell: partial the effects out of both sides.
        gram -= cross.T @ on_effects.regressors
        kept, bread, free = invert(gram, sizes)
        coefficients = bread @ (target - cross.T @ on_effects.outcome)
        identified = kept & (np.abs(free) * np.sqrt(sizes) < _UNIDENTIFIED)
        free *= np.sqrt(self.slot_weights.sum())
        return Solution(
            effects=effects,
            slot_regressors=slot_regressors,
            solver=inverse,
            levels=on_effects.outcome - on_effects.regressors @ coefficients,
            coefficients=coefficients,
            partial=on_effects.regressors,
            bread=bread,
            kept=kept,
            identified=identified,
            free_levels=on_effects.free - on_effects.regressors @ free,
            free_coefficients=free,
        )

    def _regress_on_effects(
        self, effects: Matrix, regressors: Side
    ) -> tuple[Direct | Iterative, Array, _Levels]:
        """Return the effects' solver, their cross-products with the regressors, and the levels."""
        # The regressions on one set of rows mostly share their effects.
        if self._solved is None or self._solved.side.columns is not effects:
            side = Side.of(self.slot_gram, effects)
            gram, sizes = side.cross(side), (effects * effects).T @ self.slot_weights
            self._solved = _Effects(side, gram, solver(gram, sizes))
        side, effects_gram, inverse = self._solved
        with_covariates, with_outcome = _covariates_and_outcome(effects.T @ self.slot_sums)
        cross = np.hstack([with_covariates, dense(side.cross(regressors))])
        # What a solve does not give back of a random vector is undetermined.
        probe = np.random.default_rng(0).uniform(1, 2, effects.shape[1])
        solved = inverse @ np.column_stack([cross, with_outcome, effects_gram @ probe])
        of_regressors, of_others = np.hsplit(solved, [cross.shape[1]])
        of_outcome, of_probe = of_others.T
        levels = _Levels(regressors=of_regressors, outcome=of_outcome, free=probe - of_probe)
        return inverse, cross, levels

    def _normal_equations(self, regressors: Side) -> tuple[Array, Array, Array]:
        """Return X′X and X′y net of unit effects, and the sizes by which collinearity is judged."""
        slot_regressors = regressors.columns
        among_covariates, covariate_target = _covariates_and_outcome(self._gram)
        between, slot_target = _covariates_and_outcome(slot_regressors.T @ self.slot_sums)
        among_slots = dense(regressors.cross(regressors))
        gram = np.block([[among_covariates, between.T], [between, among_slots]])
        covariate_sizes = np.maximum(np.diag(among_covariates), _ROUNDING * self._raw_sizes)
        slot_sizes = (slot_regressors * slot_regressors).T @ self.slot_weights
        target = np.concatenate([covariate_target, slot_target])
        return gram, target, np.concatenate([covariate_sizes, slot_sizes])

    def _predicted(self, number: int, by_slot: Array, coefficients: Array) -> Array:
        basis = self.bases[number]
        total = basis.remove(basis.part.spread(by_slot))
        for column, coefficient in zip(self.columns[number][:-1], coefficients, strict=False):
            if coefficient:
                total = total + coefficient * column
        return total

    def residuals(self, solution: Solution) -> list[Array]:
        """Return each part's outcome less its prediction, on rows outside the fit too."""
        return list(self.residuals_in_turn(solution))

    def residuals_in_turn(self, solution: Solution) -> Iterator[Array]:
        """The same, for a reader that is done with each while it is in the processor's cache."""
        by_slot = solution.by_slot(solution.levels, solution.coefficients)
        for number, columns in enumerate(self.columns):
            yield columns[-1] - self._predicted(number, by_slot, solution.coefficients)

    def unpredictable(self, solution: Solution) -> list[Array]:
        """Mark the rows whose prediction differs between equally good solutions."""
        by_slot = solution.by_slot(solution.free_levels, solution.free_coefficients)
        for power, term in enumerate(self.unit_terms):  # a unit may lack the rows for its terms
            by_slot = by_slot + term * np.pi**power
        return [
            (np.abs(self._predicted(number, by_slot, solution.free_coefficients)) > _UNIDENTIFIED)
            & (basis.part.weights > 0)
            for number, basis in enumerate(self.bases)
        ]


def _covariates_and_outcome(sums: Array) -> tuple[Array, Array]:
    return sums[:, :-1], sums[:, -1]


def _compact(part: Part, by_slot: Array) -> Array:
    return part.layout.compact(part.spread(by_slot))


def invert(gram: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Return the columns to keep, their inverse, and a random direction that is left free."""
    kept = independent_columns(gram, sizes)
    scale = ratio(1.0, np.sqrt(sizes), otherwise=1.0)
    block, outer = np.ix_(kept, kept), np.outer(scale[kept], scale[kept])
    bread = np.zeros_like(gram)
    bread[block] = np.linalg.inv(gram[block] * outer) * outer
    free = np.random.default_rng(1).uniform(1, 2, len(gram)) * scale * ~kept
    return kept, bread, free - bread @ (gram @ free)
