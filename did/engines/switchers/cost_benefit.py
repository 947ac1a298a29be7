"""The cost-benefit ratios δ+ and δ− (section 3.1): total effect over total dose, discounted.

    δ = Σ βᵗ·N·DID(g, ℓ) / Σ βᵗ·N·(D(g, t) − D(g, 1)),

over the switchers g of one direction and their horizons ℓ, with t the period and N the weight.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from did.engines.switchers.event_study import EventStudy, Row
from did.engines.switchers.histories import Histories
from did.errors import DidError
from did.numerics import Array

SIDES = {"in": 1, "out": -1}


@dataclass(frozen=True)
class Ratio:
    """One direction's ratio, which is parameter number ``parameter``.

    ``dose`` and ``weight`` are discounted totals over the switchers' rows behind it.
    """

    side: str
    parameter: int
    dose: float
    weight: float
    compared: Array  # classes × periods


def add_ratios(study: EventStudy, effects: list[Row]) -> list[Ratio]:
    """Add a parameter for each direction whose doses do not cancel."""
    ratios = (_add_ratio(study, effects, side) for side in SIDES)
    return [ratio for ratio in ratios if ratio]


def _add_ratio(study: EventStudy, effects: list[Row], side: str) -> Ratio | None:
    paths, sign = study.contrasts.paths, SIDES[side]
    marked = [(row, paths.sign[row.classes] == sign) for row in effects]
    marked = [(row, on_side) for row, on_side in marked if on_side.any()]
    dose, weight = 0.0, 0.0
    for row, on_side in marked:
        dose += sign * (row.weight * paths.dose_at(row.classes, row.event))[on_side].sum()
        weight += row.weight[on_side].sum()
    if not dose:
        return None
    (parameter,) = study.contrasts.new(1)
    compared = np.zeros_like(paths.seen)
    for row, on_side in marked:
        chosen = np.flatnonzero(row.chosen)[on_side]
        period = row.comparison.period[chosen]
        coefficient = sign * study.discount**period / dose
        study.add(row.comparison, chosen, np.full(len(chosen), parameter), coefficient)
        compared[row.classes[on_side], period] = True
    return Ratio(side, parameter, dose=float(dose), weight=float(weight), compared=compared)


def average_shares(ratios: list[Ratio], as_in_paper: bool) -> Array:
    """The paper weighs the directions by their mean dose, did_multiplegt_dyn by their total."""
    sizes = np.array([ratio.dose / ratio.weight if as_in_paper else ratio.dose for ratio in ratios])
    return np.asarray(sizes / sizes.sum())


def truncation_table(
    study: EventStudy,
    histories: Histories,
    ratios: list[Ratio],
    outcome_range: tuple[float, float] | None,
) -> pd.DataFrame:
    """Report λ, the share of the dose whose effects can be estimated, and bounds for the rest.

    An effect that no control reveals is the outcome less some value in ``outcome_range``.
    """
    paths, rows = study.contrasts.paths, []
    discounted = paths.scale * study.discount ** np.arange(paths.n_periods)
    weight = discounted * study.contrasts.outcomes.sums.mass[:, None]
    has_switched = np.arange(paths.n_periods) >= paths.switch[:, None]
    for ratio in ratios:
        sign = SIDES[ratio.side]
        affected = paths.present & has_switched & (paths.sign == sign)[:, None]
        whole = sign * np.sum(weight * paths.dose * affected)
        row = {"switchers": ratio.side, "share_kept": ratio.dose / whole}
        if outcome_range:
            left = (affected & ~ratio.compared)[paths.of_unit] * histories.weights
            left = left * study.discount ** np.arange(paths.n_periods)
            known = study.contrasts.values[ratio.parameter] * ratio.dose
            ends = [known + sign * np.sum(left * (histories.outcome - y)) for y in outcome_range]
            row["bound_low"], row["bound_high"] = sorted(np.divide(ends, whole))
        rows.append(row)
    return pd.DataFrame(rows)


def require_in_range(histories: Histories, outcome_range: tuple[float, float], name: str) -> None:
    values = histories.outcome[np.broadcast_to(histories.seen, histories.outcome.shape)]
    if values.min() < outcome_range[0] or values.max() > outcome_range[1]:
        raise DidError(
            f"outcome_range is {outcome_range}, but {name} runs from {values.min():g} to "
            f"{values.max():g}."
        )
