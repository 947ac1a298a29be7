"""Runs of samples that are small enough to work on at once.

Sample g is the data without cluster g. The last sample, which leaves out nothing, is the whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.engines.downdating.products import Products
from did.numerics import Array, Matrix
from did.numerics.codes import distinct_rows
from did.numerics.matrices import assemble, indicator

VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Totals:
    """The whole sample's products by feature, and its weights and counts by slot."""

    cross: Matrix
    outcome: Array
    weights: Array
    counts: Array

    @classmethod
    def of(cls, products: Products) -> Totals:
        places, size = products.places, products.n_features
        slot, features = places.slot.ravel(), products.features(slice(None)).ravel()
        entries = [run.pooled_cross() for run in runs(products, rank=0)]
        return cls(
            cross=assemble(entries, (size, size)),
            outcome=np.bincount(features, products.outcome.ravel(), size),
            weights=np.bincount(slot, places.weights.ravel(), places.n_slots),
            counts=np.bincount(slot, places.counts.ravel(), places.n_slots),
        )


@dataclass(frozen=True)
class Run:
    """Consecutive ``samples``, and the ``strands`` that they leave out."""

    products: Products
    samples: slice
    strands: slice

    def __len__(self) -> int:
        return int(self.samples.stop - self.samples.start)

    @cached_property
    def sample(self) -> Array:
        """For each strand, the position in this run of the sample that lacks it."""
        return np.asarray(self.products.places.cluster[self.strands] - self.samples.start)

    @cached_property
    def features(self) -> Array:
        return self.products.features(self.strands)

    @cached_property
    def cross(self) -> Array:
        return self.products.cross(self.strands)

    def pooled_cross(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the strands' products, summed where alike."""
        kind, example = distinct_rows(self.features)
        features, width = self.features[example], self.features.shape[1]
        pooled = indicator(kind, len(example)).T @ self.cross.reshape(len(kind), -1)
        return features[:, :, None], features[:, None, :], pooled.reshape(-1, width, width)

    def by_slot(self, by_place: Array) -> Array:
        """Take all strands × places to samples × slots: what each sample leaves out."""
        places = self.products.places
        return self._left_out(places.slot[self.strands], by_place[self.strands], places.n_slots)

    def by_feature(self, by_entry: Array) -> Array:
        """Take this run's strands × entries to samples × features."""
        return self._left_out(self.features, by_entry, self.products.n_features)

    def _left_out(self, columns: Array, values: Array, size: int) -> Array:
        cell = self.sample[:, None] * size + columns
        return np.bincount(cell.ravel(), values.ravel(), len(self) * size).reshape(-1, size)

    def times(self, vectors: Array, transposed: bool = False) -> Array:
        """Multiply samples × features × anything by the products that each sample leaves out."""
        cross = self.cross.transpose(0, 2, 1) if transposed else self.cross
        by_entry = cross @ vectors[self.sample[:, None], self.features]
        totals = self._scatter @ by_entry.reshape(self.features.size, vectors.shape[2])
        return np.asarray(totals).reshape(vectors.shape)

    @cached_property
    def _scatter(self) -> Matrix:
        size = self.products.n_features
        return indicator((self.sample[:, None] * size + self.features).ravel(), len(self) * size).T


def runs(products: Products, rank: int) -> Iterator[Run]:
    """Cut the samples into runs, for regressions with up to ``rank`` coefficients."""
    cluster, width = products.places.cluster, products.outcome.shape[1]
    n_strands = max(VALUES_AT_ONCE // (width * max(width, rank) + products.n_features), 1)
    starts = np.unique(cluster[::n_strands]).tolist()
    for start, stop in zip(starts, [*starts[1:], products.places.n_clusters + 1], strict=True):
        yield Run(products, slice(start, stop), slice(*np.searchsorted(cluster, [start, stop])))
