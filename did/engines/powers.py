"""Fit with the polynomials centred (see ``data.powers``), and report them as they were written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from did.data.panel import Panel
from did.data.powers import far_polynomials, to_raw_coefficients
from did.engines.base import Fit


def centred(panel: Panel) -> Panel:
    if len(panel.covariates) < 2 or panel.condensed:  # those rows were centred beforehand
        return panel
    on_one_row = {name: float(panel.origin(values)) for name, values in panel.covariates.items()}
    polynomials = far_polynomials(panel.covariates, panel.used, on_one_row)
    covariates = dict(panel.covariates)
    for polynomial in polynomials:
        covariates |= polynomial.centred(panel.covariates)
    return (
        replace(panel, covariates=covariates, polynomials=(*polynomials,)) if polynomials else panel
    )


def with_raw_coefficients(fit: Fit, panel: Panel) -> Fit:
    table = fit.extras.get("coefficients")
    if not panel.polynomials or table is None or table.estimates is None:
        return fit
    terms, is_estimated = list(table.keys["term"]), np.isfinite(table.estimates.values)
    weights = to_raw_coefficients(panel.polynomials, terms, is_estimated)
    raw = replace(table, estimates=table.estimates.combine(weights))
    return replace(fit, extras=fit.extras | {"coefficients": raw})
