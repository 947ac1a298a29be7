"""Group-time average treatment effects.

The estimand is the mean effect in period t on the cohort G = g that is first treated in period g,

    ATT(g,t) = E[Y_t(g) − Y_t(∞) | G = g].

Under parallel trends given X, with b a base period before treatment and C the comparison units,

    ATT(g,t) = E[Y_t − Y_b | G = g] − E[ E[Y_t − Y_b | X, C] | G = g].

Callaway and Sant'Anna (2021), "Difference-in-differences with multiple time periods", Journal of
Econometrics 225(2).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from did.data.condensing import Kept
from did.data.panel import Panel
from did.engines.att_gt.adjusted import adjusted_effects
from did.engines.att_gt.efficient import made_efficient
from did.engines.att_gt.learners import CrossFitting, check_learner
from did.engines.att_gt.means import mean_contrasts
from did.engines.att_gt.method import ESTIMATORS, GroupTime
from did.engines.att_gt.plan import TRIM, Plan
from did.engines.att_gt.sample import Sample
from did.engines.base import Fit, with_slack
from did.engines.reading import ABSORBING
from did.engines.traits import Traits, placed
from did.errors import DidError, Note, counted
from did.formula import Spec
from did.inference.evidence import Offer
from did.numerics import Array

_MEAN_REVERSION = Note(
    "baseline outcome",
    "Conditioning on the baseline outcome is matching, which mean reversion biases where the "
    "groups differ in their lasting levels. The leads are placebos that can show this.",
)
_BAD_CONTROLS = Note(
    "changes of covariates",
    "The covariates' changes reach into treated periods, so the treatment must not affect them.",
)


@dataclass(frozen=True, kw_only=True)
class AttGt(GroupTime):
    """Callaway and Sant'Anna's group-time effects, for a binary treatment that stays on.

    >>> import did
    >>> res = did.att_gt("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 6)
    0.110383

    Options
    -------
    estimator : how covariates are used: doubly robust ("dr"), propensity weights ("ipw") or an
        outcome regression ("reg"). "dr_improved" is Sant'Anna and Zhao's improved estimator,
        whose weights balance the covariates exactly. "ipw_unnormalized" has Abadie's weights,
        which need not sum to one, and takes only panels. Without covariates all coincide.
    trim : comparison units whose propensity score is this or more get no weight; 1 keeps all.
    covariate_timing : covariates that vary over time enter as their "base" level, in the earlier
        period of each comparison, as their "change" over it, or "both". Fixed ones are levels.
    efficient : True adjusts each effect by all cohorts' leads, for shorter intervals if trends are
        parallel in all periods (Chen, Sant'Anna and Xie). It needs 10 clusters for each lead.
    sizes : averages weigh a cell by its whole "cohort" as R does, or as csdid does by the treated
        that the "cell" uses, each unit at its mean weight. Unbalanced "pairs" imply the latter.
    baseline_outcome : True also conditions on the outcome in the earlier period of each
        comparison; a number k, on the k outcomes up to that period.
    outcome_learner : an object with ``fit`` and ``predict``, such as a scikit-learn regressor,
        to be cross-fitted in place of the outcome regression. It is copied, never changed.
    propensity_learner : likewise, with ``fit`` and ``predict_proba``, in place of the logit.
    folds : the number of folds, 5 with a learner. They hold whole clusters and follow ``seed``.
        A model without a learner stays linear or logit, and is cross-fitted too.
    """

    name = "att_gt"
    title = "ATT(g,t), Callaway and Sant'Anna (2021)"
    cites = ("callaway2021",)
    cites_with_covariates = ("santanna2020",)
    cites_with_options: ClassVar = {"efficient": "chen2025"}
    offers = GroupTime.offers | Offer.PLACES | Offer.CLUSTER_SUMS
    traits = Traits(
        default_for=ABSORBING,
        compared_on=placed(1, *ABSORBING),
        condenses=True,
        fixed_base={"base": "universal"},
        on_partitions=(
            "control",
            "base",
            "anticipation",
            "unbalanced",
            "estimator",
            "trim",
            "sizes",
            "baseline_outcome",
        ),
    )

    estimator: Literal["dr", "dr_improved", "ipw", "ipw_unnormalized", "reg"] = "dr"
    trim: float = TRIM
    covariate_timing: Literal["base", "change", "both"] = "base"
    efficient: bool = False
    sizes: Literal["cohort", "cell"] = "cohort"
    baseline_outcome: bool | int = False
    outcome_learner: Any = None
    propensity_learner: Any = None
    folds: int | None = None

    def check(self) -> None:
        super().check()
        follow_units = {
            "baseline_outcome": self.baseline_outcome,
            "covariate_timing": self.covariate_timing != "base",
        }
        for option, is_given in follow_units.items():
            if is_given and (not self.panel or self.unbalanced == "pooled"):
                raise DidError(
                    f"{option}= follows units over time, so it needs a panel, and "
                    "unbalanced='drop' or 'pairs'."
                )
        if self.estimator == "ipw_unnormalized" and (not self.panel or self.unbalanced == "pooled"):
            raise DidError("estimator='ipw_unnormalized' needs a panel; 'ipw' takes any rows.")
        if self.efficient and self.control != "never":
            raise DidError("efficient=True compares with all cohorts already; drop control=.")
        if self.efficient and self.baseline_outcome:
            raise DidError("Given the baseline outcome the leads need not be 0; drop efficient=.")
        if self.trim != TRIM and self.estimator == "reg":
            raise DidError("estimator='reg' has no propensity score to trim; drop trim=.")
        if self.baseline_outcome > 1 and self.unbalanced != "drop":
            raise DidError("Conditioning on several past outcomes needs unbalanced='drop'.")
        check_learner("outcome_learner", self.outcome_learner, "predict")
        check_learner("propensity_learner", self.propensity_learner, "predict_proba")
        if self._cross_fitting and self.estimator != "dr":
            raise DidError("Learners and folds= need estimator='dr' for valid standard errors.")

    @property
    def _cross_fitting(self) -> CrossFitting | None:
        if not (self.outcome_learner or self.propensity_learner or self.folds):
            return None
        return CrossFitting(
            outcome=self.outcome_learner,
            propensity=self.propensity_learner,
            folds=self.folds or 5,
            seed=self.seed,
        )

    @property
    def is_linear_in_covariates(self) -> bool:
        return not (self.outcome_learner or self.propensity_learner)

    def can_keep(self, spec: Spec) -> Kept | None:
        if self._cross_fitting or self.efficient or not super().can_keep(spec):
            return None
        return "patterns" if spec.covariates and self.estimator != "reg" else "moments"

    def _comparison_group(self, sample: Sample) -> str:
        if self.efficient:
            return "all untreated cohorts and periods, efficiently weighted"
        return super()._comparison_group(sample)

    def comparisons(self, panel: Panel) -> tuple[Sample, Plan]:
        """Return the sample, with all that is conditioned on, and its cells."""
        sample, plan = self._planned(panel, self.sizes)
        plan = replace(plan, trim=self.trim)
        if self.covariate_timing != "base":
            if not panel.covariates:
                raise DidError("covariate_timing= needs covariates, as in y ~ d + x1 + x2.")
            sample = replace(sample, timing=self.covariate_timing, timed=tuple(panel.covariates))
            sample = replace(sample, panel=sample.panel.noting(_BAD_CONTROLS))
        if lags := int(self.baseline_outcome):
            return _with_past_outcomes(sample, lags), _without_early_leads(sample, plan, lags)
        return sample, plan

    def estimate(self, panel: Panel) -> Fit:
        sample, plan = self.comparisons(panel)
        lags, learners = int(self.baseline_outcome), self._cross_fitting
        if learners and not sample.panel.covariates:
            raise DidError("Learners and folds= need covariates, as in y ~ d + x1 + x2.")
        if sample.is_mean_contrast:
            answers = mean_contrasts(sample, plan, self.estimator, self.collector)
        else:
            answers = adjusted_effects(
                sample, plan, self.estimator, self.variance.multipliers, learners
            )
        adjustment = str(learners or ESTIMATORS[self.estimator])
        if lags:
            too_early = _lacks_past(sample, plan, lags)
            answers.reason[too_early] = f"the cohort has fewer than {lags} periods before treatment"
            adjustment += f"; including {counted(lags, 'baseline outcome')}"
        if self.efficient:
            answers = made_efficient(sample, plan, answers, with_slack(self.anticipation))
        adds_up = self.base == "varying" and not learners and sample.compares_alike(self.control)
        return self._fit(sample, plan, answers, adjustment, leads_add_up=adds_up)


def _lacks_past(sample: Sample, plan: Plan, lags: int) -> Array:
    """Mark the cells with fewer than ``lags`` periods up to the earlier of their two."""
    return np.searchsorted(sample.panel.periods, plan.earlier) + 1 < lags


def _without_early_leads(sample: Sample, plan: Plan, lags: int) -> Plan:
    """Leave out the leads that lack the past outcomes. Such effects stay, to get a reason."""
    panel = sample.panel
    is_effect = panel.index.timeline.points[plan.period] >= sample.dates[plan.cohort]
    too_early = _lacks_past(sample, plan, lags)
    if too_early[is_effect].all():
        raise panel.error(f"No cohort has {lags} periods before treatment; lower baseline_outcome.")
    return plan.take(is_effect | ~too_early)


def _with_past_outcomes(sample: Sample, lags: int) -> Sample:
    """Add the outcome and its lags as covariates."""
    panel, periods = sample.panel, sample.panel.periods
    covariates = dict(panel.covariates)
    position = np.searchsorted(periods, panel.index.period[0])
    for lag in range(lags):
        name = f"baseline {panel.spec.outcome}"
        if lag:
            name += f" (lag {lag})"
        covariates[name] = panel.outcome[:, periods.take(position - lag, mode="clip")]
    return replace(sample, panel=replace(panel, covariates=covariates).noting(_MEAN_REVERSION))
