"""Synthetic control (Abadie, Diamond and Hainmueller, 2010).

The effect on the treated units' mean Ȳ is its gap to an average of the controls i,

    τ_t = Ȳ_t − Σ_i ω_i Y_it,

whose weights ω are positive, sum to one, and minimise the squared gaps before treatment.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, Self

import numpy as np

from did.data.panel import Panel
from did.engines.synthetic.augmenting import augmented, cross_validated
from did.engines.synthetic.base import Remarks
from did.engines.synthetic.hypotheses import hypothesis_of
from did.engines.synthetic.simplex import fits_perfectly, minimum
from did.engines.synthetic.study import Comparison, Study, Task
from did.engines.synthetic.weighting import TIE_BREAK, Solver, Weighting
from did.engines.traits import Traits
from did.errors import DidError, Note
from did.inference.evidence import Offer
from did.numerics import Array

_AUGMENTED = "Augmented"
_TIES = Note(
    "perfect fit",
    "Many weights fit the periods before treatment perfectly, so the estimate depends on which "
    "the solver finds. solver='exact' takes the most even ones; synthetic_did has no such ties.",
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
    augment : correct the exact weights by a ridge regression, for the gaps that they leave before
        treatment (Ben-Michael, Feller and Rothstein, 2021). "only" starts from even weights.
    penalty : that regression's, in squared units of the outcome, as augsynth's lambda. By default
        it is cross-validated, and ``details("cross_validation")`` has the errors.
    """

    name = "synthetic_control"
    title = "Synthetic control, Abadie, Diamond and Hainmueller (2010)"
    cites = ("abadie2010",)
    cites_with_options: ClassVar = {"augment": "benmichael2021"}
    traits = Traits(assumption="factor model")
    offers = Weighting.offers | Offer.NULL_RESIDUALS

    demean: bool = False
    augment: bool | Literal["only"] = False
    penalty: float | None = None

    def check(self) -> None:
        super().check()
        if self.penalty is not None and not self.augment:
            raise DidError("penalty= is that of the ridge regression; add augment=True.")
        if self.by and Offer.NULL_RESIDUALS in self.variance.needs:
            raise DidError(f"vcov={self.vcov!r} cannot compare subgroups. Fit each in turn.")

    @property
    def is_exact(self) -> bool:
        return super().is_exact or bool(self.augment)

    def tuned(self, study: Study) -> tuple[Self, Remarks]:
        if not self.augment:
            return self, Remarks()
        if self.penalty is not None:
            return self, Remarks(
                {_AUGMENTED: f"by ridge, with penalty {self.penalty:.4g} as given"}
            )
        outcome = self.net_of_covariates(study)[0]
        gaps = [
            self._gaps(outcome[study.is_control], outcome[study.cohort == cohort], start)
            for cohort, start in enumerate(study.starts)
        ]
        solver = self.solver_for(outcome[study.is_control], study.starts[-1], is_replicate=False)
        penalty, errors = cross_validated(gaps, partial(self._base_weights, solver=solver))
        fact = f"by ridge, with penalty {penalty:.4g} from cross-validation"
        return replace(self, penalty=penalty), Remarks(
            {_AUGMENTED: fact}, {"cross_validation": errors}
        )

    def unit_weights(self, controls: Array, treated: Array, start: int, solver: Solver) -> Array:
        gaps = self._gaps(controls, treated, start)
        weights = self._base_weights(gaps, solver)
        return augmented(gaps, weights, np.array([self.penalty]))[0] if self.augment else weights

    def _gaps(self, controls: Array, treated: Array, start: int) -> Array:
        gaps = controls[:, :start] - treated[:, :start].mean(axis=0)
        return np.asarray(gaps - gaps.mean(axis=1, keepdims=True) if self.demean else gaps)

    def _base_weights(self, gaps: Array, solver: Solver) -> Array:
        if self.augment == "only":
            return np.full(len(gaps), 1 / len(gaps))
        return solver.weights(gaps, TIE_BREAK, intercept=False)

    def time_weights(self, controls: Array, start: int, solver: Solver) -> Array:
        """Subtract the mean gap before treatment, or nothing."""
        return np.full(start, 1 / start if self.demean else 0.0)

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        remarks = super().remarks(panel, study, fit)
        ties = (self._has_ties(study, fit.outcome, task) for task in fit.of_effects)
        if not self.is_exact and any(ties):
            remarks += Remarks(notes=(_TIES,))
        if len(study.dates) == 1:
            task = fit.tasks[0]
            no_effect = hypothesis_of(study, fit, self.exact_imputer, task.start, task.periods)
            p_value = no_effect.p_values(0)[0]
            least = f"the least possible is 1/{len(study.times)}"
            verdict = f"of no effect in any period: p = {p_value:.3f} ({least})"
            remarks += Remarks(facts={"Conformal test": verdict})
        return remarks

    def _has_ties(self, study: Study, outcome: Array, task: Task) -> bool:
        gaps = self._gaps(
            outcome[study.is_control], outcome[study.cohort == task.cohort], task.start
        )
        return fits_perfectly(gaps, minimum(gaps, 0.0))
