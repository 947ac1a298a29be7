"""Weighted logit by Newton's method, on samples that are all ones or all zeros."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from did.numerics import Array, across
from did.numerics.matrices import weighted_gram

MAX_STEPS = 200
MAX_GUESS = 1.0  # a guess further out than this is no safe place to start
LONGEST_STEP = 10.0  # where probabilities saturate, a full Newton step can be astronomical
# Newton's decrement per unit of weight. Its root is about the error left in the coefficients.
DECREMENT = 1e-20
# Under separation the decrement shrinks slowly, but measures the probabilities' error directly.
SEPARATED_DECREMENT = 1e-11


class Outcomes(NamedTuple):
    """Observations (the columns of ``x``, whose first row is 1) with the same response."""

    response: bool
    x: Array
    weights: Array


class Logit(NamedTuple):
    """``odds`` are each sample's fitted odds."""

    coefficients: Array
    information: Array
    odds: list[Array]


def odds(coefficients: Array, x: Array) -> Array:
    index = coefficients @ x
    return np.exp(np.minimum(index, 300, out=index), out=index)


def discriminant(ones: Array, zeros: Array) -> Array:
    """Guess the logit from each response's Σ w x x′. For normal covariates it is nearly right."""
    means = ones[0] / ones[0, 0], zeros[0] / zeros[0, 0]
    within = ones + zeros - np.outer(ones[0], means[0]) - np.outer(zeros[0], means[1])
    within[0, 0] = ones[0, 0] + zeros[0, 0]  # in place of the intercept's zero
    slopes = solve_information(within, means[0] - means[1]) * within[0, 0]
    if np.abs(slopes).max() > MAX_GUESS:
        slopes[:] = 0
    slopes[0] = np.log(ones[0, 0] / zeros[0, 0]) - slopes[1:] @ (means[0] + means[1])[1:] / 2
    return slopes


def fit_logit(samples: Sequence[Outcomes], coefficients: Array) -> Logit:
    """Fit the logit on standardised covariates, starting from the given coefficients."""
    sizes = [sum(s.weights.sum() for s in samples if s.response == r) for r in (True, False)]
    size = across.total(np.array(sizes)).min()
    step, previous = np.zeros_like(coefficients), np.inf
    for _ in range(MAX_STEPS):
        fitted = [odds(coefficients, sample.x) for sample in samples]
        score, information = _derivatives(samples, fitted)
        if score @ step < -1e-3 * size and _overshot(samples, coefficients, step):
            step = step / 2
            coefficients = coefficients - step
            continue
        step = solve_information(information, score)
        decrement = float(score @ step) / size
        step *= min(1, LONGEST_STEP / (np.abs(step).max() + 1e-300))
        if decrement < DECREMENT or 0.1 * previous < decrement < SEPARATED_DECREMENT:
            break
        coefficients, previous = coefficients + step, decrement
    return Logit(coefficients, information, fitted)


def solve_information(information: Array, right: Array) -> Array:
    # The ridge only matters in the directions that separation has flattened.
    ridged = information.copy()
    ridged.flat[:: len(ridged) + 1] += 1e-14 * information[0, 0] + 1e-300
    return np.linalg.solve(ridged, right)


def _derivatives(samples: Sequence[Outcomes], fitted: list[Array]) -> tuple[Array, Array]:
    score: Any = 0
    information: Any = 0
    for (response, x, weights), ratios in zip(samples, fitted, strict=True):
        zero = ratios + 1
        np.reciprocal(zero, out=zero)
        one = ratios * zero
        residual = weights * (zero if response else one)
        score += (x @ residual) * (1 if response else -1)
        residual *= one if response else zero
        information += weighted_gram(x, residual)
    return across.total((score, information))


def _overshot(samples: Sequence[Outcomes], coefficients: Array, step: Array) -> bool:
    rise = _deviance(samples, coefficients) - _deviance(samples, coefficients - step)
    return across.total(rise) > 0


def _deviance(samples: Sequence[Outcomes], coefficients: Array) -> float:
    return sum(
        float(weights @ np.logaddexp(0, (-coefficients if response else coefficients) @ x))
        for response, x, weights in samples
    )
