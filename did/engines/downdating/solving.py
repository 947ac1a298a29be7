"""Solve the normal equations of the whole sample, and then those without each cluster.

In coordinates u that make the regressors orthonormal, the equations without cluster g have the
matrix I − H_g. The cluster's *leverage* H_g is 0 outside the few directions that its rows span, so
only a small matrix is inverted. A direction with leverage 1 is one that no other cluster informs:
whatever depends on it is unidentified. The coordinates move by −(I − H_g)⁺ X_g′W e_g
(MacKinnon, Nielsen and Webb, 2023).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.engines.downdating.samples import Run, Totals
from did.numerics import Array, Matrix
from did.numerics.codes import distinct_rows
from did.numerics.collinearity import independent_columns
from did.numerics.matrices import dense, indicator, ratio

_ROUNDING = 1e-10  # of a leverage, in a regression that is well conditioned
_UNIDENTIFIED = 1e-6  # of the length of a combination of the coordinates
_MODEST = 0.8  # a sum of squared leverages below this keeps each of them well away from 1


@dataclass(frozen=True)
class WholeFit:
    """The coefficients are ``root`` times u, and the features' are ``basis`` times u.

    ``fitted_basis`` is 0 on the features outside the regression. ``rounding`` is the error to
    expect of a leverage.
    """

    totals: Totals
    root: Array
    basis: Array
    fitted_basis: Array
    rounding: float

    @classmethod
    def of(cls, totals: Totals, design: Matrix, is_fitted: Array) -> WholeFit:
        design = dense(design)
        gram = (design * is_fitted[:, None]).T @ (totals.cross @ design)
        kept = independent_columns(gram)
        lengths = np.sqrt(np.diag(gram)[kept])
        factor = np.linalg.cholesky(gram[np.ix_(kept, kept)] / np.outer(lengths, lengths))
        inverse = np.linalg.inv(factor).T
        root = np.zeros((len(kept), len(lengths)))
        root[kept] = inverse / lengths[:, None]
        basis = design @ root
        rounding = max(_ROUNDING, 20 * np.finfo(float).eps * np.sum(inverse**2))
        return cls(totals, root, basis, basis * is_fitted[:, None], rounding)

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    @cached_property
    def coordinates(self) -> Array:
        return np.asarray(self.totals.outcome @ self.fitted_basis)

    @cached_property
    def predictions(self) -> Array:
        """Features × coordinates: how each sum of predicted outcomes moves."""
        return np.asarray(self.totals.cross @ self.basis)


@dataclass(frozen=True)
class _Downdate:
    """For some ``samples``, (I − H)⁺ = I + frame · gain · frame′.

    Each row of ``free`` is a direction that is left open in the sample ``free_in``.
    """

    samples: Array
    frame: Array
    gain: Array
    free: Array
    free_in: Array


@dataclass(frozen=True)
class RunFit:
    """A regression in each sample of a run."""

    whole: WholeFit
    run: Run

    @cached_property
    def _downdates(self) -> list[_Downdate]:
        return [_inverted(*leverage, self.whole.rounding) for leverage in self._leverages()]

    def _leverages(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield samples that lack equally many strands, orthonormal frames, and H within those."""
        run, basis, rank = self.run, self.whole.fitted_basis, self.whole.rank
        sizes = np.bincount(run.sample)
        for size in np.unique(sizes):
            samples = np.flatnonzero(sizes == size)
            strands = np.searchsorted(run.sample, samples)[:, None] + np.arange(size)
            features = run.features[strands].reshape(len(samples), -1)
            if features.shape[1] < rank:
                kind, example = distinct_rows(features)
                frame, spans = np.linalg.qr(basis[features[example]].transpose(0, 2, 1))
                frame, spans = frame[kind], spans.transpose(0, 2, 1)[kind]
            else:
                frame, spans = np.eye(rank)[None], basis[features]
            moved = run.cross[strands] @ spans.reshape(*strands.shape, -1, spans.shape[2])
            yield samples, frame, spans.transpose(0, 2, 1) @ moved.reshape(spans.shape)

    def solve(self, right: Array) -> Array:
        """Multiply samples × coordinates × anything by each sample's (I − H)⁺."""
        solved = right.copy()
        for downdate in self._downdates:
            in_frame = downdate.frame.transpose(0, 2, 1) @ right[downdate.samples]
            solved[downdate.samples] += downdate.frame @ (downdate.gain @ in_frame)
        return solved

    @cached_property
    def shifts(self) -> Array:
        """Samples × coordinates: how far each deletion moves them."""
        run, whole = self.run, self.whole
        coefficients = (whole.basis @ whole.coordinates)[run.features]
        predicted = np.einsum("sij,sj->si", run.cross, coefficients)
        scores = run.by_feature(run.products.outcome[run.strands] - predicted) @ whole.fitted_basis
        return np.asarray(-self.solve(scores[:, :, None])[:, :, 0])

    def loadings(self, on_coordinates: Array) -> Array:
        """Turn weights of samples × coordinates × combinations into weights on the features."""
        return np.asarray(self.whole.fitted_basis @ self.solve(on_coordinates))

    @cached_property
    def free(self) -> tuple[Array, Array]:
        """The directions that deletions leave open, one a row, and the sample of each."""
        directions = np.vstack([downdate.free for downdate in self._downdates])
        return directions, np.concatenate([downdate.free_in for downdate in self._downdates])

    def unidentified(self, combinations: Array, along_free: Array | None = None) -> Array:
        """Mark samples × the combinations of coordinates, one a row, that they leave open.

        Where the combinations differ by sample, ``along_free`` gives their change in each of the
        free directions.
        """
        directions, sample = self.free
        if along_free is None:
            along_free = directions @ combinations.T
        floor = max(_UNIDENTIFIED, self.whole.rounding) * np.linalg.norm(combinations, axis=1)
        is_open = np.zeros((len(self.run), len(combinations)), dtype=bool)
        direction, combination = np.nonzero(np.abs(along_free) > floor)
        is_open[sample[direction], combination] = True
        return is_open

    @cached_property
    def slot_counts(self) -> Array:
        """Samples × slots: the number of rows that are left."""
        left_out = self.run.by_slot(self.run.products.places.counts)
        return np.asarray(self.whole.totals.counts - left_out)

    @cached_property
    def slot_weights(self) -> Array:
        left_out = self.run.by_slot(self.run.products.places.weights)
        return np.where(self.slot_counts > 0, self.whole.totals.weights - left_out, 0)

    def predicted(self, coordinates: Array) -> Array:
        """Take samples × coordinates to samples × features: Σ w z Ŷ over the rows that are left."""
        left_out = self.run.times((coordinates @ self.whole.basis.T)[:, :, None])[:, :, 0]
        return np.asarray(coordinates @ self.whole.predictions.T - left_out)

    @cached_property
    def unpredictable(self) -> Array:
        """Mark samples × the slots outside the regression whose prediction is left open."""
        products, (directions, sample) = self.run.products, self.free
        slots = slice(products.places.n_slots)
        if not len(sample):
            return np.zeros(self.slot_counts.shape, dtype=bool)
        # What moves along any of a sample's free directions moves along a random mix of them.
        mix = np.random.default_rng(0).uniform(1, 2, len(sample))
        moved = self.predicted(indicator(sample, len(self.run), mix).T @ directions)[:, slots]
        is_open = self.unidentified(self.whole.predictions[slots], along_free=moved[sample])
        return np.asarray(is_open & ~products.is_fitted[slots])


def _inverted(samples: Array, frame: Array, leverage: Array, rounding: float) -> _Downdate:
    """Invert I − H. Only the few clusters of high leverage need its eigenvalues."""
    is_high = np.einsum("gij,gij->g", leverage, leverage) > _MODEST
    gain, modest = np.empty(leverage.shape), leverage[~is_high]
    gain[~is_high] = np.linalg.solve(np.eye(leverage.shape[1]) - modest, modest)

    shares, vectors = np.linalg.eigh(leverage[is_high])
    is_free = shares > 1 - rounding
    gains = ratio(shares, np.where(is_free, 0, 1 - shares))
    gain[is_high] = (vectors * gains[:, None, :]) @ vectors.transpose(0, 2, 1)
    directions = np.broadcast_to(frame, (len(samples), *frame.shape[1:]))[is_high] @ vectors
    high, column = np.nonzero(is_free)
    return _Downdate(samples, frame, gain, directions[high, :, column], samples[is_high][high])
