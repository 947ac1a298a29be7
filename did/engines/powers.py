"""Centre the powers of a covariate that lies far from 0, such as a year.

x, x² and x³ are then collinear to more digits than cross-products keep. With a constant, the powers
of x − c span the same space, so the fit uses those, and its coefficients are carried back by

    (x − c)^k = Σ_j C(k, j) (−c)^(k−j) x^j.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from did.data.panel import Panel
from did.engines.base import Fit
from did.numerics import Array, across

_FAR = 10  # the centre, as a multiple of the greatest distance from it
_EQUAL = 1e-14


@dataclass(frozen=True)
class Polynomial:
    """``names`` are the covariates x, x², x³ and so on."""

    names: tuple[str, ...]
    centre: float


def centred(panel: Panel) -> tuple[Panel, list[Polynomial]]:
    polynomials, covariates = _polynomials(panel), dict(panel.covariates)
    for polynomial in polynomials:
        base, *higher = polynomial.names
        for power, name in enumerate(higher, start=2):
            covariates[name] = (panel.covariates[base] - polynomial.centre) ** power
    return replace(panel, covariates=covariates) if polynomials else panel, polynomials


def with_raw_coefficients(fit: Fit, polynomials: list[Polynomial]) -> Fit:
    table = fit.extras.get("coefficients")
    if not polynomials or table is None or table.estimates is None:
        return fit
    estimates, terms = table.estimates, list(table.keys["term"])
    weights = np.eye(len(terms))
    for polynomial in polynomials:
        rows = [terms.index(name) for name in polynomial.names]
        for k, row in enumerate(rows, start=1):
            if np.isfinite(estimates.values[row]):
                lower = [comb(k, j) * (-polynomial.centre) ** (k - j) for j in range(1, k)]
                weights[row, rows[: k - 1]] = lower
    raw = replace(table, estimates=estimates.combine(weights))
    return replace(fit, extras=fit.extras | {"coefficients": raw})


def _polynomials(panel: Panel) -> list[Polynomial]:
    """Find them by their values, so that columns which were computed beforehand count too."""
    if len(panel.covariates) < 2:
        return []
    on_one_row = {name: float(panel.origin(values)) for name, values in panel.covariates.items()}
    free = {name: x for name, x in on_one_row.items() if 0 < abs(x) < 1e30 and abs(x) != 1}
    found = []
    for base in sorted(free, key=lambda name: abs(np.log(abs(free[name])))):
        names = [base]
        while base in free and (name := _power_of(base, len(names) + 1, free, panel)):
            names.append(name)
        if len(names) > 1 and _is_far(panel, panel.covariates[base], free[base]):
            found.append(Polynomial(tuple(names), free[base]))
            free = {name: x for name, x in free.items() if name not in names}
    return found


def _power_of(base: str, power: int, on_one_row: dict[str, float], panel: Panel) -> str | None:
    wanted = on_one_row[base] ** power
    for name, value in on_one_row.items():
        if name != base and abs(value - wanted) <= _EQUAL * abs(wanted):
            expected = panel.covariates[base] ** power
            differs = ~np.isclose(panel.covariates[name], expected, _EQUAL, 0, equal_nan=True)
            if not across.anywhere(differs & panel.used):
                return name
    return None


def _is_far(panel: Panel, values: Array, centre: float) -> bool:
    return not across.anywhere((np.abs(values - centre) * _FAR > abs(centre)) & panel.used)
