"""Least squares on any regressors, with every coefficient, as Stata's regression commands give it.

y = X′β + c + absorbed effects, where the effects have mean zero, so c = ȳ − X̄′β. Unlike the other
regressions it needs no unit, period or treatment, and holds the regressors as dense columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from did.errors import DidError, Note
from did.inference.estimates import Estimates, Sampling
from did.inference.influence import Influence, KnownCovariance
from did.inference.regression import clustered_factor
from did.inference.resolution import Precision
from did.inference.variances.hc2 import MAX_ENTRIES, Hc2, RowBasis
from did.inference.variances.two_way import two_way_covariance
from did.numerics import Array, Matrix
from did.numerics.codes import crossed, is_nested
from did.numerics.least_squares import LeastSquares, least_squares
from did.numerics.matrices import indicator
from did.numerics.semidefinite import MAX_DIRECT, Direct, solver

MAX_VALUES = 100_000_000  # rows × regressors
_ROUNDING = 1e-14

Vcov = Literal["iid", "robust", "hc2", "hc3"]


class Absorbed(NamedTuple):
    """A constant, or a coefficient on ``slope``, for each of the codes 0, 1, ..."""

    codes: Array
    slope: Array | None = None


@dataclass(frozen=True)
class Model:
    """``counts_nested`` says whether effects within clusters count in the small-sample factor."""

    outcome: Array
    weights: Array
    effects: Sequence[Absorbed] = ()
    clusters: Sequence[Array] = ()
    vcov: Vcov = "iid"
    adjusts_df: bool = False
    counts_nested: bool = True
    has_constant: bool = True


@dataclass(frozen=True)
class Coefficients:
    """The regressors' coefficients, NaN for those left out as collinear, and then the constant."""

    estimates: Estimates
    r_squared: float
    r_squared_within: float
    notes: list[Note] = field(default_factory=list)


def singletons(effects: Sequence[Array]) -> Array:
    """Mark, until none is left, the rows that are alone at a level of some effect."""
    kept = np.ones(len(effects[0]), dtype=bool)
    while True:
        n_before = np.count_nonzero(kept)
        for codes in effects:
            kept &= np.bincount(codes, kept)[codes] > 1
        if np.count_nonzero(kept) == n_before:
            return ~kept


@dataclass(frozen=True)
class Solved:
    """The regression on centred columns, with the constant last. ``means`` ends with ȳ."""

    model: Model
    fit: LeastSquares
    dummies: Matrix | None
    means: Array
    r_squared: float
    r_squared_within: float

    @property
    def n_parameters(self) -> int:
        return len(self.fit.coefficients) + _count_effects(self.model)

    def estimates(self, sampling: Sampling) -> Estimates:
        """Turn the constant of the centred regression into c = ȳ − X̄′β."""
        kept = self.fit.kept
        gradient = np.eye(len(kept))[kept]
        if self.model.has_constant:
            gradient[:-1, -1] = -self.means[:-1][kept[:-1]]
        values = np.where(kept, self.fit.coefficients @ gradient, np.nan)
        values[-1] += self.means[-1]
        return Estimates(values, sparse.csc_array(gradient), sampling)

    def row_basis(self, way: Array, n_clusters: int) -> RowBasis:
        fit, dummies = self.fit, self.dummies
        root = np.linalg.cholesky(fit.bread)
        basis = fit.design @ root
        if dummies is not None:
            if dummies.shape[1] > MAX_DIRECT or np.prod(dummies.shape) > MAX_ENTRIES:
                raise DidError(
                    f"HC2 takes up to {MAX_DIRECT:,} absorbed effects and {MAX_ENTRIES:,} rows × "
                    "effects here; did.twfe(..., vcov='hc2') takes any number of units."
                )
            gram = dummies.T @ dummies
            constant = fit.design[:, -1] / np.linalg.norm(fit.design[:, -1])
            inverse = solver(gram, gram.diagonal())
            assert isinstance(inverse, Direct)
            effects = dummies @ inverse.root
            basis = np.hstack([effects - np.outer(constant, constant @ effects), basis])
        return RowBasis(
            basis=basis,
            residuals=fit.residuals,
            cluster=way,
            n_clusters=n_clusters,
            coordinates=root.T,
        )


def solve(model: Model, regressors: Sequence[Array]) -> Solved:
    root = np.sqrt(model.weights / model.weights.mean())
    columns = np.column_stack([*regressors, model.outcome])
    means = np.average(columns, axis=0, weights=model.weights) * model.has_constant
    columns = (columns - means) * root[:, None]
    total = columns[:, -1] @ columns[:, -1]
    sizes = np.maximum(np.sum(columns**2, axis=0), _ROUNDING * len(root) * means**2)
    dummies = _dummies(model, root)
    if dummies is not None:
        columns -= dummies @ _fit_of_effects(dummies, columns, len(model.effects))
    # The constant takes the outcome's column, which saves a copy of the regressors.
    outcome = columns[:, -1].copy()
    columns[:, -1], sizes[-1] = root * model.has_constant, len(root)
    fit = least_squares(columns, outcome, sizes=sizes)
    explained = (1 - fit.sum_of_squares / (size or np.nan) for size in (total, outcome @ outcome))
    return Solved(model, fit, dummies, means, *explained)


def regress(model: Model, regressors: Sequence[Array]) -> Coefficients:
    solved = solve(model, regressors)
    sampling, notes = _sampling(solved)
    n_draws = (sampling.n_clusters or 0) if model.clusters else len(model.outcome)
    precision = Precision(model.outcome.min(), model.outcome.max(), n_draws, bool(model.clusters))
    ranges = np.array([*(np.ptp(column.astype(float)) for column in regressors), 0])
    notes += precision.notes("If the rows are independent draws, use vce(robust).")
    return Coefficients(
        estimates=precision.of_slopes(solved.estimates(sampling), ranges),
        r_squared=solved.r_squared,
        r_squared_within=solved.r_squared_within,
        notes=notes,
    )


def _dummies(model: Model, root: Array) -> Matrix | None:
    blocks = [
        indicator(codes, int(codes.max()) + 1, root if slope is None else root * slope)
        for codes, slope in model.effects
    ]
    return sparse.hstack(blocks, format="csr") if blocks else None


def _fit_of_effects(dummies: Matrix, columns: Array, n_effects: int) -> Array:
    gram, sums = dummies.T @ dummies, dummies.T @ columns
    sizes = gram.diagonal()
    return np.asarray(sums / sizes[:, None] if n_effects == 1 else solver(gram, sizes) @ sums)


def _count_effects(model: Model) -> int:
    """Count, beyond the constant, the levels that no earlier effect implies, as reghdfe does."""
    earlier: list[Array] = []
    total = 0
    for codes, slope in model.effects:
        if slope is not None:
            total += int(np.count_nonzero(np.bincount(codes, slope**2)))
        elif model.counts_nested or not any(is_nested(codes, way) for way in model.clusters):
            implied = max((_components(other, codes) for other in earlier), default=1)
            total += int(codes.max()) + 1 - implied
            earlier.append(codes)
    return total


def _components(left: Array, right: Array) -> int:
    from scipy.sparse.csgraph import connected_components

    size = int(left.max() + right.max()) + 2
    links = sparse.coo_matrix((np.ones(len(left)), (left, right + left.max() + 1)), (size, size))
    return int(connected_components(links, directed=False)[0])


def _sampling(solved: Solved) -> tuple[Sampling, list[Note]]:
    model, fit = solved.model, solved.fit
    n_rows, n_parameters = len(fit.residuals), solved.n_parameters
    n_clusters = min((int(way.max()) + 1 for way in model.clusters), default=n_rows)
    factor = clustered_factor(n_rows, n_parameters, n_clusters)
    if np.isnan(factor):
        raise DidError(
            f"{n_rows:,} rows in {n_clusters:,} clusters are too few for {n_parameters:,} "
            "coefficients and their standard errors."
        )
    df = n_clusters - 1 if model.clusters else n_rows - n_parameters
    ways = list(model.clusters) or [np.arange(n_rows)]
    notes: list[Note] = []
    if model.vcov == "hc2":
        influence: Influence = Hc2.of(solved.row_basis(ways[0], int(ways[0].max()) + 1))
    elif model.vcov == "hc3":
        influence = KnownCovariance(_hc3(solved))
    elif model.vcov == "iid":
        influence = KnownCovariance(fit.bread * fit.sum_of_squares / df)
    elif len(ways) == 1:
        influence = KnownCovariance(_sandwich(fit, ways[0], factor))
    else:
        # The constant would make the repair of negative eigenvalues depend on the data's level.
        parts = [_sandwich(fit, way, factor) for way in (*ways, crossed(*ways))]
        matrix = parts[0] + parts[1] - parts[2]
        if n_slopes := len(matrix) - model.has_constant:
            slopes = np.s_[:n_slopes, :n_slopes]
            matrix[slopes], notes = two_way_covariance(*(part[slopes] for part in parts))
        influence = KnownCovariance(matrix)
    return Sampling(influence, n_clusters, df, df, model.adjusts_df), notes


def _hc3(solved: Solved) -> Array:
    """Divide each row's score by one less its leverage."""
    if solved.model.clusters:
        raise DidError("HC3 takes no clusters here; see did.twfe(..., vcov='jackknife').")
    rows = np.arange(len(solved.fit.residuals))
    leverage = np.sum(solved.row_basis(rows, len(rows)).basis ** 2, axis=1)
    if leverage.max() > 1 - 1e-9:
        raise DidError("HC3 is undefined here, because the model fits some row exactly.")
    influence = solved.fit.influence(rows) / (1 - leverage)[:, None]
    return np.asarray(influence.T @ influence)


def _sandwich(fit: LeastSquares, clusters: Array, factor: float) -> Array:
    influence = fit.influence(clusters)
    return np.asarray(factor * influence.T @ influence)


def interaction_weighted(
    model: Model, dummies: dict[str, Array], cohort: Array, covariates: Sequence[Array]
) -> Coefficients:
    """Sun and Abraham's estimator on given event dummies, which are 0 for the control cohort.

    Each estimate is Σ_g share_g δ_g. Its variance adds to the regression's that of the shares,
    which takes the rows as independent, as eventstudyinteract does.
    """
    marked = np.flatnonzero(np.any(list(dummies.values()), axis=0))
    dummy = np.argmax(list(dummies.values()), axis=0)[marked]
    cell = np.full(len(cohort), -1)
    cell[marked] = crossed(dummy, cohort[marked])
    n_cells, weights = int(cell.max()) + 1, model.weights[marked]
    if n_cells * len(cell) > MAX_VALUES:
        raise DidError(f"{n_cells:,} interactions are too many here; use did.sun_abraham.")
    fit = regress(model, [*(cell == code for code in range(n_cells)), *covariates])
    cells = fit.estimates.take(np.arange(n_cells))
    row = np.zeros(n_cells, dtype=np.intp)  # each cell's dummy
    row[cell[marked]] = dummy
    if np.isnan(cells.values).any():
        name = list(dummies)[row[np.isnan(cells.values).argmax()]]
        raise DidError(
            f"Some cohort's {name} is collinear with the fixed effects and other dummies, so the "
            "averages are not identified. Omit a reference period that every cohort has, and drop "
            "units treated throughout and periods without controls."
        )
    totals = np.bincount(dummy, weights, len(dummies))
    shares = np.bincount(cell[marked], weights) / totals[row]
    means = cells.combine(indicator(row, len(dummies), shares))
    gaps = weights * (cells.values[cell[marked]] - means.values[dummy]) / totals[dummy]
    covariance = means.covariance + np.diag(np.bincount(dummy, gaps**2, len(dummies)))
    sampling = replace(means.sampling, influence=KnownCovariance(covariance))
    values = np.where(totals > 0, means.values, np.nan)
    return replace(fit, estimates=Estimates.of_parameters(values, len(values), sampling))
