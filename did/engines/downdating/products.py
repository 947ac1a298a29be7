"""Each strand's weighted cross-products of the features with each other and with the outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from did.data.parts import Split
from did.engines.downdating.tally import Places, Tally, tally_of
from did.engines.strands import Strands
from did.numerics import Array
from did.numerics.fixed_effects import Within


@dataclass(frozen=True)
class Products(ABC):
    """The features start with the slots' dummies, and a strand's *entries* with its places.

    ``is_fitted`` marks the features that are summed over the rows of the regression. The others
    are summed over rows that it only predicts. ``outcome`` is strands × entries: Σ w z y.
    """

    places: Places
    is_fitted: Array
    outcome: Array

    @property
    def n_features(self) -> int:
        return len(self.is_fitted)

    @abstractmethod
    def features(self, strands: slice) -> Array:
        """Return strands × entries: the feature of each."""

    @abstractmethod
    def cross(self, strands: slice) -> Array:
        """Return strands × entries × entries: ``outcome`` if y were the feature of the column."""


@dataclass(frozen=True)
class WithinProducts(Products):
    """The features are the slots' dummies and the covariates, net of unit effects and trends.

    What the unit effects take from the dummies' products is ``unit_left`` times ``unit_right``
    transposed. That is far smaller than the product where a strand is one unit. Elsewhere
    ``unit_left`` is the product, and there is no ``unit_right``.
    """

    with_covariates: Array
    among_covariates: Array
    unit_left: Array
    unit_right: Array | None

    @classmethod
    def of(cls, pieces: Split, within: Within, strands: Strands) -> WithinProducts:
        tally, is_fitted = tally_of(pieces, strands), within.slot_weights > 0
        columns = list(zip(*within.columns, strict=True))  # the covariates, then the outcome
        by_place = np.stack([tally.by_place(tally.weighted(column)) for column in columns], axis=2)
        among = np.empty((len(strands), len(columns), len(columns)))
        for j, covariate in enumerate(columns[:-1]):
            weighted = [b.weights * x for b, x in zip(within.bases, covariate, strict=True)]
            for k in range(j, len(columns)):
                among[:, j, k] = among[:, k, j] = tally.by_strand(weighted, columns[k])
        unit_left, unit_right = _unit_fit(tally, within, is_fitted[tally.slot])
        return cls(
            places=tally.places(),
            is_fitted=np.pad(is_fitted, (0, len(columns) - 1), constant_values=True),
            outcome=np.hstack([by_place[:, :, -1], among[:, :-1, -1]]),
            with_covariates=by_place[:, :, :-1].copy(),
            among_covariates=among[:, :-1, :-1].copy(),
            unit_left=unit_left,
            unit_right=unit_right,
        )

    def features(self, strands: slice) -> Array:
        slot = self.places.slot[strands]
        covariates = np.arange(self.places.n_slots, self.n_features)
        return np.hstack([slot, np.broadcast_to(covariates, (len(slot), len(covariates)))])

    def cross(self, strands: slice) -> Array:
        weights, unit_fit = self.places.weights[strands], self.unit_left[strands]
        if self.unit_right is not None:
            unit_fit = unit_fit @ self.unit_right[strands].transpose(0, 2, 1)
        among_slots = weights[:, :, None] * np.eye(weights.shape[1]) - unit_fit
        between = self.with_covariates[strands]
        in_fit = between * self.is_fitted[self.places.slot[strands], None]
        return np.block(
            [[among_slots, between], [in_fit.transpose(0, 2, 1), self.among_covariates[strands]]]
        )


def _unit_fit(tally: Tally, within: Within, in_fit: Array) -> tuple[Array, Array | None]:
    functions = list(zip(*(basis.functions for basis in within.bases), strict=True))
    panel = tally.pieces.panel
    weights = tally.by_place(part.weights for part in tally.pieces.parts)
    n_strands = np.count_nonzero(weights.any(axis=1))  # some may be empty
    if functions and panel.count_levels(panel.index.unit) > n_strands:
        products = np.sum([tally.unit_products(tally.weighted(f)) for f in functions], axis=0)
        return products * in_fit[:, None, :], None
    totals = np.empty((*in_fit.shape, len(functions)))
    for term, function in enumerate(functions):
        totals[:, :, term] = tally.by_place(tally.weighted(function))
    return totals, totals * in_fit[:, :, None]


@dataclass(frozen=True)
class SlotProducts(Products):
    """The features are the slots' dummies times each *term*: 1, and then the covariates.

    ``moments`` is strands × places × terms × terms.
    """

    moments: Array

    @classmethod
    def of(cls, pieces: Split, is_fitted: Array, strands: Strands) -> SlotProducts:
        """``is_fitted`` marks the slots of the regression."""
        tally, parts = tally_of(pieces, strands), pieces.parts
        covariates = zip(*(part.covariates for part in parts), strict=True)
        terms = [[np.ones((1,) * part.outcome.ndim) for part in parts], *covariates]

        def totals(left: Sequence[Array], right: Sequence[Array]) -> Array:
            return tally.by_place(tally.weighted(map(np.multiply, left, right)))

        moments = np.empty((*tally.slot.shape, len(terms), len(terms)))
        for j, k in combinations_with_replacement(range(len(terms)), 2):
            moments[:, :, j, k] = moments[:, :, k, j] = totals(terms[j], terms[k])
        outcome = [part.outcome for part in parts]
        return cls(
            places=tally.places(),
            is_fitted=np.tile(is_fitted, len(terms)),
            outcome=np.hstack([totals(term, outcome) for term in terms]),
            moments=moments,
        )

    def features(self, strands: slice) -> Array:
        firsts = range(0, self.n_features, self.places.n_slots)
        return np.hstack([first + self.places.slot[strands] for first in firsts])

    def cross(self, strands: slice) -> Array:
        moments = self.moments[strands]
        n_strands, width, n_terms, _ = moments.shape
        cross = np.einsum("spjk,pq->sjpkq", moments, np.eye(width))
        return np.asarray(cross).reshape(n_strands, n_terms * width, n_terms * width)
