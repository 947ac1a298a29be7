"""Synthetic DID with the covariates' slopes β chosen together with the weights.

Following footnote 4 of Arkhangelsky et al. (2021), the unit weights ω, the time weights λ and β
minimise the sum of the two weights' losses on Y − Xβ. Each loss is a mean squared gap plus a ridge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from did.engines.synthetic.study import least_squares
from did.engines.synthetic.weighting import TIE_BREAK, Solver
from did.errors import DidError
from did.numerics import Array

_MOST_STEPS = 10_000


class _Loss(NamedTuple):
    """``gaps`` are (Y and each X) × candidates × targets, and ``ridge`` is in units of noise."""

    gaps: Array
    ridge: float

    def net(self, slopes: Array) -> Array:
        return np.asarray(np.tensordot(np.append(1, -slopes), self.gaps, 1))

    def misses(self, weights: Array) -> Array:
        """Return (Y and each X) × targets, scaled so that squares add up to a mean."""
        return np.asarray(weights @ self.gaps / np.sqrt(self.gaps.shape[2]))


def optimized(controls: Array, treated: Array, start: int, solver: Solver) -> list[Array]:
    """Take (Y and each standardised X) × units × periods, and return ω, λ and β."""
    of_units = controls[..., :start] - treated[..., :start].mean(axis=1, keepdims=True)
    of_times = controls[..., :start] - controls[..., start:].mean(axis=2, keepdims=True)
    losses = [
        _Loss(gaps - gaps.mean(axis=2, keepdims=True), ridge)
        for gaps, ridge in (
            (of_units, treated[0, :, start:].size ** 0.25),
            (of_times.transpose(0, 2, 1), TIE_BREAK),
        )
    ]
    if solver.is_exact or solver.is_replicate:
        return _alternated(losses, solver)
    return _descended(losses, solver.noise)


def _alternated(losses: list[_Loss], solver: Solver) -> list[Array]:
    """Solve for the weights and for the slopes in turn, from even weights."""
    weights, slopes = _even(losses), np.full(len(losses[0].gaps) - 1, np.inf)
    tolerance = (1e-4 if solver.is_replicate else 1e-9) * solver.noise
    for _ in range(_MOST_STEPS):
        misses = _misses(losses, weights)
        earlier, slopes = slopes, least_squares(misses[1:].T, misses[0])
        weights = [solver.weights(loss.net(slopes), loss.ridge, False) for loss in losses]
        if np.abs(slopes - earlier).max() <= tolerance:
            break
    return [*weights, slopes]


def _descended(losses: list[_Loss], noise: float) -> list[Array]:
    """Iterate as synthdid and sdid do: a Frank-Wolfe step for each set of weights, and then a
    gradient step of length 1/k for the slopes. That stops short of the minimum.
    """
    weights, slopes, total = _even(losses), np.zeros(len(losses[0].gaps) - 1), np.inf
    ridges = [(loss.ridge * noise) ** 2 for loss in losses]
    for count in range(_MOST_STEPS + 1):
        weights = [
            _towards_the_best(loss.net(slopes), each, ridge)
            for loss, each, ridge in zip(losses, weights, ridges, strict=True)
        ]
        misses = _misses(losses, weights)
        left = misses[0] - slopes @ misses[1:]
        earlier, total = total, left @ left + np.dot(ridges, [each @ each for each in weights])
        if not total < 1e20 * noise**2 + 1e20 * misses[0] @ misses[0]:
            raise DidError("The iteration for the covariates' slopes diverges; use solver='exact'.")
        if count == _MOST_STEPS or (count > 1 and abs(total - earlier) <= (1e-5 * noise) ** 2):
            break
        slopes = slopes + misses[1:] @ left / (count + 1)
    return [*weights, slopes]


def _even(losses: list[_Loss]) -> list[Array]:
    return [np.full(loss.gaps.shape[1], 1 / loss.gaps.shape[1]) for loss in losses]


def _misses(losses: list[_Loss], weights: list[Array]) -> Array:
    return np.hstack([loss.misses(each) for loss, each in zip(losses, weights, strict=True)])


def _towards_the_best(gaps: Array, weights: Array, ridge: float) -> Array:
    """Move to the least loss on the line towards the most promising candidate."""
    miss, ridge = weights @ gaps, ridge * gaps.shape[1]
    slope = gaps @ miss + ridge * weights
    best, direction = slope.argmin(), -weights
    direction[best] += 1
    curvature = np.sum((gaps[best] - miss) ** 2) + ridge * (direction @ direction)
    step = -(slope @ direction) / curvature if curvature > 0 else 0
    return np.asarray(weights + min(max(step, 0), 1) * direction)
