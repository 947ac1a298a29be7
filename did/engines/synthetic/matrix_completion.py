"""Matrix completion (Athey, Bayati, Doudchenko, Imbens and Khosravi, 2021).

    Y_it(0) = α_i + γ_t + X_it′β + L_it + ε_it

is fitted to all untreated rows, by minimising ½ Σ ε² + λ N T ‖L‖_*. The nuclear norm ‖L‖_* adds up
the singular values, so it favours few factors, and N T counts the whole grid, as in fect.
ATT(g, t) is the cohort's mean of Y_it − Ŷ_it(0).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.synthetic import sample
from did.engines.synthetic.base import FactorMethod, Remarks
from did.engines.synthetic.holding_out import first_of_the_best, held_out_errors, untreated_part
from did.engines.synthetic.interactive_fe import InteractiveFe
from did.engines.synthetic.parameters import Parameters
from did.engines.synthetic.study import Comparison, Study, Synthetic, Task, observed_means
from did.engines.traits import Traits
from did.errors import DidError, Note
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.completion import PRECISE, Completion, Shrinkage

_CANDIDATES = np.logspace(0, -3, 13)  # as shares of the penalty from which no factor is kept


@dataclass(frozen=True, kw_only=True)
class MatrixCompletion(FactorMethod):
    """Imputation from unit and period effects and a matrix of low rank. The panel may have gaps.

    >>> import did
    >>> res = did.matrix_completion("l_homicide ~ post | sid + year", did.datasets.castle(),
    ...                             vcov="none")
    >>> list(res.details("cross_validation").columns)
    ['penalty', 'mean_squared_error']

    Options
    -------
    penalty : fect's lambda, in the outcome's units. By default it is cross-validated: controls are
        given the treated units' dates, and their outcomes from then on are predicted.
    factors : keep this many factors whole, in place of a penalty. That is fect's "ife".
    """

    name = "matrix_completion"
    title = "Matrix completion, Athey et al. (2021)"
    cites = ("athey2021", "liu2024")
    traits = Traits(assumption="factor model")
    offers = FactorMethod.offers | Offer.TUNED_REFITS

    penalty: float | None = None
    factors: int | None = None

    def check(self) -> None:
        super().check()
        if self.penalty is not None and self.factors is not None:
            raise DidError("penalty= and factors= each limit the rank; give one of them.")

    @property
    def fewest(self) -> int:
        return (self.factors or 0) + 2

    def usable(self, panel: Panel) -> tuple[Panel, Array]:
        return sample.with_gaps(panel, self.name, self.fewest)

    def require_covariates(self, panel: Panel, study: Study) -> None:
        if panel.covariates:
            sample.require_independent(panel, untreated_part(study, study.starts).net_covariates)

    def tuned(self, study: Study) -> tuple[Self, Remarks]:
        if self.factors is not None:
            return self, Remarks({"Factors": f"{self.factors}, as given"})
        if self.penalty is not None:
            return self, Remarks({"Penalty": f"{self.penalty:.4g}, as given"})
        thresholds = untreated_part(study, study.starts).largest_size * _CANDIDATES
        errors = held_out_errors(study, thresholds)
        penalties, best = (
            thresholds[: len(errors)] / study.outcome.size,
            first_of_the_best(errors, study),
        )
        table = pd.DataFrame({"penalty": penalties, "mean_squared_error": errors})
        fact = f"{penalties[best]:.4g}, by cross-validation" + (
            "" if best else "; it keeps no factor"
        )
        remarks = Remarks({"Penalty": fact}, {"cross_validation": table})
        return replace(self, penalty=float(penalties[best])), remarks

    def bias_model(self, study: Study, fit: Comparison) -> _Unshrunk | None:
        if self.factors is not None:
            return None
        factor_model = InteractiveFe().tuned(self.filled(study))[0]
        return _Unshrunk(self, factor_model, fit.tasks)

    def filled(self, study: Study) -> Study:
        """Take off the covariates, and give missing rows their fit plus their cohort's mean gap."""
        fit = self._completed(study, study.starts, is_replicate=True)
        gaps = study.outcome - study.covariates @ fit.slopes - fit.fitted
        for cohort in np.unique(study.cohort):
            units = study.cohort == cohort
            means = np.nan_to_num(observed_means(gaps[units]))
            gaps[units] = np.where(np.isnan(gaps[units]), means, gaps[units])
        return replace(study, outcome=fit.fitted + gaps, covariates=study.covariates[..., :0])

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        """Show how far the penalty may have moved the estimate, where the errors ignore it."""
        if self.vcov in ("none", "refit") or not (unshrunk := self.bias_model(study, fit)):
            return Remarks()
        parameters = Parameters(study, fit)
        att = parameters.mean_effect(fit.gaps - unshrunk.bias(study, fit), parameters.sizes)
        message = (
            "The penalty leaves a bias if the treated load more on some factor than the controls, "
            f"and these intervals ignore it. By {unshrunk.words}, the ATT is {att:.4g}. With "
            "several treated units, vcov='refit' allows for the difference."
        )
        return Remarks(notes=(Note("narrow intervals", message),))

    def compare(self, tasks: list[Task], study: Study, is_replicate: bool) -> Comparison:
        """Complete the matrix once for the effects, and once more without the leads' rows."""
        earliest = study.starts
        for task in tasks:
            earliest[task.cohort] = min(earliest[task.cohort], task.start)
        of_effects = self._completed(study, study.starts, is_replicate)
        has_leads = len(tasks) > len(study.dates)
        of_leads = self._completed(study, earliest, is_replicate) if has_leads else of_effects
        outcome = study.outcome - study.covariates @ of_effects.slopes

        def impute(units: Array, task: Task) -> Synthetic:
            fit = of_effects if task.end == len(study.times) else of_leads
            gaps = study.outcome[units] - study.covariates[units] @ fit.slopes - fit.fitted[units]
            gaps[:, task.start : task.end][~study.predictable(task)] = np.nan
            return Synthetic((observed_means(outcome[units]) - observed_means(gaps))[: task.end])

        return Comparison.of(tasks, study, outcome, of_effects.slopes, impute, is_replicate)

    def _completed(self, study: Study, starts: Array, is_replicate: bool) -> Completion:
        shrinkage = Shrinkage((self.penalty or 0) * study.outcome.size, self.factors)
        matrix = untreated_part(study, starts)
        if is_replicate:
            return matrix.roughly_completed(shrinkage)
        fit = matrix.completed(shrinkage, PRECISE)
        if not fit.converged:
            remedy = "a larger penalty=" if self.factors is None else "fewer factors= or placebos="
            raise DidError(f"The untreated rows hardly determine the others. Use {remedy}.")
        return fit


@dataclass(frozen=True)
class _Unshrunk:
    """The penalty's bias, as the difference from Xu's estimator, which does not shrink. Ours."""

    method: MatrixCompletion
    factor_model: InteractiveFe
    tasks: list[Task]

    @property
    def words(self) -> str:
        return f"interactive_fe(factors={self.factor_model.factors})"

    def bias(self, study: Study, fit: Comparison) -> Array:
        whole = self.factor_model.compare(self.tasks, self.method.filled(study), is_replicate=True)
        return np.asarray(fit.gaps - whole.gaps)
