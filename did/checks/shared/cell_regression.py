"""What the decompositions of TWFE share: one row per unit and period, and a regressor's residual.

By Frisch, Waugh and Lovell, the coefficient on D is ΣNεY / ΣNεD, where N is a cell's weight and ε
the residual of D on everything else in the regression.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from did.data.collapse import Collapse
from did.data.index import RowIndex
from did.data.panel import Clustering, Effect, Panel
from did.engines.linear import LinearModel
from did.engines.notes import collinear_covariates
from did.errors import DidError, Note, listing
from did.numerics import Array
from did.numerics.collinearity import TOLERANCE
from did.numerics.matrices import indicator


def as_cells(panel: Panel) -> tuple[Panel, list[Note]]:
    """Return a units × periods panel. Several rows in a cell become their weighted mean."""
    index = panel.index
    clusters = (Clustering.of_units(panel.spec.unit, index),)
    if index.is_grid:
        return replace(panel, clusters=clusters), []
    grid, cells = RowIndex.grid(index.units, index.timeline), Collapse(panel, index.unit)

    def means(columns: dict[str, Array]) -> dict[str, Array]:
        return {name: cells.doses(values, panel.weights) for name, values in columns.items()}

    def by_cell(effect: Effect) -> Effect:
        if not cells.is_constant(effect.codes):
            raise DidError(
                f"The effect {effect.term} varies within a unit and period. Make it part of the "
                "unit, or a covariate with C(...)."
            )
        return Effect(effect.term, (np.nan_to_num(cells.mean(effect.codes)).astype(np.intp),))

    filled = cells.total() > 0
    collapsed = replace(
        panel,
        index=grid,
        design=replace(panel.design, treatment=cells.doses(panel.treatment, panel.weights)),
        outcome=cells.mean(panel.outcome, panel.weights),
        weights=cells.total(panel.weights),
        covariates=means(panel.covariates),
        predictors=means(panel.predictors),
        columns=means(panel.columns),
        effects=tuple(map(by_cell, panel.effects)),
        clusters=(Clustering.of_units(panel.spec.unit, grid),),
        used=filled,
        present=filled,
        source=None,
    )
    return collapsed, _averaged_regressors(panel, cells)


def _averaged_regressors(panel: Panel, cells: Collapse) -> list[Note]:
    regressors = {str(panel.spec.treatment): panel.treatment} | panel.covariates
    varying = [name for name, values in regressors.items() if not cells.is_constant(values)]
    if not varying:
        return []
    message = (
        f"Replaced by the mean in each unit and period: {listing(varying)}. The coefficient is "
        "that of the regression on those means, and can differ from the one on the rows."
    )
    return [Note("cell means", message)]


def residual(
    panel: Panel, target: Array, name: str, dummies: Array | None = None, unit_effects: bool = True
) -> tuple[Array, list[Note]]:
    """Partial the effects and covariates out of ``target``; rows not in use get 0.

    ``dummies`` holds, for each cohort and period, the code of a further dummy or -1 for none.
    """
    target = np.where(panel.used, panel.index.full(target), 0.0)
    keys = [] if dummies is None else [panel.cohort_codes]
    model = LinearModel.of(replace(panel, outcome=target), keys, list(panel.covariates.values()))
    model, pieces = replace(model, absorbs_units=unit_effects), model.pieces
    regressors = model.no_regressors
    if dummies is not None:
        regressors = indicator(dummies[pieces.cohort, pieces.period], int(dummies.max()) + 1)
    within = model.within(np.ones(pieces.n_slots, dtype=bool))
    solution = within.solve(model.effects, regressors)
    residuals = np.nan_to_num(pieces.scatter(within.residuals(solution)))
    weights = cell_weights(panel)
    spread = np.sum(weights * (target - np.average(target, weights=weights)) ** 2)
    if np.sum(weights * residuals**2) <= TOLERANCE * spread or not residuals.any():
        raise panel.error(
            f"{name} is collinear with the fixed effects and the other regressors, so it has no "
            "coefficient to decompose. It must vary within units, and differently across units."
        )
    return residuals, collinear_covariates(list(panel.covariates), solution)


def cell_weights(panel: Panel) -> Array:
    return np.where(panel.index.full(panel.used), panel.weights, 0.0)


def centred_outcome(panel: Panel) -> Array:
    """Measure the outcome from its value on one row, since a large level would cost digits."""
    return np.where(panel.used, panel.outcome - panel.origin(panel.outcome), 0.0)
