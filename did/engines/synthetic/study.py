"""A panel as plain arrays, and the comparison of each cohort with its counterfactual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from did.data.panel import Panel
from did.numerics import Array
from did.numerics.matrices import ratio
from did.progress import track

CONTROL = -1


class Task(NamedTuple):
    """Fit a cohort on the periods before ``start``, and predict those from there up to ``end``."""

    cohort: int
    start: int
    end: int

    @property
    def periods(self) -> range:
        return range(self.start, self.end)


class Synthetic(NamedTuple):
    """A counterfactual path up to the task's end, and the weights behind it if there are any."""

    path: Array
    unit_weights: Array = np.zeros(0)
    time_weights: Array = np.zeros(0)
    slopes: Array = np.zeros(0)  # of the covariates, if the task has its own


# From the treated units' outcomes and a task.
Imputer = Callable[[Array, Task], Synthetic]


@dataclass(frozen=True)
class Study:
    """``outcome`` is units × periods, less its mean ``level``; ``covariates`` has a third axis.
    Both are NaN where a row is missing, which only matrix completion allows.

    ``unit`` holds positions in the panel, and ``cohort`` positions in ``dates`` or CONTROL.
    """

    outcome: Array
    covariates: Array
    unit: Array
    cohort: Array
    dates: Array
    times: Array
    level: float

    @classmethod
    def of(cls, panel: Panel, dates: Array) -> Study:
        index, unit = panel.index, np.flatnonzero(panel.rows_by_unit)
        grid = np.ix_(unit, panel.periods)
        variables = panel.outcome, *panel.covariates.values()
        columns = [index.full(variable)[grid] for variable in variables]
        values = np.stack(columns, axis=2, dtype=float)
        values[~index.full(panel.used)[grid]] = np.nan
        means = np.nanmean(values, axis=(0, 1))
        values -= means
        date = dates[panel.cohorts.code[unit]]
        distinct = np.unique(date[np.isfinite(date)])
        cohort = np.where(np.isfinite(date), np.searchsorted(distinct, date), CONTROL)
        study = cls(
            outcome=values[..., 0],
            covariates=values[..., 1:],
            unit=unit,
            cohort=cohort,
            dates=distinct,
            times=index.timeline.points[panel.periods],
            level=means[0],
        )
        # An order that comes from the data keeps the draws the same when units are renamed.
        return study.take(np.lexsort([np.nansum(study.outcome**2, axis=1), cohort]))

    def take(self, rows: Array) -> Study:
        names = ("outcome", "covariates", "unit", "cohort")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def within_controls(self) -> tuple[Array, Array]:
        """Return the controls' outcome and covariates, net of unit and period means."""
        raw = self.covariates[self.is_control]
        within = without_two_way_means(raw)
        # A covariate that does not vary in a replicate must not get a slope from rounding errors.
        varies = np.sum(within**2, axis=(0, 1)) > 1e-22 * np.sum(raw**2, axis=(0, 1))
        return without_two_way_means(self.outcome[self.is_control]), within * varies

    def predictable(self, task: Task) -> Array:
        """Mark, as the cohort's units × the task's periods, the rows that follow an earlier one."""
        seen = np.isfinite(self.outcome[self.cohort == task.cohort])
        return np.asarray(
            seen[:, task.start : task.end] & seen[:, : task.start].any(axis=1)[:, None]
        )

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.outcome).any())

    @property
    def is_control(self) -> Array:
        return np.asarray(self.cohort == CONTROL)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.cohort[~self.is_control], minlength=len(self.dates))

    @property
    def starts(self) -> Array:
        """Each cohort's number of periods before treatment."""
        return np.searchsorted(self.times, self.dates)


@dataclass(frozen=True)
class Comparison:
    """The gaps of all tasks, end to end: every cohort's effects, and then the leads.

    ``outcome`` is net of the covariates.
    """

    gaps: Array
    slopes: Array
    outcome: Array
    synthetics: dict[Task, Synthetic]

    @classmethod
    def of(
        cls,
        tasks: list[Task],
        study: Study,
        outcome: Array,
        slopes: Array,
        impute: Callable[[Array, Task], Synthetic],
        is_replicate: bool,
    ) -> Comparison:
        """``impute`` is given a mark of the task's units."""
        gaps, synthetics = [], {}
        for task in tasks if is_replicate else track(tasks, "Cohorts"):
            units = study.cohort == task.cohort
            if units.any():
                synthetics[task] = impute(units, task)
                means = observed_means(outcome[units, : task.end])
                has_rows = study.predictable(task).any(axis=0)
                gaps.append(np.where(has_rows, (means - synthetics[task].path)[task.start :], 0))
            else:  # a replicate that lacks the cohort gives it no weight
                gaps.append(np.zeros(len(task.periods)))
        return cls(np.concatenate(gaps), slopes, outcome, synthetics)

    @property
    def tasks(self) -> list[Task]:
        return list(self.synthetics)

    @property
    def of_effects(self) -> dict[Task, Synthetic]:
        """The counterfactuals behind the effects, one for each cohort."""
        n_periods = self.outcome.shape[1]
        return {task: self.synthetics[task] for task in self.tasks if task.end == n_periods}

    def gaps_over_time(self, study: Study) -> Array:
        """Return cohorts × periods: each one's gap to its counterfactual, also before treatment."""
        return np.array(
            [
                observed_means(self.outcome[study.cohort == task.cohort]) - synthetic.path
                for task, synthetic in self.of_effects.items()
            ]
        )


def observed_means(values: Array) -> Array:
    """Average over the units that have each period."""
    return ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0), np.nan)


def without_two_way_means(values: Array) -> Array:
    within = values - values.mean(axis=0)
    return np.asarray(within - within.mean(axis=1, keepdims=True))


def least_squares(covariates: Array, outcome: Array) -> Array:
    """Regress over all units and periods, whatever the covariates' scales."""
    design = covariates.reshape(outcome.size, -1)
    scale = np.linalg.norm(design, axis=0)
    scale[scale == 0] = 1
    return np.asarray(np.linalg.lstsq(design / scale, outcome.ravel(), None)[0] / scale)
