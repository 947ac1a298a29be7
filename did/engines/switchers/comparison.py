"""Compare switchers' change in outcome with that of their stratum's units yet to switch.

For a switcher g that first changes treatment in period F, and t = F − 1 + ℓ,

    DID(g, ℓ) = Y(g, t) − Y(g, F − 1) − mean of [Y(h, t) − Y(h, F − 1)],

over the units h that have g's first treatment and still have it at t.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from did.engines.switchers.columns import Outcomes
from did.engines.switchers.paths import Paths
from did.numerics import Array
from did.numerics.codes import crossed, run_starts


class Span(NamedTuple):
    """The change Y[t − end] − Y[t − start], among the units compared at t = F − 1 + horizon."""

    horizon: int
    end: int
    start: int

    @classmethod
    def effect(cls, horizon: int) -> Span:
        return cls(horizon, end=0, start=horizon)

    @classmethod
    def placebo(cls, horizon: int) -> Span:
        return cls(horizon, end=2 * horizon, start=horizon)

    @classmethod
    def one_period_placebo(cls, lead: int) -> Span:
        return cls(horizon=1, end=lead, start=lead + 1)

    @property
    def is_placebo(self) -> bool:
        return self.end > 0

    def change(self, values: Array, periods: Array) -> Array:
        return np.asarray(values[periods - self.end] - values[periods - self.start])


@dataclass(frozen=True)
class Roles:
    """Who can be compared, in arrays of periods × classes."""

    paths: Paths
    never_only: bool

    @cached_property
    def _by_period(self) -> tuple[Array, Array]:
        seen = np.ascontiguousarray(self.paths.seen.T)
        return seen, np.ascontiguousarray(self.paths.scale.T) * seen

    def periods(self, span: Span) -> Array:
        """Return the periods t in which some switcher reaches the span's horizon."""
        paths = self.paths
        periods = np.flatnonzero(np.bincount(paths.switch[paths.sign != 0])) - 1 + span.horizon
        return periods[(periods >= max(span)) & (periods < paths.n_periods)]

    def controls(self, span: Span, periods: Array) -> Array:
        """Return the weight of each class as a control in each of the periods."""
        seen, scale = self._by_period
        waits_until = self.paths.n_periods - 1 if self.never_only else periods[:, None]
        usable = self.paths.switch > waits_until
        for back in {*span} - {0}:
            usable = usable & seen[periods - back]
        return np.asarray(scale[periods] * usable)

    def switchers(self, span: Span) -> tuple[Array, Array, Array]:
        """Return the classes whose change is observed, their period t and their weight."""
        paths = self.paths
        seen, scale = self._by_period
        period = paths.switch - 1 + span.horizon
        classes = np.flatnonzero((paths.sign != 0) & (period >= max(span)) & (period < len(seen)))
        period = period[classes]
        weight = scale[period, classes]
        for back in {*span} - {0}:
            weight = weight * seen[period - back, classes]
        return classes[weight > 0], period[weight > 0], weight[weight > 0]

    @cached_property
    def independent(self) -> tuple[Array, Array]:
        """Number the runs of classes that are one cluster of a stratum, and say for how many
        independent draws each run stands. Without clusters, a run is a class of many units.
        """
        paths = self.paths
        if paths.cluster is None:
            return np.arange(len(paths.count)), paths.count
        run = crossed(paths.stratum, paths.cluster)
        return run, np.ones(run.max() + 1)


@dataclass(frozen=True)
class Comparison:
    """One entry per class of switchers that has a control. Changes are sums of weight × change.

    ``place`` numbers the stratum × period, among ``n_places``. ``gap`` is the switchers' change
    less their controls', and ``covariate_gaps`` the same for each covariate.
    """

    span: Span
    n_places: int
    classes: Array
    period: Array
    place: Array
    weight: Array
    change: Array
    gap: Array
    covariate_gaps: Array
    control_weight: Array
    control_change: Array
    control_units: Array
    control_draws: Array
    is_among_controls: Array  # whether the switchers' cluster also has a control there

    def one_per_place(self, chosen: Array) -> Array:
        """Pick one of the chosen entries in each place, so that controls are counted once."""
        return np.asarray(np.unique(self.place[chosen], return_index=True)[1])


def compare(roles: Roles, outcomes: Outcomes, span: Span) -> Comparison:
    paths, sums, periods = roles.paths, outcomes.sums, roles.periods(span)
    classes, period, scale = roles.switchers(span)
    controls, strata = roles.controls(span, periods), run_starts(paths.stratum)
    row = np.searchsorted(periods, period)

    def of_controls(values: Array, starts: Array = strata) -> Array:
        return np.asarray(np.add.reduceat(values, starts, axis=1)[row, paths.stratum[classes]])

    has_control = of_controls(controls * sums.mass) > 0
    classes, period, scale, row = (values[has_control] for values in (classes, period, scale, row))
    weight, control_weight = scale * sums.mass[classes], of_controls(controls * sums.mass)

    def changes(values: Array) -> tuple[Array, Array, Array]:
        """Return the switchers' change, their controls', and the gap between them."""
        change = scale * (values[period - span.end, classes] - values[period - span.start, classes])
        control = of_controls(controls * span.change(values, periods))
        return change, control, change - weight * control / control_weight

    change, control_change, gap = changes(sums.outcome)
    units = of_controls((controls > 0) * paths.count)
    control_draws, is_shared = units, np.zeros(len(classes), dtype=bool)
    if paths.cluster is not None:
        run, draws = roles.independent
        runs = run_starts(run)
        present = np.logical_or.reduceat(controls > 0, runs, axis=1)
        control_draws = of_controls(present * draws, run_starts(paths.stratum[runs]))
        is_shared = present[row, run[classes]]
    return Comparison(
        span=span,
        n_places=len(periods) * len(strata),
        classes=classes,
        period=period,
        place=paths.stratum[classes] * len(periods) + row,
        weight=weight,
        change=change,
        gap=gap,
        covariate_gaps=np.array([changes(values)[2] for values in outcomes.covariates]),
        control_weight=control_weight,
        control_change=control_change,
        control_units=units,
        control_draws=control_draws,
        is_among_controls=is_shared,
    )
