"""Centre each unit's change within its cohort, as did_multiplegt_dyn's variance does.

A unit's score is √(n / (n − 1)) × weight × (change − the cohort's mean change), with n the cohort's
independent draws. A cohort of one draw has no spread, so it takes a coarser cohort's mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from did.engines.switchers.comparison import Comparison, Roles
from did.numerics import Array
from did.numerics.codes import crossed
from did.numerics.matrices import ratio


class Centring(NamedTuple):
    """A unit's score is factor × weight × (change − centre)."""

    factor: Array
    centre: Array

    @classmethod
    def around(
        cls, change: Array, weight: Array, draws: Array, fallback: Centring | None = None
    ) -> Centring:
        """Centre on a cohort's mean where it has two or more independent draws."""
        factor, centre = fallback or (1.0, 0.0)
        correction = np.sqrt(ratio(draws, np.maximum(draws - 1, 0)))
        return cls(
            factor=np.where(draws > 1, correction, factor),
            centre=np.where(draws > 1, change / weight, centre),
        )


def centrings(
    roles: Roles,
    comparison: Comparison,
    chosen: Array,
    cohorts: list[Array],
    count_units: bool,
    expected: Array | None,
) -> tuple[Centring, Centring]:
    """Return the centring of each chosen class of switchers, and of its controls.

    ``cohorts`` are ever coarser groupings of the switchers; the finest with two draws is used, or
    with ``count_units``, two units. The last resort pools switchers with controls, which is
    conservative. With ``expected`` effects, the resort before that pools the switchers net of them.
    """
    paths, classes = roles.paths, comparison.classes[chosen]
    weight, change = comparison.weight[chosen], comparison.change[chosen]
    control_weight = comparison.control_weight[chosen]
    control_change = comparison.control_change[chosen]
    control_draws = comparison.control_draws[chosen]
    side = crossed(comparison.place[chosen], (paths.sign[classes] > 0).astype(np.intp))

    further_draws = _draws(roles, classes, side, counted=~comparison.is_among_controls[chosen])
    pooled = Centring.around(
        change=_total(side, change) + control_change,
        weight=_total(side, weight) + control_weight,
        draws=further_draws + control_draws,
    )
    switchers = pooled
    if expected is not None:
        draws = _draws(roles, classes, side)
        net = Centring.around(_total(side, change - expected * weight), _total(side, weight), draws)
        switchers = Centring(
            factor=np.where(draws > 1, net.factor, pooled.factor),
            centre=np.where(draws > 1, net.centre + expected, pooled.centre),
        )
    for grouping in reversed(cohorts):
        cohort = crossed(side, grouping)
        if count_units:
            size = _total(cohort, paths.count[classes])
        else:
            size = _draws(roles, classes, cohort)
        switchers = Centring.around(_total(cohort, change), _total(cohort, weight), size, switchers)
    return switchers, Centring.around(control_change, control_weight, control_draws, pooled)


def _total(cohort: Array, values: Array) -> Array:
    return np.asarray(np.bincount(cohort, values)[cohort])


def _draws(roles: Roles, classes: Array, cohort: Array, counted: Array | bool = True) -> Array:
    """Count the units or clusters in each class's cohort."""
    if roles.paths.cluster is None:
        return _total(cohort, roles.paths.count[classes])
    run, draws = roles.independent
    pair = crossed(cohort, run[classes])
    return np.round(_total(cohort, counted * draws[run[classes]] / np.bincount(pair)[pair]))
