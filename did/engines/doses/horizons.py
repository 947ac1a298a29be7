"""Reduce the panel to one cross-section of changes and doses per horizon.

With F the first dosed period, effect ℓ sets Y(F−1+ℓ) − Y(F−1) against the dose at F−1+ℓ, and
placebo ℓ sets Y(F−1−ℓ) − Y(F−1) against the same dose. Unit trends take each unit's line through
F−2 and F−1 out of every change, so placebo ℓ moves to F−2−ℓ (equation 7.12 of the textbook).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.data.panel import Panel, not_finite
from did.data.timeline import show
from did.engines.notes import shortfall
from did.engines.reading import method_that_suits
from did.errors import DidError, Note
from did.formula import FixedEffect
from did.inference.wald import JointTest, no_test
from did.numerics import Array


@dataclass(frozen=True)
class Horizon:
    """The units seen at one horizon. ``dose`` is the dose of the period, and ``exposure`` what
    the effect is divided by: that dose, or the sum of the doses so far.
    """

    event: int
    period: int
    unit: Array
    change: Array
    dose: Array
    exposure: Array
    weight: Array
    cluster: Array | None


@dataclass(frozen=True)
class Adoption:
    """``horizons`` holds the effects in order, then the placebos. ``base`` and ``start`` are the
    positions of F−1 and F, and ``floor`` is the dose at F from which doses are measured.
    """

    panel: Panel
    horizons: list[Horizon]
    base: int
    start: int
    floor: float

    @property
    def facts(self) -> dict[str, str]:
        base = _label(self.panel, self.base)
        if self.panel.spec.fixed_effects:
            base += ": less each unit's trend from the period before, which has no placebo"
        counting = "observed periods; 0 is the first dose, −2 the first placebo"
        return {"Base period": base, "Event time": counting}


def check_formula(panel: Panel, name: str) -> None:
    spec = panel.spec
    trend = FixedEffect((spec.unit,), spec.time)
    if not panel.index.is_grid:
        raise DidError(
            f"{name} needs one row per unit and period. Average the rows within {spec.unit} and "
            f"{spec.time}, and leave panel=False out."
        )
    others = [*spec.covariates, *(term for term in spec.fixed_effects if term != trend)]
    if others:
        raise DidError(
            f"{name} cannot adjust for {others[0]}; it takes only unit trends, as {trend}. "
            "Remove the term, or analyse each subgroup on its own."
        )


def read_adoption(
    panel: Panel,
    effects: int | None,
    placebos: int | None,
    cumulative: bool = False,
    from_lowest: bool = False,
) -> Adoption:
    """``cumulative`` divides by the doses so far; ``from_lowest`` measures them from the least."""
    index, periods = panel.index, panel.periods
    doses = np.where(panel.used & ~not_finite(panel.treatment), index.full(panel.treatment), np.nan)
    first = _first_dosed(panel, doses)
    before, after = periods[periods < first][::-1], periods[periods >= first]
    anchors = before[: 2 if panel.spec.fixed_effects else 1]
    if panel.spec.fixed_effects and len(anchors) < 2:
        raise panel.error("Unit trends need two periods before the doses begin; remove the trend.")
    panel, later = _limited(panel, after, effects, "effect")
    panel, earlier = _limited(panel, before[len(anchors) :], placebos, "placebo")
    panel = _with_anchors(panel.complete(), anchors)

    doses = np.where(panel.rows_by_unit[:, None] > 0, doses[:, after], np.nan)
    floors = np.fmin.reduce(doses, axis=0) if from_lowest else np.zeros(len(after))
    doses = doses - floors
    exposures = doses.cumsum(axis=1) if cumulative else doses
    # Each entry has an event, its period, and the column of doses that it is set against.
    plan = [(k, period, k) for k, period in enumerate(later)]
    plan += [(-2 - k, period, min(k, len(after) - 1)) for k, period in enumerate(earlier)]
    horizons = [
        _horizon(panel, event, period, anchors, doses[:, k], exposures[:, k])
        for event, period, k in plan
    ]
    return Adoption(
        _with_horizons(panel, horizons), horizons, base=before[0], start=first, floor=floors[0]
    )


def quasi_stayer_test(dose: Array, cluster: Array | None = None) -> JointTest:
    """Test that the positive doses reach down to zero: T = D₍₁₎/(D₍₂₎ − D₍₁₎), p = 1/(1 + T)."""
    if cluster is not None:  # a dose that a cluster's units share is one draw
        dose = np.unique([dose, cluster], axis=1)[0]
    hypothesis = "there are quasi-stayers"
    positive = dose[dose > 0]
    if len(positive) < 2:
        return no_test(hypothesis, "fewer than two doses are positive")
    lowest, second = np.partition(positive, 1)[:2]
    statistic = float(lowest / (second - lowest)) if second > lowest else np.inf
    return JointTest(hypothesis, statistic, 1, 1 / (1 + statistic), law="T")


def _first_dosed(panel: Panel, doses: Array) -> int:
    """Return the period in which the doses begin, or refuse any other design."""
    index, name = panel.index, panel.spec.treatment or "the treatment"
    dosed = doses > 0
    first = int(dosed.any(axis=0).argmax())
    negative = index.name_units(index.count_by_unit(doses < 0) > 0)
    untimely = index.name_units(dosed.any(axis=1) & (doses[:, first:] == 0).any(axis=1))
    if negative:
        problem = f"{name} is negative for units {negative}"
    elif not dosed.any():
        problem = f"{name} is never above 0"
    elif first == panel.periods[0]:
        problem = f"units {index.name_units(dosed[:, first])} have a dose in the first period"
    elif untimely:
        problem = f"units {untimely} start after {_label(panel, first)}, or return to 0"
    else:
        return first
    raise panel.error(
        f"Units must go from no dose to a positive one at one date, or stay at 0, but {problem}. "
        f"{method_that_suits(panel)} allows other designs."
    )


def _limited(panel: Panel, periods: Array, wanted: int | None, noun: str) -> tuple[Panel, Array]:
    notes = shortfall(noun, wanted, len(periods), "the periods allow no more")
    return panel.noting(*notes), periods[:wanted]


def _with_anchors(panel: Panel, anchors: Array) -> Panel:
    lacking = panel.index.full(panel.used)[:, anchors].sum(axis=1) < len(anchors)
    names = " or ".join(_label(panel, period) for period in anchors[::-1])
    return panel.drop_units(lacking, "no base period", f"not seen in {names}, the base period")


def _with_horizons(panel: Panel, horizons: list[Horizon]) -> Panel:
    absent = np.ones(len(panel.index.units), dtype=bool)
    for horizon in horizons:
        absent[horizon.unit] = False
    panel = panel.drop_units(absent, "no change", "with no change and dose to compare")
    if all(len(horizon.unit) == np.sum(~absent) for horizon in horizons):
        return panel
    return panel.noting(Note("gaps", "Some units lack a period, so the rows' samples differ."))


def _horizon(
    panel: Panel, event: int, period: int, anchors: Array, dose: Array, exposure: Array
) -> Horizon:
    index, way = panel.index, panel.clusters[0]
    unit = np.flatnonzero(index.full(panel.used)[:, period] & np.isfinite(exposure))
    outcome, time, base = panel.outcome, index.timeline.points, anchors[0]
    change = outcome[unit, period] - outcome[unit, base]
    if len(anchors) > 1:
        steps = (time[period] - time[base]) / (time[base] - time[anchors[1]])
        change = change - steps * (outcome[unit, base] - outcome[unit, anchors[1]])
    weight = index.full(panel.weights)[unit, period]
    cluster = None if way.is_unit or way.codes is None else index.full(way.codes)[unit, period]
    return Horizon(
        event=event,
        period=period,
        unit=unit,
        change=change,
        dose=dose[unit],
        exposure=exposure[unit],
        weight=weight,
        cluster=cluster,
    )


def _label(panel: Panel, period: int) -> str:
    return show(panel.index.timeline.labels[period])
