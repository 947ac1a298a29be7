"""Replace many rows by a few that have the same weighted means and covariances.

A cell's rows z, with total weight W, mean μ and covariance L L′, give way to the k + 1 points

    z_j = μ + √(k + 1) · L h_j,    each of weight W / (k + 1),

where the h_j are the columns of a k × (k + 1) matrix whose rows are orthonormal and sum to 0. Any
sum of a weight times a polynomial of degree 2 in z is then the same, and with it every regression
and every cluster's score.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from did.numerics import Array
from did.numerics.codes import run_starts, sorted_by
from did.numerics.matrices import ratio
from did.numerics.threads import on_all_cores

_VALUES_AT_ONCE = 2**17  # so that they stay in the processor's cache
_FLAT = 1e-14  # of a correlation matrix's eigenvalues


@dataclass(frozen=True)
class Coded:
    """A function of a factor: ``by_level[codes]``. Code -1 takes the last value."""

    codes: Array
    by_level: Array

    def take(self, rows: Array) -> Coded:
        return Coded(self.codes.take(rows), self.by_level)


Column = Array | Coded


def expanded(column: Column) -> Array:
    return column.by_level[column.codes] if isinstance(column, Coded) else column


class StandIns(NamedTuple):
    """``values`` is columns × stand-ins. Each has a real ``example`` row from its cell.

    Sums of ``squared_weights`` times 1 or z are those of the real rows' squared weights, and each
    cell's ``repeats`` add up to its number of rows.
    """

    example: Array
    values: Array
    weights: Array
    squared_weights: Array
    repeats: Array


class Weighed(NamedTuple):
    """Rows' weights. Those that stand in for others have their own squares and repeats."""

    weights: Array | None = None
    squared: Array | None = None
    repeats: Array | None = None


def stand_ins(cell: Array, n_cells: int, columns: Sequence[Column], rows: Weighed) -> StandIns:
    """The rows of a cell must have positive weights and finite values; code -1 leaves rows out."""
    order, counts = sorted_by(cell, n_cells)
    starts = np.cumsum(counts) - counts
    # A large cell is cut into pieces, each of which is a cell in what follows.
    step = _VALUES_AT_ONCE // (len(columns) + 2) + len(columns) ** 2
    is_large = counts > 2 * step
    spans = zip(starts[is_large], counts[is_large], strict=True)
    cuts = [start + np.arange(0, count, 2 * step) for start, count in spans]
    pieces = np.unique(np.concatenate([starts[counts > 0], *cuts]))
    edges = np.append(pieces, len(order))
    firsts = np.append(run_starts(pieces // step), len(pieces))
    batches = [edges[first : last + 1] for first, last in pairwise(firsts)]
    sums = on_all_cores(partial(_cross_products, order, columns, rows), batches)
    origins, grams = (np.concatenate(part) for part in zip(*sums, strict=True))
    repeats = (
        np.diff(edges) if rows.repeats is None else np.add.reduceat(rows.repeats[order], pieces)
    )
    return _simplices(order[pieces], origins, grams, repeats)


def _cross_products(
    order: Array, columns: Sequence[Column], rows: Weighed, edges: Array
) -> tuple[Array, Array]:
    """Return some cells' first rows z₀, and their sums of w u u′ for u = (1, w, z − z₀)."""
    chosen, edges = order[edges[0] : edges[-1]], edges - edges[0]
    block = np.empty((2 + len(columns), len(chosen)))
    values, codes = block[2:], {}
    for line, column in zip(values, columns, strict=True):
        if isinstance(column, Coded):
            if id(column.codes) not in codes:  # a factor's dummies share them
                codes[id(column.codes)] = column.codes.take(chosen).astype(np.intp)
            column.by_level.take(codes[id(column.codes)], out=line, mode="wrap")
        else:
            line[:] = column.take(chosen)
    block[1] = 1 if rows.weights is None else rows.weights.take(chosen)
    np.sqrt(block[1], out=block[0])
    if rows.squared is not None:
        block[1] = rows.squared.take(chosen) / block[1]
    origins, grams = values[:, edges[:-1]].T, np.empty((len(edges) - 1, len(block), len(block)))
    for origin, gram, start, stop in zip(origins, grams, edges, edges[1:], strict=False):
        cell = block[:, start:stop]
        cell[2:] -= origin[:, None]
        if rows.weights is not None:
            cell[1:] *= cell[0]
        np.matmul(cell, cell.T, out=gram)
    return origins, grams


def _simplices(example: Array, origins: Array, grams: Array, repeats: Array) -> StandIns:
    size = origins.shape[1] + 1
    weight, squared = grams[:, 0, 0], grams[:, 0, 1]
    mean = grams[:, 0, 2:] / weight[:, None]
    covariance = grams[:, 2:, 2:] / weight[:, None, None] - mean[:, :, None] * mean[:, None]
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    scale = ratio(1.0, spread)
    eigenvalues, vectors = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None])
    lengths = np.sqrt(np.where(eigenvalues > _FLAT, eigenvalues, 0))
    contrasts = _helmert(size)
    root = spread[:, :, None] * vectors * lengths[:, None]
    values = (origins + mean)[:, :, None] + np.sqrt(size) * root @ contrasts
    # Under the squared weights the mean is another, which is a mixture of the points too.
    shift = grams[:, 1, 2:] / squared[:, None] - mean
    coordinates = ratio(np.einsum("cij,ci->cj", vectors, shift * scale), lengths)
    shares = 1 / size + coordinates @ contrasts / np.sqrt(size)
    return StandIns(
        example=example.repeat(size),
        values=values.transpose(1, 0, 2).reshape(size - 1, -1),
        weights=(weight / size).repeat(size),
        squared_weights=(squared[:, None] * shares).ravel(),
        repeats=np.outer(repeats, np.arange(size) == 0).ravel(),
    )


def _helmert(size: int) -> Array:
    earlier = np.arange(1, size)
    contrasts = np.tri(size - 1, size)
    contrasts[earlier - 1, earlier] = -earlier
    return np.asarray(contrasts / np.sqrt(earlier * (earlier + 1))[:, None])
