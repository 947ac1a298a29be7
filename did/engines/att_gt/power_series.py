"""Σ_i f_i(x_i′δ) v_i for very many small δ, at a cost that adds the two counts.

By the multinomial theorem it is Σ_m (δ^m / m!) Σ_i f_i^(|m|)(0) x_i^m v_i, where m runs over the
monomials. The inner sums do not depend on δ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from did.numerics import Array, Matrix
from did.numerics.matrices import dense

DEGREE = 4
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True)
class PowerSeries:
    """``terms`` is monomials × the columns of v."""

    terms: Array

    @classmethod
    def of(cls, x: Array, derivatives: Sequence[Array], values: Matrix) -> PowerSeries:
        """Expand with the ``derivatives`` of orders 0 to DEGREE. ``x`` is variables × i."""
        monomials = _monomials(len(x))
        terms = np.zeros((len(monomials), values.shape[1]))
        for piece, powers in _powers(x):
            for power, factors in zip(powers, monomials, strict=True):
                power *= derivatives[len(factors)][piece]
            terms += powers @ dense(values[piece])
        factorials = [
            prod(factorial(factors.count(k)) for k in set(factors)) for factors in monomials
        ]
        return cls(terms / np.array(factorials)[:, None])

    def at(self, shifts: Array) -> Array:
        """Return a row for each row δ."""
        variables = np.ascontiguousarray(shifts.T)
        return np.vstack([powers.T @ self.terms for _, powers in _powers(variables)])


@cache
def _monomials(n_variables: int) -> dict[tuple[int, ...], int]:
    """Number the monomials, each given by its factors, in the order of their degrees."""
    by_degree = (combinations_with_replacement(range(n_variables), d) for d in range(DEGREE + 1))
    listed = [factors for monomials in by_degree for factors in monomials]
    return {factors: position for position, factors in enumerate(listed)}


def _powers(x: Array) -> Iterator[tuple[slice, Array]]:
    """Yield monomials × some of the columns."""
    monomials = _monomials(len(x))
    size = max(_VALUES_AT_ONCE // len(monomials), 1024)
    for start in range(0, x.shape[1], size):
        piece = slice(start, start + size)
        powers = np.ones((len(monomials), x[:, piece].shape[1]))
        for factors, position in monomials.items():
            if factors:
                np.multiply(
                    powers[monomials[factors[:-1]]], x[factors[-1], piece], powers[position]
                )
        yield piece, powers
