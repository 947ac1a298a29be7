"""Reduce a study to one change in the outcome for each group and cohort.

A group is a cluster. Cohort k's *change* Δ_k compares some periods with its base period. With ω
and v the treated and control groups' shares, the estimate is

    Σ_g ω_g (Δ_k(g) of treated group g − Σ_h v_h Δ_k(g) of control group h),

which is a difference of two weighted means, as in the textbook's equation 3.18.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.checks.shared.group_periods import GroupPeriods
from did.data.panel import Panel
from did.engines.comparison import with_comparison_group
from did.errors import listing
from did.numerics import Array
from did.numerics.codes import is_nested


@dataclass(frozen=True)
class Roster:
    """Every group of the sample, even those that the effect leaves out, with its fixed weight.

    ``paths`` are groups × ``times``. The controls' ``adoption`` is infinite.
    """

    paths: Array
    times: Array
    adoption: Array
    weights: Array


@dataclass(frozen=True)
class Groups:
    """The treated groups, then the controls.

    ``paths`` are groups × periods, and ``contrasts`` periods × cohorts. ``cohort`` is each treated
    group's column of them, and ``first`` each cohort's first treated period.
    """

    paths: Array
    contrasts: Array
    cohort: Array
    first: Array
    weights: Array
    sizes: Array
    roster: Roster

    @property
    def n_treated(self) -> int:
        return len(self.cohort)

    @property
    def n_control(self) -> int:
        return len(self.paths) - self.n_treated

    @property
    def treated(self) -> slice:
        return slice(self.n_treated)

    @property
    def controls(self) -> slice:
        return slice(self.n_treated, None)

    @property
    def is_treated(self) -> Array:
        return np.arange(len(self.paths)) < self.n_treated

    @cached_property
    def shares(self) -> Array:
        """ω, then v."""
        treated, controls = self.weights[self.treated], self.weights[self.controls]
        return np.concatenate([treated / treated.sum(), controls / controls.sum()])

    @property
    def signed_shares(self) -> Array:
        return np.where(self.is_treated, self.shares, -self.shares)

    @cached_property
    def cohort_shares(self) -> Array:
        return np.bincount(self.cohort, self.shares[self.treated])

    @cached_property
    def changes(self) -> Array:
        """Groups × cohorts, net of the controls' mean."""
        changes, controls = self.paths @ self.contrasts, self.controls
        return np.asarray(changes - self.shares[controls] @ changes[controls])

    def matched(self, by_cohort: Array, order: Array | None = None) -> Array:
        """Give a treated group its cohort's column, and a control the mean over cohorts.

        Each row of ``order`` says which group stands in each group's place.
        """
        table = np.column_stack([by_cohort, by_cohort @ self.cohort_shares])
        column = np.append(self.cohort, np.full(self.n_control, -1))
        return table[np.arange(len(table)) if order is None else order, column]

    @cached_property
    def estimate(self) -> float:
        return float(self.signed_shares @ self.matched(self.changes))

    @property
    def effective_number(self) -> float:
        """Carter, Schnepel and Steigerwald's G*, for errors independent between periods too."""
        squares = np.sum(self.contrasts**2, axis=0)[self.cohort]
        of_controls = np.sum((self.contrasts @ self.cohort_shares) ** 2)
        parts = self.shares**2 * np.append(squares, np.full(self.n_control, of_controls))
        return float(parts.sum() ** 2 / np.sum(parts**2))


def balanced_sample(panel: Panel) -> tuple[Panel, Array]:
    """Keep what is seen in every period; give the cohorts' dates, infinite for the controls."""
    panel = with_comparison_group(panel.complete(), anticipation=0)[0]
    why = "that are not seen in every period"
    if panel.index.is_grid:
        panel = panel.drop_units(panel.rows_by_unit < len(panel.periods), "unbalanced", why)
    cells = GroupPeriods.of(panel)
    has_gaps = np.any(cells.totals(np.ones(len(cells.group))) == 0, axis=1)
    in_gapped_group = cells.scatter(has_gaps[cells.group], False)
    panel = panel.drop(in_gapped_group, "unbalanced", f"of groups {why}")
    return with_comparison_group(panel, anticipation=0)[:2]


def collapse(
    panel: Panel, dates: Array, event: float | None, base: int | str, size: Array
) -> Groups:
    """``size`` is a row array, which adds up to each group's size in a period."""
    cells, times = GroupPeriods.of(panel), panel.times
    date = panel.on_rows(panel.index.of_units(dates[panel.cohorts.code]))
    if not is_nested(cells.group, date):
        raise panel.error(
            f"The units of each {panel.clusters[0].name} must be first treated together. Cluster "
            "at the level of treatment, or use did.twfe or did.sun_abraham with vcov='hc2'."
        )
    adoption = np.zeros(cells.group.max() + 1)
    adoption[cells.group] = date
    cohorts, contrasts = _contrasts(panel, times, np.unique(date[np.isfinite(date)]), event, base)
    outcome = panel.on_rows(panel.outcome)
    paths = cells.means(outcome - outcome[0])
    # An order that the labels cannot change, so neither can they change the random draws.
    order = np.lexsort([*(paths @ contrasts).T, adoption])
    order = order[np.isin(adoption[order], [*cohorts, np.inf])]
    cohort = np.searchsorted(cohorts, adoption[order][np.isfinite(adoption[order])])
    totals = cells.totals(panel.on_rows(panel.weights)).mean(axis=1)
    weights = totals[order]
    treated = slice(len(cohort))
    periods = np.sum(contrasts > 0, axis=0)[cohort]  # every treated group and period counts
    weights[treated] *= periods / np.average(periods, weights=weights[treated])
    return Groups(
        paths=paths[order],
        contrasts=contrasts,
        cohort=cohort,
        first=np.searchsorted(times, cohorts),
        weights=weights,
        sizes=cells.totals(panel.on_rows(size)).mean(axis=1)[order],
        roster=Roster(paths=paths, times=times, adoption=adoption, weights=totals),
    )


def _contrasts(
    panel: Panel, times: Array, cohorts: Array, event: float | None, base: int | str
) -> tuple[Array, Array]:
    """Return the cohorts that are seen at the event time, and periods × their contrasts."""
    if not len(cohorts):
        raise panel.error("No group is seen both before and after its treatment begins.")
    events = np.round(times[:, None] - cohorts, 9)
    before = events < 0
    if isinstance(base, int):
        most = before.sum(axis=0).min()
        if most < base:
            raise panel.error(f"base_periods can be at most {most}, which the first cohort has.")
        before &= np.arange(len(times))[:, None] >= before.sum(axis=0) - base
    after = events >= 0 if event is None else (events == event) & ~before
    seen = after.any(axis=0)
    if not seen.any():
        choices = listing([f"{time:g}" for time in np.unique(events[~before])], 30)
        raise panel.error(f"event must be outside the base period, among {choices}; got {event:g}.")
    after, before = after[:, seen], before[:, seen]
    return cohorts[seen], after / after.sum(axis=0) - before / before.sum(axis=0)
