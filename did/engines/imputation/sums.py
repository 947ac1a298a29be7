"""The two stages without each cluster: the first is downdated, and its residuals averaged again."""

from __future__ import annotations

from functools import partial

import numpy as np

from did.engines.base import Summing
from did.engines.downdating import (
    DowndatedSums,
    ResidualMeans,
    WithinProducts,
    coefficients_of,
    covariate_readouts,
    equation_of,
    within_summing,
)
from did.engines.imputation.first_stage import FirstStage
from did.engines.imputation.leads import Leads
from did.engines.imputation.second_stage import CellMeans
from did.engines.strands import Strands
from did.inference.cells import Cells
from did.inference.sums import CELLS
from did.numerics import Array


def summing(
    means: CellMeans, cells: Cells, leads: Leads | None = None, exact: bool = True
) -> Summing | None:
    """The ``cells`` are the ``means``, and then the ``leads``."""
    stage = means.stage
    largest = leads.solution if leads else stage.solution
    return within_summing(stage.model, largest, partial(_sums, means, cells, leads), exact)


def _sums(means: CellMeans, cells: Cells, leads: Leads | None, strands: Strands) -> DowndatedSums:
    stage = means.stage
    residual_means = ResidualMeans(
        estimates=cells.estimate[: len(means)],
        cell=means.cell,
        is_zero=cells.reference[: len(means)],
        added=_treatment_dummies(stage),
    )
    covariates = covariate_readouts(stage.solution, stage.solution.n_covariates)
    equations = [equation_of(stage.solution, {CELLS: residual_means} | covariates)]
    reference = None
    if leads:
        # Without a row before the earliest lead, a refit makes that lead the reference.
        reference = (stage.is_lead & (stage.event < leads.cells.event[0]))[:, None]
        dummies = leads.solution.n_covariates + np.arange(len(leads.cells))
        coefficients = coefficients_of(leads.solution, dummies)
        equations.append(equation_of(leads.solution, {CELLS: coefficients}))
    products = WithinProducts.of(stage.model.pieces, stage.within, strands)
    return DowndatedSums(products, tuple(equations), is_effect=cells.event >= 0, watched=reference)


def _treatment_dummies(stage: FirstStage) -> Array | None:
    """Return the design of a full first stage, with 0 for all but its treatment dummies."""
    solution = stage.solution
    n_dummies = np.count_nonzero(solution.kept[solution.n_covariates :])
    if not n_dummies:
        return None
    design = equation_of(solution, {}).design[: len(stage.fitted)]
    design[:, :-n_dummies] = 0
    return np.asarray(design)
