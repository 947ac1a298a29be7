"""Centre the powers of a covariate that lies far from 0, such as a year.

x, x² and x³ are then collinear to more digits than cross-products keep. With a constant, the powers
of x − c span the same space, so a fit uses those, and its coefficients are carried back by

    (x − c)^k = Σ_j C(k, j) (−c)^(k−j) x^j.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from did.numerics import Array, across

_FAR = 10  # the centre, as a multiple of the greatest distance from it
_EQUAL = 1e-14
_SAMPLE = 1000


@dataclass(frozen=True)
class Polynomial:
    """``names`` are the covariates x, x², x³ and so on."""

    names: tuple[str, ...]
    centre: float

    def centred(self, covariates: Mapping[str, Array]) -> dict[str, Array]:
        base, *higher = self.names
        return {name: (covariates[base] - self.centre) ** k for k, name in enumerate(higher, 2)}


def to_raw_coefficients(
    polynomials: Sequence[Polynomial], terms: list[str], is_estimated: Array
) -> Array:
    """Return fitted coefficients × those of the terms as written."""
    weights = np.eye(len(terms))
    for polynomial in polynomials:
        rows = [terms.index(name) for name in polynomial.names]
        for k, row in enumerate(rows, start=1):
            if is_estimated[row]:
                lower = [comb(k, j) * (-polynomial.centre) ** (k - j) for j in range(1, k)]
                weights[row, rows[: k - 1]] = lower
    return weights


def far_polynomials(
    covariates: Mapping[str, Array], used: Array, on_one_row: Mapping[str, float]
) -> list[Polynomial]:
    """Find them by their values, so that columns which were computed beforehand count too."""
    free = {name: x for name, x in on_one_row.items() if 0 < abs(x) < 1e30 and abs(x) != 1}
    found = []
    for base in sorted(free, key=lambda name: abs(np.log(abs(free[name])))):
        names = [base]
        while base in free and (name := _power(base, len(names) + 1, free, covariates, used)):
            names.append(name)
        if len(names) > 1:
            found.append(Polynomial(tuple(names), free[base]))
            free = {name: x for name, x in free.items() if name not in names}
    return found


def _power(
    base: str,
    power: int,
    on_one_row: dict[str, float],
    covariates: Mapping[str, Array],
    used: Array,
) -> str | None:
    """Name the covariate that is this power of the base, if that is far from 0."""
    centre = on_one_row[base]
    for name, value in on_one_row.items():
        if name != base and abs(value - centre**power) <= _EQUAL * abs(value):
            x, candidate, rows = np.broadcast_arrays(covariates[base], covariates[name], used)
            if all(  # a sample refutes most
                _is_far_power(x[some][rows[some]] * 1.0, candidate[some][rows[some]], power, centre)
                for some in (slice(_SAMPLE), slice(None))
            ):
                return name
    return None


def _is_far_power(x: Array, candidate: Array, power: int, centre: float) -> bool:
    differs = ~np.isclose(candidate, x**power, _EQUAL, 0, equal_nan=True)
    return not across.anywhere(differs | (np.abs(x - centre) * _FAR > abs(centre)))
