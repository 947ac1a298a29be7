"""Describe a fixed-effects regression for downdating, if it is of a size that allows it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from did.data.parts import Split
from did.engines.base import Summing
from did.engines.downdating.readouts import Coefficients, Readout
from did.engines.downdating.sums import Equation
from did.engines.linear import LinearModel
from did.engines.strands import Strands
from did.inference.sums import ClusterSums
from did.numerics import Array, across
from did.numerics.fixed_effects import Solution
from did.numerics.semidefinite import Direct

_MOST_VALUES = 2**26  # in any one array; past this, refits are the lesser evil
_QUICK_FEATURES = 1500
_QUICK_STEPS = 3e8  # multiplications, in the inversions of all clusters

Gather = Callable[[Strands], ClusterSums]


def equation_of(solution: Solution, readouts: dict[str, Readout]) -> Equation:
    """The design is a basis of the fixed effects, and then the regressors that the fit kept."""
    assert isinstance(solution.solver, Direct)
    n_covariates = solution.n_covariates
    effects = solution.effects @ solution.solver.root
    chosen = np.eye(len(solution.kept))[:, solution.kept]
    of_slots = [effects, solution.slot_regressors @ chosen[n_covariates:]]
    of_covariates = [np.zeros((n_covariates, effects.shape[1])), chosen[:n_covariates]]
    return Equation(np.block([of_slots, of_covariates]), readouts)


def design_columns(solution: Solution, positions: Array) -> Array:
    """Find coefficients in ``equation_of``'s design; -1 stands for none, or one left out."""
    n_effects = solution.solver.rank or 0
    columns = np.where(solution.kept, n_effects + np.cumsum(solution.kept) - 1, -1)
    return np.asarray(np.append(columns, -1)[positions])


def coefficients_of(
    solution: Solution, positions: Array, cell: Array | None = None, weighted: bool = False
) -> Coefficients:
    """Read the coefficients at these ``positions`` of a solution; -1 is a reference."""
    is_covariate = np.arange(len(solution.kept)) < solution.n_covariates
    is_known = np.where(is_covariate, solution.kept, solution.identified)
    estimates = np.append(np.where(is_known, solution.coefficients, np.nan), 0)[positions]
    columns = design_columns(solution, positions)
    return Coefficients(estimates=estimates, columns=columns, cell=cell, weighted=weighted)


def covariate_readouts(solution: Solution, n_covariates: int) -> dict[str, Readout]:
    """Read the table of the first few covariates, if there are any."""
    if not n_covariates:
        return {}
    return {"coefficients": coefficients_of(solution, np.arange(n_covariates))}


def within_summing(
    model: LinearModel, largest: Solution, gather: Gather, exact: bool = True
) -> Summing | None:
    """Offer the sums of regressions on a model, of which this solution is the ``largest``."""
    panel, rank = model.panel, largest.solver.rank
    if rank is None:
        return None
    width = len(panel.index.timeline)
    is_one_unit = panel.clusters[0].is_unit and panel.index.is_grid
    if panel.clusters[0].codes is None:
        width = 1
    elif not is_one_unit and (len(model.levels) > 1 or not model.absorbs_units):
        width = model.pieces.n_slots
        n_units = 0 if across.is_partitioned() else len(panel.index.units)  # a partition has few
        if max(panel.n_clusters * width, n_units) * width > _MOST_VALUES:
            return None
    return summing_within_limits(
        model.pieces,
        gather,
        n_features=largest.shape[0],
        n_regressors=rank + len(largest.kept),
        n_entries=width + largest.n_covariates,
        exact=exact,
    )


def summing_within_limits(
    pieces: Split,
    gather: Gather,
    n_features: int,
    n_regressors: int,
    n_entries: int,
    exact: bool = True,
) -> Summing | None:
    """``n_entries`` is about the number of features that one strand has."""
    if n_features * n_regressors > _MOST_VALUES:
        return None
    steps = pieces.panel.n_clusters * n_entries * n_regressors * min(n_entries, n_regressors)
    is_quick = n_features <= _QUICK_FEATURES and steps <= _QUICK_STEPS
    return Summing(gather, exact, quick=is_quick, on_partitions=True)
