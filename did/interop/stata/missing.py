"""Stata's 27 missing values: every number < . < .a < ... < .z.

All are NaN, so whatever estimates treats them alike. The letter rides in the NaN's spare bits.
"""

from __future__ import annotations

import numpy as np

from did.numerics import Array

_N_LETTERS = 26
_SHIFT = 29  # the bits from here up survive single precision
_DOT = int(np.array(np.nan).view(np.int64)) >> _SHIFT
_BEFORE_A = _DOT + 0x5700  # arbitrary, and unlike R's NA


def rank_of(spelling: str) -> int:
    """Give 0 for ".", 1 for ".a" and so on."""
    return 0 if spelling == "." else ord(spelling[1]) - ord("a") + 1


def of_rank(ranks: Array | int) -> Array:
    bits = np.where(np.equal(ranks, 0), _DOT, _BEFORE_A + np.asarray(ranks, dtype=np.int64))
    return np.asarray(bits << _SHIFT).view(float)


def in_order(values: Array) -> Array:
    """Replace the missing values by the huge numbers that Stata itself stores."""
    values = np.asarray(values, dtype=float)
    ranks = (values.view(np.int64) >> _SHIFT) - _BEFORE_A
    ranks = np.where((ranks >= 1) & (ranks <= _N_LETTERS), ranks, 0)
    return np.where(np.isnan(values), 2.0**1023 * (1 + ranks / 4096), values)


def as_dots(values: Array) -> Array:
    """Forget the letters, as arithmetic does."""
    return np.where(np.isnan(values), np.nan, values)
