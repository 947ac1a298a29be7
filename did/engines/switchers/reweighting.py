"""Weigh the stayers so that they resemble the switchers (de Chaisemartin et al., 2022).

Within a place, logits on the regressors give the chances p₊, p₋ and p₀ of rising, falling and
staying. For WATS a stayer weighs (p₊ − p₋) / p₀. For ATS it weighs r / p₀, where r is the linear
prediction of 1/ΔD, counted as 0 for stayers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from did.numerics import Array
from did.numerics.codes import group_members
from did.numerics.logit import fit_logit

if TYPE_CHECKING:
    from did.engines.switchers.slopes import Steps


def stayers_weights(steps: Steps, chosen: Array, estimand: str) -> Array:
    """Return each entry's weight as a stayer for the ``chosen`` switchers, and 0 for switchers."""
    weights, involved = np.zeros(len(chosen)), np.flatnonzero(chosen | steps.stayers_for(chosen))
    for members in group_members(steps.place[involved], int(steps.place.max()) + 1):
        if len(rows := involved[members]):
            x = _standardised(steps.basis[:, rows], steps.weight[rows])
            weights[rows] = _in_one_place(x, steps.dose[rows], steps.weight[rows], estimand)
    return weights * steps.weight * (steps.dose == 0)


def _standardised(basis: Array, weights: Array) -> Array:
    x, shares = basis[1:][basis[1:].any(axis=1)], weights / weights.sum()
    x = x - (x @ shares)[:, None]
    return np.vstack([np.ones(len(weights)), x / np.sqrt(x**2 @ shares)[:, None]])


def _in_one_place(x: Array, dose: Array, weights: Array, estimand: str) -> Array:
    def chance(marked: Array) -> Array:
        share = weights @ marked / weights.sum()
        if len(x) == 1 or not marked.any():
            return np.full(len(marked), share)
        return np.asarray(expit(fit_logit(x, marked, weights, np.zeros(len(x))) @ x))

    if estimand == "wats":
        demand = chance(dose > 0) - chance(dose < 0)
    else:
        inverse = np.divide(1, dose, out=np.zeros(len(dose)), where=dose != 0)
        demand = np.linalg.solve(x * weights @ x.T, x @ (weights * inverse)) @ x
    return np.asarray(demand / np.where(dose == 0, chance(dose == 0), 1))
