"""Switchers' change in outcome over two periods, less what the stayers like them predict.

Stayers predict by their mean within a *place* (the period, the set and each discrete earlier
treatment) or, with regressors, by a regression within it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from did.engines.switchers.histories import Histories
from did.engines.switchers.reweighting import stayers_weights
from did.numerics import Array
from did.numerics.codes import crossed, group_members
from did.numerics.matrices import ratio

ESTIMANDS = ("ats", "wats")
MAX_DISCRETE = 10  # values of another treatment


@dataclass(frozen=True)
class Conditions:
    """Arrays of units × periods whose earlier values switchers and stayers must share.

    ``treatments`` are matched exactly or, with a ``degree``, by a polynomial; so are those
    ``held`` that are not discrete, and none of them may change. ``covariates`` enter linearly.
    A change of treatment up to the ``threshold`` counts as none. Switchers whose earlier treatment
    lies beyond the stayers' are kept only with ``extrapolate``.
    """

    treatments: Sequence[Array]
    held: Sequence[Array]
    covariates: Sequence[Array]
    degree: int | None
    threshold: float = 0.0
    extrapolate: bool = True

    def change(self, earlier: Array, later: Array) -> Array:
        change = later - earlier * 1.0
        # The margin keeps 0.4 − 0.3 within a threshold of 0.1.
        return np.where(np.abs(change) <= self.threshold * (1 + 1e-9), 0, change)


@dataclass(frozen=True)
class Steps:
    """One entry per unit and pair of consecutive periods that has a part in some comparison.

    The outcomes' changes lead up to the period ``end``. ``basis`` is orthonormal over a place's
    stayers. ``changes`` has a row for each outcome, and ``gaps`` the same less the predictions.
    """

    unit: Array
    end: Array
    place: Array
    weight: Array
    dose: Array
    basis: Array
    changes: Array
    gaps: Array
    unmatched: Array  # the changes of treatment that no stayer could be compared with
    unmatched_unit: Array
    unmatched_end: Array

    def on_side(self, side: str) -> Array:
        """Mark the switchers "in", "out" or "both"."""
        if side == "both":
            return np.asarray(self.dose != 0)
        return np.asarray(self.dose > 0 if side == "in" else self.dose < 0)

    def sizes(self, estimand: str) -> Array:
        """Return what each switcher's slope is weighed by."""
        return self.weight * np.abs(self.dose) if estimand == "wats" else self.weight

    def stayers_for(self, switchers: Array) -> Array:
        """Mark the stayers that share a place with some of the marked switchers."""
        return np.asarray((self.dose == 0) & np.isin(self.place, self.place[switchers]))

    def share_kept(self, chosen: Array, unit_weights: Array) -> Array:
        """Give each entry the share of all units that its period does not leave out."""
        is_left_out = ~chosen & (self.dose != 0)
        ends = np.append(self.end[is_left_out], self.unmatched_end)
        weights = unit_weights[np.append(self.unit[is_left_out], self.unmatched_unit)]
        lost = np.bincount(ends, weights, minlength=self.end.max() + 1)
        return np.asarray(1 - lost[self.end] / unit_weights.sum())

    def by_units_kept(self, chosen: Array, unit_weights: Array) -> Steps:
        """Weigh each period by its mean over the units that it keeps, as R's command does."""
        return replace(self, weight=self.weight / self.share_kept(chosen, unit_weights))

    def slope(
        self, outcome: int, chosen: Array, estimand: str, estimator: str | None, n_units: int
    ) -> tuple[float, Array]:
        """Return the estimate over the chosen switchers, and each unit's influence on it.

        With an ``estimator`` named, the influence is the doubly robust one, as in the authors'
        code.
        """
        size = self.sizes(estimand) * chosen
        on_gap, gap = ratio(size, self.dose) / size.sum(), self.gaps[outcome]
        if estimator:
            on_stayers = stayers_weights(self, chosen, estimand) / size.sum()
        else:
            on_stayers = self.weight * (self.dose == 0) * _projected(on_gap, self.basis, self.place)
        loading = on_gap - on_stayers if estimator in ("ipw", "dr") else on_gap
        estimate = float(loading @ (self.changes[outcome] if estimator == "ipw" else gap))
        influence = (on_gap - on_stayers) * gap - estimate * size / size.sum()
        return estimate, np.bincount(self.unit, influence, n_units)


def find_steps(
    histories: Histories, outcomes: Sequence[Array], conditions: Conditions, lead: int, lags: int
) -> Steps:
    """``lead`` moves the outcomes' change back, among units that stood still since then."""
    weights = np.broadcast_to(histories.weights, histories.outcome.shape)
    unit, period = _usable_steps(histories, conditions, lead, lags)
    start, end = (unit, period - lead - 1), (unit, period - lead)
    earlier = histories.treatment[start] * 1.0
    dose, weight = (
        conditions.change(earlier, histories.treatment[unit, period]),
        weights[unit, period],
    )
    levels, regressors = _conditioning(conditions, earlier, start)
    place = crossed(histories.set[unit], period, *levels)
    staying = weight * (dose == 0)
    basis, matched = _basis(regressors, place, staying)
    if not conditions.extrapolate:
        matched &= _within_range(earlier, place, staying > 0)
    changes = np.array([outcome[end] - outcome[start] for outcome in outcomes])
    gaps = np.array([change - _projected(staying * change, basis, place) for change in changes])
    return Steps(
        unit=unit[matched],
        end=period[matched] - lead,
        place=place[matched],
        weight=weight[matched],
        dose=dose[matched],
        basis=basis[:, matched],
        changes=changes[:, matched],
        gaps=gaps[:, matched],
        unmatched=dose[~matched],
        unmatched_unit=unit[~matched],
        unmatched_end=period[~matched] - lead,
    )


def _usable_steps(
    histories: Histories, conditions: Conditions, lead: int, lags: int
) -> tuple[Array, Array]:
    """Return the units and periods t in which a unit may be a switcher or a stayer."""
    treatment, shape = histories.treatment, histories.outcome.shape
    seen = histories.seen & (np.broadcast_to(histories.weights, shape) > 0)
    furthest = 1 + lead + lags
    period = np.arange(furthest, shape[1])
    usable = seen[:, period - lead] & seen[:, period - lead - 1] & seen[:, period]
    usable &= np.isfinite(treatment[:, period] * 1.0 - treatment[:, period - 1])
    for back in range(2, furthest + 1):  # the treatment stands still until t − 1
        usable &= (
            conditions.change(treatment[:, period - back], treatment[:, period - back + 1]) == 0
        )
    for values in conditions.held:  # and the other treatments until t
        for back in range(furthest + 1):
            usable &= values[:, period - back] == values[:, period - 1]
    unit, column = np.nonzero(usable)
    return unit, period[column]


def _conditioning(
    conditions: Conditions, earlier: Array, start: tuple[Array, Array]
) -> tuple[list[Array], list[Array]]:
    """Return the codes of what is matched exactly, and the regressors for the rest."""
    exact: list[Array] = []
    smooth: list[Array] = []
    treatments = [earlier, *(values[start] * 1.0 for values in conditions.treatments)]
    if conditions.degree:
        smooth += treatments
    else:
        exact += treatments
    for values in conditions.held:
        held = values[start]
        if conditions.degree and len(np.unique(held)) > MAX_DISCRETE:
            smooth.append(held)
        else:
            exact.append(held)
    powers = range(1, (conditions.degree or 0) + 1)
    regressors = [values[start] for values in conditions.covariates]
    regressors += [(values - values[:1]) ** power for values in smooth for power in powers]
    return [np.unique(values, return_inverse=True)[1] for values in exact], regressors


def _within_range(values: Array, place: Array, is_stayer: Array) -> Array:
    ends = np.full((2, place.max(initial=0) + 1), -np.inf)
    for end, signed in zip(ends, (values, -values), strict=True):
        np.maximum.at(end, place[is_stayer], signed[is_stayer])
    return np.asarray((values <= ends[0, place]) & (-values <= ends[1, place]))


def _projected(values: Array, basis: Array, place: Array) -> Array:
    return np.asarray(sum(row * np.bincount(place, row * values)[place] for row in basis))


def _basis(regressors: Sequence[Array], place: Array, staying: Array) -> tuple[Array, Array]:
    """Return the basis, and mark the entries whose prediction the stayers determine."""
    total = np.bincount(place, staying)[place]
    basis, matched = np.zeros((1 + len(regressors), len(place))), total > 0
    basis[0] = ratio(1.0, np.sqrt(total))
    if not regressors:
        return basis, matched
    for rows in group_members(place, int(place.max(initial=-1)) + 1):
        if not matched[rows].any():
            continue
        x, weights = np.array([values[rows] for values in regressors]), staying[rows]
        x -= x[:, [weights.argmax()]]
        x = ratio(x - (x @ weights / weights.sum())[:, None], np.abs(x).max(axis=1, keepdims=True))
        sizes, directions = np.linalg.eigh((x * weights) @ x.T)
        known, rotated = sizes > 1e-12 * weights.sum(), directions.T @ x
        basis[1:, rows] = rotated * ratio(known * 1.0, np.sqrt(np.abs(sizes)))[:, None]
        matched[rows] = np.all(np.abs(rotated[~known]) < 1e-4, axis=0) | (weights > 0)
    return basis, matched
