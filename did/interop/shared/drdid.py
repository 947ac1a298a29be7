"""Sant'Anna and Zhao's estimators for two groups and two periods, in Stata's drdid and R's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from did.errors import DidError, Note
from did.inference.estimates import Estimates
from did.numerics import Array
from did.results import Result
from did.results.regression import Regression

_SEPARATE = Note(
    "separate fits", "Each row is a fit of its own, so rows cannot be compared by a test."
)


def cohort_of(group: Array, time: Array) -> Array:
    """Date the treated group by the second period."""
    periods, groups = (np.unique(values[np.isfinite(values)]) for values in (time, group))
    if len(periods) != 2 or len(groups) != 2:
        raise DidError(
            f"drdid needs two periods and two groups; there are {len(periods)} and {len(groups)}."
        )
    return np.where(np.isnan(group), np.nan, np.where(group == groups[1], periods[1], np.inf))


def side_by_side(fits: Mapping[str, Result], main: str) -> Regression:
    effects = [fit.att for fit in fits.values()]
    covariance = np.diag([each.std_error**2 for each in effects])
    estimates = Estimates.of_covariance(
        np.array([each.estimate for each in effects]), covariance, None
    )
    notes = (*dict.fromkeys(note for fit in fits.values() for note in fit.notes), _SEPARATE)
    first = fits[main]
    facts = {
        key: text
        for key, text in first._context.facts.items()
        if key in ("Sample", "Standard errors")
    }
    context = replace(first._context, title="drdid", facts=facts, notes=notes)
    return Regression._of(list(fits), main, estimates, first.nobs, context)
