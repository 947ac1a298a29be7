"""Synthetic control and synthetic DID (Arkhangelsky, Athey, Hirshberg, Imbens and Wager, 2021).

The counterfactual of the treated units' mean Ȳ is

    Ŷ_t = Σ_i ω_i Y_it + Σ_s λ_s (Ȳ_s − Σ_i ω_i Y_is),

over controls i and periods s before treatment. Unit weights ω make the controls track Ȳ before
treatment; time weights λ make the controls' earlier outcomes predict their later ones. Synthetic
control has λ = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.data.timeline import show
from did.engines.synthetic.base import FactorMethod, Remarks
from did.engines.synthetic.simplex import fits_perfectly, frank_wolfe, minimum, most_even_fit
from did.engines.synthetic.study import Comparison, Imputer, Study, Synthetic, Task
from did.engines.traits import Traits
from did.errors import Note
from did.numerics import Array

_TIE_BREAK = 1e-6  # the ridge, in units of the noise, where the method has none
_SOLVABLE_TIE_BREAK = 3e-3
_COHORTS_SHOWN = 6
_TIES = Note(
    "perfect fit",
    "Many weights fit the periods before treatment perfectly, so the estimate depends on which "
    "the solver finds. solver='exact' takes the most even ones; synthetic_did has no such ties.",
)


@dataclass(frozen=True)
class _Solver:
    """Replicates take the exact minimum where it is unique, which is near Frank-Wolfe's and quick.

    Where many weights fit perfectly, the solver chooses among them and so defines the estimator.
    """

    noise: float
    is_exact: bool
    is_replicate: bool

    def weights(self, gaps: Array, ridge: float, intercept: bool) -> Array:
        """Minimise the mean squared gap plus (ridge × noise)² ‖w‖²."""
        gaps = gaps - gaps.mean(axis=1, keepdims=True) if intercept else gaps
        gaps, unit = np.ascontiguousarray(gaps), gaps.shape[1] * self.noise**2
        if self.is_exact or self.is_replicate:
            weights = minimum(gaps, ridge**2 * unit if ridge > _TIE_BREAK else 0.0)
            if ridge > _TIE_BREAK or not fits_perfectly(gaps, weights):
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
    ``details("unit_weights")`` has each cohort's weights.
    """

    solver: Literal["frank_wolfe", "exact"] = "frank_wolfe"

    def both_weights(
        self, controls: Array, treated: Array, start: int, solver: _Solver
    ) -> tuple[Array, Array]:
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def imputer(self, controls: Array, is_replicate: bool) -> Imputer:
        return partial(self._synthesise, controls, self.solver == "exact", is_replicate)

    def _synthesise(
        self, controls: Array, is_exact: bool, is_replicate: bool, treated: Array, task: Task
    ) -> Synthetic:
        controls, start = controls[:, : task.end], task.start
        solver = _Solver(np.diff(controls[:, :start]).std(ddof=1), is_exact, is_replicate)
        units, times = self.both_weights(controls, treated, start, solver)
        path = units @ controls
        return Synthetic(path + times @ (treated.mean(axis=0) - path)[:start], units, times)

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        donors = panel.index.units[study.unit[study.is_control]]
        labels = panel.index.timeline.labels[panel.periods]
        facts, units, times = {}, [], []
        for date, (task, own) in zip(study.dates, fit.synthetics.items(), strict=False):
            frame = pd.DataFrame({"cohort": date, "unit": donors, "weight": own.unit_weights})
            units.append(frame.sort_values("weight", ascending=False, kind="stable"))
            before = study.times[: task.start]
            times.append(pd.DataFrame({"cohort": date, "time": before, "weight": own.time_weights}))
            if task.cohort < _COHORTS_SHOWN:
                which = f", {panel.cohorts.name(date)}" if len(study.dates) > 1 else ""
                facts[f"Unit weights{which}"] = _largest(donors, own.unit_weights)
                if isinstance(self, SyntheticDid):
                    facts[f"Time weights{which}"] = _largest(labels, own.time_weights)
        frames = {"unit_weights": pd.concat(units, ignore_index=True)}
        if isinstance(self, SyntheticDid):
            frames["time_weights"] = pd.concat(times, ignore_index=True)
        return facts, frames, []


def _largest(labels: pd.Index, weights: Array, most: int = 4) -> str:
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    named = ", ".join(f"{show(labels[at])} ({weights[at]:.3f})" for at in order[:most])
    return named + (f" and {len(order) - most:,} more" if len(order) > most else "")


@dataclass(frozen=True, kw_only=True)
class SyntheticDid(Weighting):
    """Synthetic DID: a DID that weighs the controls and the periods before treatment.

    >>> import did
    >>> res = did.synthetic_did("rate ~ active_choice | state + quarter",
    ...                         did.datasets.organ_donations())
    >>> round(res.att.estimate, 3), len(res.details("time_weights"))
    (-0.018, 3)

    Options
    -------
    Here vcov can also be "jackknife", which keeps the weights fixed and is much faster.
    ``details("time_weights")`` has the periods' weights.
    """

    name = "synthetic_did"
    title = "Synthetic DID, Arkhangelsky et al. (2021)"
    traits = Traits(assumption="factor model")

    def both_weights(
        self, controls: Array, treated: Array, start: int, solver: _Solver
    ) -> tuple[Array, Array]:
        before, after = controls[:, :start], controls[:, start:]
        ridge = treated[:, start:].size ** 0.25
        return (
            solver.weights(before - treated[:, :start].mean(axis=0), ridge, intercept=True),
            solver.weights(before.T - after.mean(axis=1), _TIE_BREAK, intercept=True),
        )


@dataclass(frozen=True, kw_only=True)
class SyntheticControl(Weighting):
    """Synthetic control: the average of controls that best tracks the treated before treatment.

    >>> import did
    >>> res = did.synthetic_control("rate ~ active_choice | state + quarter",
    ...                             did.datasets.organ_donations())
    >>> round(float(res.details("unit_weights")["weight"].sum()), 6)
    1.0

    With one cohort, the summary gives the conformal test of no effect (Chernozhukov, Wüthrich
    and Zhu, 2021).

    Options
    -------
    demean : match each unit's outcomes less their mean before treatment, so levels may differ.
    """

    name = "synthetic_control"
    title = "Synthetic control, Abadie, Diamond and Hainmueller (2010)"
    traits = Traits(assumption="factor model")

    demean: bool = False

    def both_weights(
        self, controls: Array, treated: Array, start: int, solver: _Solver
    ) -> tuple[Array, Array]:
        gaps = controls[:, :start] - treated[:, :start].mean(axis=0)
        return solver.weights(gaps, _TIE_BREAK, self.demean), np.full(start, self.demean / start)

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        facts, frames, notes = super().remarks(panel, study, fit)
        if self.solver != "exact" and any(map(partial(self._has_ties, study, fit), fit.synthetics)):
            notes.append(_TIES)
        if len(study.dates) == 1:
            p_value = f"{self._conformal_p_value(study, fit.outcome):.3f}"
            least = f"the least possible is 1/{len(study.times)}"
            facts["Conformal test"] = f"of no effect in any period: p = {p_value} ({least})"
        return facts, frames, notes

    def _has_ties(self, study: Study, fit: Comparison, task: Task) -> bool:
        before = fit.outcome[:, : task.start]
        gaps = before[study.is_control] - before[study.cohort == task.cohort].mean(axis=0)
        gaps = gaps - gaps.mean(axis=1, keepdims=True) * self.demean
        return task.end == len(study.times) and fits_perfectly(gaps, minimum(gaps, 0.0))

    def _conformal_p_value(self, study: Study, outcome: Array) -> float:
        """Fit on all periods, and rank the treated periods' residuals among their cyclic shifts."""
        treated, end = outcome[~study.is_control], len(study.times)
        path = self._synthesise(
            outcome[study.is_control], True, False, treated, Task(0, end, end)
        ).path
        residuals = np.abs(treated.mean(axis=0) - path)
        sums = np.array([np.roll(residuals, by)[study.starts[0] :].sum() for by in range(end)])
        return float(np.mean(sums >= sums[0] - 1e-9 * outcome.std()))  # a perfect fit is all ties
