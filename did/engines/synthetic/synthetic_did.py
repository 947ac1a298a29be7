"""Synthetic DID (Arkhangelsky, Athey, Hirshberg, Imbens and Wager, 2021).

The effect on the treated units' mean Ȳ is a weighted difference in differences,

    τ_t = (Ȳ_t − Σ_i ω_i Y_it) − Σ_s λ_s (Ȳ_s − Σ_i ω_i Y_is),

over controls i and periods s before treatment. Both sets of weights are positive and sum to one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.synthetic.base import Remarks
from did.engines.synthetic.imbalance import Imbalance
from did.engines.synthetic.optimizing import optimized
from did.engines.synthetic.study import Comparison, Study, Synthetic, Task
from did.engines.synthetic.weighting import TIE_BREAK, Solver, Weighting
from did.engines.traits import Traits
from did.errors import DidError, Note
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.matrices import ratio

_IGNORED_BIAS = Note(
    "narrow intervals",
    "Imperfect weights leave a bias, above all in single periods, so these intervals can miss and "
    "the pre-test reject too often. vcov='refit' allows for it.",
)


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
    covariate_slopes : "projected" takes them from the never treated. "optimized" chooses them with
        each cohort's weights, as R's synthdid and Stata's sdid do by default; they are then in
        ``details("covariate_slopes")``.

    ``details("time_weights")`` has the periods' weights.
    """

    name = "synthetic_did"
    title = "Synthetic DID, Arkhangelsky et al. (2021)"
    cites = ("arkhangelsky2021",)
    traits = Traits(assumption="factor model")
    offers = Weighting.offers | Offer.FIXED_WEIGHTS | Offer.TUNED_REFITS
    cautions: ClassVar[tuple[Note, ...]] = (_IGNORED_BIAS,)
    fits_time_weights = True
    standardises_covariates: ClassVar[bool] = True  # before optimizing, as sdid does and R does not

    covariate_slopes: Literal["projected", "optimized"] = "projected"

    def check(self) -> None:
        super().check()
        keeps_slopes = self.variance.needs & (Offer.FIXED_WEIGHTS | Offer.TUNED_REFITS)
        if self.covariate_slopes == "optimized" and keeps_slopes:
            raise DidError(
                f"vcov={self.vcov!r} needs one set of slopes for all cohorts. Use 'bootstrap' or "
                "'placebo', or covariate_slopes='projected'."
            )

    def bias_model(self, study: Study, fit: Comparison) -> Imbalance:
        return Imbalance.tuned(study, fit)

    def require_covariates(self, panel: Panel, study: Study) -> None:
        if self.covariate_slopes == "optimized" and not panel.covariates:
            raise DidError("covariate_slopes= needs covariates in the formula; drop it.")
        super().require_covariates(panel, study)

    def compare(self, tasks: list[Task], study: Study, is_replicate: bool) -> Comparison:
        if self.covariate_slopes == "projected":
            return super().compare(tasks, study, is_replicate)
        spreads = study.covariates.std(axis=(0, 1), ddof=1)
        spreads = spreads if self.standardises_covariates else np.ones_like(spreads)
        values = np.array([study.outcome, *np.moveaxis(ratio(study.covariates, spreads), 2, 0)])

        def impute(units: Array, task: Task) -> Synthetic:
            controls, treated = (values[:, rows, : task.end] for rows in (study.is_control, units))
            solver = self.solver_for(controls[0], task.start, is_replicate)
            unit_weights, time_weights, slopes = optimized(controls, treated, task.start, solver)
            gaps = np.append(1, -slopes) @ (treated.mean(axis=1) - unit_weights @ controls)
            path = treated[0].mean(axis=0) - gaps + time_weights @ gaps[: task.start]
            return Synthetic(path, unit_weights, time_weights, ratio(slopes, spreads))

        return Comparison.of(tasks, study, study.outcome, np.zeros(0), impute, is_replicate)

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        remarks = super().remarks(panel, study, fit)
        if self.covariate_slopes == "projected":
            return remarks
        rows = [
            (study.dates[task.cohort], term, slope)
            for task, synthetic in fit.of_effects.items()
            for term, slope in zip(panel.covariates, synthetic.slopes, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["cohort", "term", "slope"])
        facts = {"Covariates' slopes": "chosen with each cohort's weights"}
        return remarks + Remarks(facts, {"covariate_slopes": table}, self._unfinished(study, fit))

    def _unfinished(self, study: Study, fit: Comparison) -> tuple[Note, ...]:
        """The authors' steps hardly move a slope whose covariate differs mostly between units."""
        if self.is_exact:
            return ()
        tasks = list(fit.of_effects)
        sizes = [np.sum(study.cohort == task.cohort) for task in tasks for _ in task.periods]
        best = self.compare(tasks, study, is_replicate=True).gaps
        ours, exact = (np.average(gaps[: len(sizes)], weights=sizes) for gaps in (fit.gaps, best))
        noise = self.solver_for(study.outcome[study.is_control], tasks[0].start, True).noise
        if abs(ours - exact) < noise / np.sqrt(sum(sizes)) / 4:  # a small part of its error
            return ()
        message = (
            "The authors' iteration stopped short of the best slopes, which give an overall effect "
            f"of {exact:.3g}. The errors describe that estimator, so prefer solver='exact'."
        )
        return (Note("slopes unfinished", message),)

    def unit_weights(self, controls: Array, treated: Array, start: int, solver: Solver) -> Array:
        """Make the controls parallel to the treated before treatment, with a ridge ζ."""
        gaps = controls[:, :start] - treated[:, :start].mean(axis=0)
        ridge = treated[:, start:].size ** 0.25  # ζ = (N_treated · T_post)^¼ times the noise
        return solver.weights(gaps, ridge, intercept=True)

    def time_weights(self, controls: Array, start: int, solver: Solver) -> Array:
        """Make the controls' earlier outcomes predict the mean of their later ones."""
        gaps = controls[:, :start].T - controls[:, start:].mean(axis=1)
        return solver.weights(gaps, TIE_BREAK, intercept=True)
