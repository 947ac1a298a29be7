"""A small weighted regression with robust errors, on which several tests are built."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.errors import counted
from did.inference.estimates import Estimates
from did.inference.intervals import COLUMNS, inference_columns
from did.inference.wald import JointTest, no_test, wald_test
from did.numerics import Array
from did.numerics.codes import renumber
from did.numerics.least_squares import LeastSquares, least_squares
from did.numerics.matrices import indicator


def robust_slopes(
    y: Array, x: Array, weights: Array, clusters: Array | None, groups: Array | None = None
) -> Estimates | str:
    """Regress y on the columns of x and a constant for each group, or say why that cannot be.

    Errors are clustered, with Stata's factors, or HC2 if there are no clusters.
    """
    n_rows, n_slopes = x.shape
    if groups is None:
        groups = np.zeros(n_rows, dtype=np.intp)
    n_parameters = n_slopes + int(groups.max(initial=-1)) + 1
    n_clusters = n_rows if clusters is None else len(np.unique(clusters))
    if n_clusters <= n_slopes + 1 or n_rows <= n_parameters:
        return f"{counted(n_clusters, 'cluster')} are too few for {counted(n_slopes, 'slope')}"
    if not np.ptp(y):
        return "the variable to be predicted never varies"
    shares = weights / np.bincount(groups, weights)[groups]
    fit = _within_groups(y, x, weights, groups, shares)
    if not fit.kept.all():
        return "a predictor is constant or collinear with the others"
    if clusters is None:
        is_alone = np.bincount(groups)[groups] == 1
        room = np.where(is_alone, 1, 1 - fit.leverages - shares)
        if room.min() < 1e-10:
            return "one unit alone determines a slope"
        influence = fit.influence() / np.sqrt(room)[:, None]
        df = n_rows - n_parameters
    else:
        factor = clustered_factor(n_rows, n_parameters, n_clusters)
        influence = fit.influence(renumber(clusters)[0]) * np.sqrt(factor)
        df = n_clusters - 1
    return Estimates.of_covariance(fit.coefficients, influence.T @ influence, n_clusters, df)


def _within_groups(
    y: Array, x: Array, weights: Array, groups: Array, shares: Array
) -> LeastSquares:
    """Fit on deviations from the groups' means. ``shares`` are the rows' weights in those."""
    columns = np.column_stack([x, y]).astype(float)
    columns -= columns[0].copy()  # a constant column then becomes exactly zero
    means = indicator(groups, int(groups.max()) + 1, shares).T @ columns
    deviations = columns - means[groups]
    sizes = weights @ columns[:, :-1] ** 2
    return least_squares(deviations[:, :-1], deviations[:, -1], weights, sizes)


def slopes_test(slopes: Estimates | str, hypothesis: str) -> JointTest:
    if isinstance(slopes, str):
        return no_test(hypothesis, slopes)
    if np.isnan(slopes.std_errors).any():
        return no_test(hypothesis, "the regression fits without error")
    return wald_test(slopes, np.arange(len(slopes)), hypothesis)


def slope_columns(slopes: Estimates | str, alpha: float) -> dict[str, Any]:
    if isinstance(slopes, str):
        return dict.fromkeys(COLUMNS, np.nan)
    return inference_columns(slopes, np.arange(len(slopes)), alpha)


def clustered_factor(n_rows: float, n_parameters: int, n_clusters: int) -> float:
    """Return the small-sample factor of fixest and Stata, NaN if nothing is left over."""
    if n_rows <= n_parameters or n_clusters < 2:
        return np.nan
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)
