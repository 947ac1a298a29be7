"""What synthetic control and synthetic DID share (Arkhangelsky et al., 2021).

The counterfactual of the treated units' mean Ȳ is

    Ŷ_t = Σ_i ω_i Y_it + Σ_s λ_s (Ȳ_s − Σ_i ω_i Y_is),

over controls i and periods s before treatment. Unit weights ω make the controls track Ȳ before
treatment; time weights λ make the controls' earlier outcomes predict their later ones. Synthetic
control has λ = 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.data.timeline import show
from did.engines.synthetic.base import FactorMethod, Remarks
from did.engines.synthetic.simplex import (
    fits_perfectly,
    frank_wolfe,
    minimum,
    most_even_fit,
    surely_fits_perfectly,
)
from did.engines.synthetic.study import Comparison, Imputer, Study, Synthetic, Task
from did.numerics import Array

TIE_BREAK = 1e-6  # the ridge, in units of the noise, where the method has none
_SOLVABLE_TIE_BREAK = 3e-3
_COHORTS_SHOWN = 6


@dataclass(frozen=True)
class Solver:
    """Replicates take the exact minimum where it is unique, which is near Frank-Wolfe's and quick.

    Where many weights fit perfectly, the solver chooses among them and so defines the estimator.
    """

    noise: float
    is_exact: bool
    is_replicate: bool

    def weights(self, gaps: Array, ridge: float, intercept: bool) -> Array:
        """Minimise the mean squared gap plus (ridge × noise)² ‖w‖²."""
        if intercept:
            gaps = gaps - gaps.mean(axis=1, keepdims=True)
        gaps, unit = np.ascontiguousarray(gaps), gaps.shape[1] * self.noise**2
        if self.is_exact or self.is_replicate:
            if ridge > TIE_BREAK:
                return minimum(gaps, ridge**2 * unit)
            if not surely_fits_perfectly(gaps):
                weights = minimum(gaps, 0.0)
                if not fits_perfectly(gaps, weights):
                    return weights
        if self.is_exact:
            return most_even_fit(gaps, _SOLVABLE_TIE_BREAK**2 * unit)
        return frank_wolfe(gaps, ridge**2 * unit, 1e-10 * unit)


@dataclass(frozen=True, kw_only=True)
class Weighting(FactorMethod):
    """
    solver : "frank_wolfe" is the iteration of R's synthdid and Stata's sdid, which stops short of
        the best weights; "exact" finds them. Where many weights fit perfectly the two can differ
        widely, and "exact" takes the most even ones.

    Covariates are regressed out with slopes from the never treated, as by sdid's "projected".
    Units that lack a period are dropped.
    ``details("unit_weights")`` has each cohort's weights.
    """

    fits_time_weights: ClassVar[bool] = False

    solver: Literal["frank_wolfe", "exact"] = "frank_wolfe"

    @property
    def is_exact(self) -> bool:
        return self.solver == "exact"

    def solver_for(self, controls: Array, start: int, is_replicate: bool) -> Solver:
        return Solver(np.diff(controls[:, :start]).std(ddof=1), self.is_exact, is_replicate)

    def exact_imputer(self, controls: Array) -> Imputer:
        return replace(self, solver="exact").imputer(controls, is_replicate=False)

    def unit_weights(self, controls: Array, treated: Array, start: int, solver: Solver) -> Array:
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def time_weights(self, controls: Array, start: int, solver: Solver) -> Array:
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def imputer(self, controls: Array, is_replicate: bool) -> Imputer:
        def impute(treated: Array, task: Task) -> Synthetic:
            donors, start = controls[:, : task.end], task.start
            solver = self.solver_for(donors, start, is_replicate)
            unit_weights = self.unit_weights(donors, treated, start, solver)
            time_weights = self.time_weights(donors, start, solver)
            average = unit_weights @ donors
            earlier_gap = time_weights @ (treated.mean(axis=0) - average)[:start]
            return Synthetic(average + earlier_gap, unit_weights, time_weights)

        return impute

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        """Table the weights, and name the largest."""
        donors = panel.index.units[study.unit[study.is_control]]
        labels = panel.index.timeline.labels[panel.periods]
        facts, of_units, of_times = {}, [], []
        for task, synthetic in fit.of_effects.items():
            date, before = study.dates[task.cohort], study.times[: task.start]
            units = pd.DataFrame({"cohort": date, "unit": donors, "weight": synthetic.unit_weights})
            times = pd.DataFrame({"cohort": date, "time": before, "weight": synthetic.time_weights})
            of_units.append(units.sort_values("weight", ascending=False, kind="stable"))
            of_times.append(times)
            if task.cohort < _COHORTS_SHOWN:
                which = f", {panel.cohorts.name(date)}" if len(study.dates) > 1 else ""
                facts[f"Unit weights{which}"] = _largest(donors, synthetic.unit_weights)
                if self.fits_time_weights:
                    facts[f"Time weights{which}"] = _largest(labels, synthetic.time_weights)
        tables = {"unit_weights": pd.concat(of_units, ignore_index=True)}
        if self.fits_time_weights:
            tables["time_weights"] = pd.concat(of_times, ignore_index=True)
        return Remarks(facts, tables)


def _largest(labels: pd.Index, weights: Array, most: int = 4) -> str:
    order = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
    named = ", ".join(f"{show(labels[rank])} ({weights[rank]:.3f})" for rank in order[:most])
    if len(order) > most:
        return f"{named} and {len(order) - most:,} more"
    return named
