"""Least squares without each cluster, by taking its cross-products out of the normal equations.

An engine describes its fit in three parts, and ``DowndatedSums`` does the rest:

- ``Products``: each strand's cross-products of the *features*, which are the dummies of the slots
  and the covariates. ``WithinProducts`` are net of unit effects; ``SlotProducts`` have none, and
  a slope for each slot.
- An ``Equation`` for each model on those rows. Its design says which combinations of the
  features are the regressors.
- A readout for each set of numbers that a regression gives: ``Coefficients`` or ``ResidualMeans``.

For a ``LinearModel``, ``within_summing`` and ``equation_of`` build the first two.

Every deletion keeps the regressors of the whole fit. Where a refit would choose other leads or
another reference, and so estimate something else, the number is unidentified and NaN. Such a
deletion is marked as doubtful.
"""

from did.engines.downdating.building import (
    Gather,
    coefficients_of,
    covariate_readouts,
    equation_of,
    summing_within_limits,
    within_summing,
)
from did.engines.downdating.products import Products, SlotProducts, WithinProducts
from did.engines.downdating.readouts import Coefficients, Readout, ResidualMeans
from did.engines.downdating.sums import DowndatedSums, Equation

__all__ = [
    "Coefficients",
    "DowndatedSums",
    "Equation",
    "Gather",
    "Products",
    "Readout",
    "ResidualMeans",
    "SlotProducts",
    "WithinProducts",
    "coefficients_of",
    "covariate_readouts",
    "equation_of",
    "summing_within_limits",
    "within_summing",
]
