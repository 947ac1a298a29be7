"""Find the rows that agree in several columns, in few passes over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from did.numerics import Array
from did.numerics.moments import StandIns, Weighed
from did.numerics.threads import on_all_cores

_BLOCK = 2**16
_LARGEST_CODE = 2**62
_FEW_VALUES = 256
_SPARSEST = 4  # possible cells per row, up to which a table of them all beats hashing

Digits = tuple[Array, int, int]  # whole numbers, the least of them, and the size of their range


def cells_of(keys: Sequence[Array | pd.Series], most: float) -> tuple[Array, int] | None:
    """Number the distinct rows of some columns, or return None if there are more than ``most``.

    The cells are in the order of the columns' values, where those are whole numbers.
    """
    taken: list[Digits] = []
    for digits in on_all_cores(_digits, keys):
        # Labels that go together, such as states and cohorts, make few of their possible cells.
        outgrows_table = _size(taken) <= _SPARSEST * len(digits[0]) < _size([*taken, digits])
        if (outgrows_table and len(taken) > 1) or _size([*taken, digits]) > _LARGEST_CODE:
            codes, size = _numbered(taken)
            taken = [(codes, 0, size)]
        taken.append(digits)
    codes, size = _numbered(taken)
    return (codes, size) if size <= most else None


def _digits(key: Array | pd.Series) -> Digits:
    if isinstance(key.dtype, pd.CategoricalDtype):
        return np.asarray(pd.Series(key).cat.codes), -1, len(key.dtype.categories) + 1
    if isinstance(key.dtype, np.dtype) and key.dtype.kind in "biu":
        values = np.asarray(key)
        low, high = int(values.min()), int(values.max())
        if high - low < len(values) and high < _LARGEST_CODE:
            digits = values, low, high - low + 1
            if digits[2] <= _FEW_VALUES:
                return digits
            codes, size = _numbered([digits])  # squares and dates leave most of their range empty
            return codes, 0, size
    codes, labels = pd.factorize(key)
    return codes, -1, len(labels) + 1


def _size(digits: Sequence[Digits]) -> int:
    return int(np.prod([size for *_, size in digits], dtype=object))


def _numbered(digits: Sequence[Digits]) -> tuple[Array, int]:
    """Read the digits as one number, and count the numbers that occur."""
    n_rows, size = len(digits[0][0]), _size(digits)
    codes: Array = np.empty(n_rows, np.int32 if size < 2**31 else np.int64)

    def combine(start: int) -> None:
        total = np.zeros(min(_BLOCK, n_rows - start), np.int64)
        for values, low, base in digits:
            total *= base
            np.add(total, values[start : start + _BLOCK], out=total, casting="unsafe")
            if low:
                total -= low
        codes[start : start + _BLOCK] = total

    on_all_cores(combine, range(0, n_rows, _BLOCK))
    if size > _SPARSEST * n_rows:
        cells, distinct = pd.factorize(codes, sort=True)
        return cells, len(distinct)
    is_seen = np.zeros(size, dtype=bool)
    for start in range(0, n_rows, _BLOCK):
        is_seen[codes[start : start + _BLOCK]] = True
    n_cells = int(np.count_nonzero(is_seen))
    number = np.zeros(size, np.min_scalar_type(n_cells))
    number[is_seen] = np.arange(n_cells)
    return number[codes], n_cells


def means_by_cell(cell: Array, n_cells: int, values: Array, rows: Weighed) -> StandIns:
    """Make one row of each cell, with the weighted mean of the values; -1 leaves a row out."""
    place = cell.astype(np.intp) + 1
    weights = np.ones(len(cell)) if rows.weights is None else rows.weights
    squared = weights**2 if rows.squared is None else rows.squared
    example = np.empty(n_cells + 1, dtype=np.intp)
    example[place] = np.arange(len(cell))
    origin = values[np.argmax(place > 0)].astype(float)  # a large level would cost digits
    with np.errstate(invalid="ignore"):  # of the rows that are left out
        summed = [weights, weights * (values - origin), squared, rows.repeats]
    sums = on_all_cores(lambda terms: np.bincount(place, terms, n_cells + 1), summed)
    present = 1 + np.flatnonzero(sums[0][1:])
    weight, total, squares, repeats = (of_cells[present] for of_cells in sums)
    means = origin + total / weight
    return StandIns(example[present], means[None], weight, squares, repeats.astype(np.int64))
