"""Complete a matrix as row effects + column effects + Xβ + L, where L has low rank.

With the unknown entries filled in and Xβ taken off, the best L has the singular vectors of what is
left net of row and column means. Filling the entries with that fit, and updating β, lowers the loss
each time (Mazumder, Hastie and Tibshirani, 2010). Anderson's acceleration extrapolates those steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from did.numerics import Array

_MEMORY = 12
_SLIGHT = 0.01  # a threshold, as a share of the matrix's norm


class Effort(NamedTuple):
    tolerance: float
    most_steps: int


PRECISE, ROUGH = Effort(1e-12, 20_000), Effort(1e-5, 150)


@dataclass(frozen=True)
class Shrinkage:
    """L's singular values are lowered by the ``threshold``, or else only ``rank`` are kept."""

    threshold: float = 0.0
    rank: int | None = None

    def remainder(self, within: Array) -> tuple[Array, float, int]:
        """Return what L leaves of the matrix, the loss with its penalty, and L's rank."""
        tall = within if within.shape[0] >= within.shape[1] else within.T
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        sizes = np.sqrt(squares.clip(min=0))
        n_kept = np.count_nonzero(sizes > self.threshold) if self.rank is None else self.rank
        first = max(len(sizes) - n_kept, 0)
        vectors, sizes = vectors[:, first:], sizes[first:]
        shares = 1 - self.threshold / sizes if self.threshold else 1.0
        left = tall - (tall @ vectors * shares) @ vectors.T
        loss = np.vdot(left, left) / 2 + self.threshold * np.sum(sizes - self.threshold)
        return left if tall is within else left.T, float(loss), len(sizes)


class Completion(NamedTuple):
    """``fitted`` leaves out Xβ. ``state`` can start the solution of a similar problem."""

    fitted: Array
    slopes: Array
    rank: int
    state: Array
    converged: bool


class Incomplete:
    """A matrix of which only the ``known`` entries count. ``covariates`` have a third axis."""

    def __init__(self, values: Array, covariates: Array, known: Array) -> None:
        self._unknown = np.flatnonzero(~known)
        self._values, covariates = (
            np.where(known, values, 0),
            np.where(known[..., None], covariates, 0),
        )
        self._effects = _TwoWay(known)
        # Net of the effects and orthonormal, the covariates can all take steps of length 1.
        net = [self._effects.residuals(x).ravel() for x in np.moveaxis(covariates, 2, 0)]
        raw = covariates.reshape(values.size, covariates.shape[2])
        self.net_covariates = np.reshape(net, raw.shape[::-1]).T
        self.net_covariates *= np.sum(self.net_covariates**2, axis=0) > 1e-22 * np.sum(
            raw**2, axis=0
        )
        scale = np.linalg.norm(raw, axis=0) + (~raw.any(axis=0))
        basis, sizes, axes = np.linalg.svd(self.net_covariates / scale, full_matrices=False)
        is_real = sizes > 1e-10
        self._basis, self._to_slopes = (
            basis[:, is_real],
            (axes[is_real].T / sizes[is_real]) / scale[:, None],
        )
        self._covariates = covariates
        self._net = self._effects.residuals(self._values)

    @property
    def _without_low_rank(self) -> Array:
        return np.append(np.zeros(len(self._unknown)), self._net.ravel() @ self._basis)

    @property
    def largest_size(self) -> float:
        """The threshold from which L is 0."""
        return float(np.linalg.norm(self._filled(self._without_low_rank), 2))

    def roughly_completed(self, shrinkage: Shrinkage) -> Completion:
        """A step is at most about the threshold, so a slight one is reached from larger ones."""
        share = shrinkage.threshold / (float(np.linalg.norm(self._net)) or 1)
        if not 0 < share < _SLIGHT:
            return self.completed(shrinkage, ROUGH)
        larger = self.roughly_completed(Shrinkage(10 * shrinkage.threshold))
        effort = Effort(ROUGH.tolerance * share / _SLIGHT, ROUGH.most_steps)
        return self.completed(shrinkage, effort, larger.state)

    def _filled(self, state: Array) -> Array:
        filled = self._net.ravel() - self._basis @ state[len(self._unknown) :]
        filled[self._unknown] = state[: len(self._unknown)]
        return np.asarray(filled.reshape(self._net.shape))

    def _remainder(self, state: Array, shrinkage: Shrinkage) -> tuple[Array, float, int]:
        within = self._filled(state)
        within -= within.sum(axis=0) / within.shape[0]
        within -= within.sum(axis=1, keepdims=True) / within.shape[1]
        return shrinkage.remainder(within)

    def completed(
        self, shrinkage: Shrinkage, effort: Effort, start: Array | None = None
    ) -> Completion:
        def step(state: Array) -> tuple[Array, float]:
            left, loss, _ = self._remainder(state, shrinkage)
            return np.concatenate([-left.take(self._unknown), left.ravel() @ self._basis]), loss

        least = effort.tolerance * np.linalg.norm(self._net) + 1e-14 * np.linalg.norm(self._values)
        start = self._without_low_rank if start is None else start
        state, converged = _fixed_point(step, start, least, effort.most_steps)
        left, _, rank = self._remainder(state, shrinkage)
        slopes = self._to_slopes @ state[len(self._unknown) :]
        additive = self._effects.fitted(self._values - self._covariates @ slopes)
        return Completion(additive + self._filled(state) - left, slopes, rank, state, converged)


class _TwoWay:
    """Least squares on row and column effects, over the known entries."""

    def __init__(self, known: Array) -> None:
        self._known = known * 1.0
        self._shares = self._known / np.maximum(known.sum(axis=1, keepdims=True), 1)
        gram = np.diag(known.sum(axis=0)) - self._known.T @ self._shares
        self._inverse = np.linalg.pinv(gram, rcond=1e-11, hermitian=True)

    def fitted(self, values: Array) -> Array:
        """``values`` are 0 where they are unknown."""
        means = np.sum(values * self._shares, axis=1)
        columns = self._inverse @ (values.sum(axis=0) - means @ self._known)
        return np.asarray((means - self._shares @ columns)[:, None] + columns)

    def residuals(self, values: Array) -> Array:
        return np.asarray((values - self.fitted(values)) * self._known)


def _fixed_point(
    step: Callable[[Array], tuple[Array, float]], state: Array, least: float, most_steps: int
) -> tuple[Array, bool]:
    """``step`` gives a move that lowers the loss, and the loss. Extrapolate while that gains."""
    move, loss = step(state)
    changes, leaps, count = np.zeros((_MEMORY, len(state))), np.zeros((_MEMORY, len(state))), 0
    for _ in range(most_steps):
        if move @ move <= least**2:
            return state, True
        trial, recent = state + move, changes[:count]
        if count:
            gram = recent @ recent.T
            gram.flat[:: len(gram) + 1] *= 1 + 1e-10
            trial -= np.linalg.solve(gram, recent @ move) @ leaps[:count]
        next_move, next_loss = step(trial)
        if count and not next_loss <= loss * (1 + 1e-12):
            count = 0
            continue
        change = next_move - move
        if change.any():
            changes[count % _MEMORY], leaps[count % _MEMORY] = change, trial - state + change
            count += 1
        state, move, loss = trial, next_move, next_loss
    return state, False
