"""Imputation with interactive fixed effects (Xu, 2017).

    Y_it(0) = α_i + γ_t + X_it′β + λ_i′f_t + ε_it

The controls give γ, β and the factors f, by principal components. Each treated unit's periods
before treatment give its α and loadings λ, and the model then imputes its untreated outcomes.
ATT(g, t) is the cohort's mean of Y_it − Ŷ_it(0).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from did.engines.synthetic.base import FactorMethod, Remarks
from did.engines.synthetic.study import (
    Imputer,
    Study,
    Synthetic,
    Task,
    least_squares,
    without_two_way_means,
)
from did.engines.traits import Traits
from did.errors import DidError, Note, listing
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.matrices import ratio

MOST_FACTORS = 5
FOLDS = 10
_SHORT_BOOTSTRAP = Note(
    "narrow intervals",
    "With a few dozen units, the bootstrap's intervals can be a little too narrow. vcov='refit' "
    "gives more cautious ones.",
)


@dataclass(frozen=True, kw_only=True)
class InteractiveFe(FactorMethod):
    """Imputation from unit and period effects and common factors with unit-specific loadings.

    >>> import did
    >>> res = did.interactive_fe("l_homicide ~ post | sid + year", did.datasets.castle(), factors=1)
    >>> list(res.params.index)
    [-3, -2, -1, 0, 1, 2, 3, 4, 5]

    Options
    -------
    factors : their number, or a list to choose from by cross-validation; by default 0 to 5,
        as far as the data allow. ``details("cross_validation")`` has the errors.
    held_out : whose outcomes the cross-validation predicts: the "controls", in all periods, or as
        in Xu's paper the "treated", in each period before their treatment.

    Units that lack a period are dropped; ``matrix_completion`` keeps them.
    """

    name = "interactive_fe"
    title = "Interactive fixed effects, Xu (2017)"
    cites = ("xu2017",)
    traits = Traits(assumption="factor model")
    offers = FactorMethod.offers | Offer.TUNED_REFITS
    cautions = (_SHORT_BOOTSTRAP,)

    factors: int | tuple[int, ...] | None = None
    held_out: Literal["controls", "treated"] = "controls"

    def check(self) -> None:
        super().check()
        if self.held_out != "controls" and len(self._candidates) == 1:
            raise DidError("held_out= chooses the number of factors, so drop it or factors=.")

    @property
    def _candidates(self) -> list[int]:
        given = range(MOST_FACTORS + 1) if self.factors is None else self.factors
        return [given] if isinstance(given, int) else sorted(set(given))

    @property
    def fewest(self) -> int:
        return self._candidates[0] + 2

    def tuned(self, study: Study) -> tuple[Self, Remarks]:
        """Choose the number of factors by cross-validation, taking the fewest among ties."""
        if len(self._candidates) == 1:
            return self, Remarks(facts={"Factors": f"{self._candidates[0]}, as given"})
        counts = self._feasible_counts(study)
        error_of = {
            "controls": InteractiveFe._error_on_controls,
            "treated": InteractiveFe._error_on_treated,
        }
        errors = np.array(
            [error_of[self.held_out](replace(self, factors=count), study) for count in counts]
        )
        best = counts[np.argmax(errors <= errors.min() + 1e-12 * study.outcome.var())]
        remarks = Remarks(
            facts={"Factors": f"{best}, by cross-validation among {listing(counts, 10)}"},
            tables={
                "cross_validation": pd.DataFrame({"factors": counts, "mean_squared_error": errors})
            },
        )
        if best == counts[-1]:
            message = (
                f"Cross-validation chose the most factors it could try, {best}. More may matter, "
                "or persistent noise may pass for factors: compare other values of factors=."
            )
            remarks += Remarks(notes=(Note("most factors", message),))
        return replace(self, factors=best), remarks

    def _feasible_counts(self, study: Study) -> list[int]:
        most = max(min(study.starts[0], study.is_control.sum() // 2) - 2, self._candidates[0])
        counts = [count for count in self._candidates if count <= most]
        if self.factors is not None and counts != self._candidates:
            raise DidError(
                f"The controls and the periods before treatment allow a choice among at most "
                f"{most} factors. Shorten the list, or give one number."
            )
        return counts

    def _error_on_controls(self, study: Study) -> float:
        """Predict each control in each period, from its other periods and others' factors."""
        outcome, covariates = study.within_controls()
        if covariates.size:
            outcome = outcome - covariates @ self.slopes(outcome, covariates)
        fold, total = np.arange(len(outcome)) % FOLDS, 0.0
        for held_fold in range(fold.max() + 1):
            others = outcome[fold != held_fold]
            basis = self._basis(others)
            held_out = outcome[fold == held_fold] - others.mean(axis=0)
            total += _squared_errors_of_each_period(held_out, basis)
        return total / outcome.size

    def _error_on_treated(self, study: Study) -> float:
        """Predict each treated unit in each untreated period, from its other untreated periods."""
        outcome = self.net_of_covariates(study)[0]
        controls, total, count = outcome[study.is_control], 0.0, 0
        basis, gaps = self._basis(controls), outcome - controls.mean(axis=0)
        for cohort, start in enumerate(study.starts):
            before = gaps[study.cohort == cohort, :start]
            total += _squared_errors_of_each_period(before, np.linalg.qr(basis[:start])[0])
            count += before.size
        return total / count

    def _basis(self, controls: Array) -> Array:
        """Return periods × (a constant and the factors), with orthonormal columns."""
        _, sizes, factors = np.linalg.svd(without_two_way_means(controls), full_matrices=False)
        is_real = sizes > 1e-11 * np.linalg.norm(controls)
        constant = np.full(controls.shape[1], controls.shape[1] ** -0.5)
        return np.column_stack([constant, factors[is_real][: self._candidates[0]].T])

    def slopes(self, outcome: Array, covariates: Array) -> Array:
        """Alternate between the factors and the slopes (Bai, 2009)."""
        slopes = least_squares(covariates, outcome)
        for _ in range(5000):
            residuals = outcome - covariates @ slopes
            basis = self._basis(residuals)
            step = least_squares(covariates - basis @ (basis.T @ covariates), residuals)
            slopes = slopes + step
            if np.linalg.norm(covariates @ step) <= 1e-9 * np.linalg.norm(outcome):
                return slopes
        raise DidError("The covariates cannot be told from the factors. Use fewer of either.")

    def imputer(self, controls: Array, is_replicate: bool) -> Imputer:
        period_means, basis = controls.mean(axis=0), self._basis(controls)

        def impute(treated: Array, task: Task) -> Synthetic:
            before = (treated.mean(axis=0) - period_means[: task.end])[: task.start]
            loadings, _, rank, _ = np.linalg.lstsq(basis[: task.start], before, rcond=1e-9)
            if rank < len(loadings) and not is_replicate:
                raise DidError(
                    "A factor does not vary before treatment, so the treated units' loadings are "
                    "unknown. Use fewer factors or placebos."
                )
            return Synthetic((period_means + basis @ loadings)[: task.end])

        return impute


def _squared_errors_of_each_period(paths: Array, basis: Array) -> float:
    """Add up the errors of predicting each period from the others, on an orthonormal basis."""
    residuals = paths - paths @ basis @ basis.T
    free = 1 - np.sum(basis**2, axis=1)  # one less the leverage
    return float(np.sum(ratio(residuals, np.where(free > 1e-9, free, 0), np.inf) ** 2))
