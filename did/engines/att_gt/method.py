"""What the methods that compare each cohort with a base period have in common."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from did.data.panel import Panel
from did.engines.att_gt.plan import Answers, Plan, plan_cells
from did.engines.att_gt.sample import Sample, choose_sample
from did.engines.att_gt.sums import CellSums
from did.engines.base import Fit, Method, Summing, event_unit, with_slack
from did.engines.notes import changing_groups, failed_cells
from did.engines.thin_samples import few_changing, few_clusters, single_unit_cohorts
from did.errors import DidError, Note
from did.inference.cells import CellModel, Cells
from did.inference.evidence import Collected, Uncertainty

ESTIMATORS = {
    "dr": "doubly robust",
    "dr_improved": "improved doubly robust",
    "ipw": "inverse probability weighting",
    "ipw_unnormalized": "inverse probability weighting, not normalised",
    "reg": "outcome regression",
}
_TIMING = {
    "base": "values from the earlier period of each comparison",
    "change": "changes over each comparison, and the levels of fixed covariates",
    "both": "values from the earlier period of each comparison, and changes over it",
}
_UNBALANCED = {
    "drop": "only units seen in every period are kept",
    "pairs": "each comparison uses the units seen in both of its periods",
    "pooled": "all rows are kept and compared as cross-sections",
}


@dataclass(frozen=True, kw_only=True)
class GroupTime(Method):
    """
    Options of the comparisons
    --------------------------
    control : compare with the "never" treated, or also with the "not_yet" treated. "later" is
        "not_yet" with only later cohorts for the leads, as csdid's notyet.
    base : a lead compares with the period before it ("varying"), or with the last period before
        treatment as the effects do ("universal").
    unbalanced : "drop" incomplete units as R does, balance the "pairs" of periods as Stata's
        csdid does, or keep all rows "pooled" as R's allow_unbalanced_panel does.
    """

    takes_covariates: ClassVar[bool] = True

    control: Literal["never", "not_yet", "later"] = "never"
    base: Literal["varying", "universal"] = "varying"
    anticipation: float = 0
    unbalanced: Literal["drop", "pairs", "pooled"] = "drop"

    def check(self) -> None:
        super().check()
        if not self.panel and self.unbalanced != "drop":
            raise DidError("unbalanced= applies to panels; cross-sections keep every row.")

    def _planned(self, panel: Panel, sizes: str = "cohort") -> tuple[Sample, Plan]:
        self._refuse_further_effects(panel)
        anticipation = with_slack(self.anticipation)
        sample = choose_sample(panel.complete(), anticipation, self.unbalanced, sizes)
        return sample, plan_cells(sample, self.control, self.base, anticipation)

    def _refuse_further_effects(self, panel: Panel) -> None:
        spec = panel.spec
        for term in spec.fixed_effects:
            others = [name for name in term.columns if name not in (spec.unit, spec.time)]
            remedy = "method='imputation' or 'did_l' can"
            if others and not term.slope and self.takes_covariates:
                covariate = ":".join(f"C({name})" for name in others)
                remedy = f"add {covariate} to the covariates to compare within its levels"
            raise DidError(f"{self.name} cannot absorb the fixed effect {term}; {remedy}.")

    def _fit(
        self,
        sample: Sample,
        plan: Plan,
        answers: Answers,
        adjustment: str = "",
        leads_add_up: bool = False,
    ) -> Fit:
        """Measure the answers' scores. ``adjustment`` says how the covariates were used."""
        uncertainty = self.variance.measure(Collected(answers.influence, sample.panel.n_clusters))
        return self._wrapped(sample, plan, answers, uncertainty, adjustment, leads_add_up)

    def _wrapped(
        self,
        sample: Sample,
        plan: Plan,
        answers: Answers,
        uncertainty: Uncertainty,
        adjustment: str = "",
        leads_add_up: bool = False,
    ) -> Fit:
        panel, cells = sample.panel, _cells(sample, plan, answers)
        model = CellModel(
            cells=cells,
            n_parameters=answers.n_parameters,
            span=panel.span,
            anticipation=with_slack(self.anticipation),
            leads_add_up=leads_add_up,
        )
        notes = *failed_cells(panel, cells), *answers.notes, *_caveats(sample), *uncertainty.notes
        return Fit(
            panel=panel.noting(*notes, *self._anticipation_cells(cells)),
            model=model,
            sampling=uncertainty.sampling,
            facts=self._facts(sample, adjustment) | uncertainty.facts,
            summing=_summing(sample, plan, answers.summing),
        )

    def _anticipation_cells(self, cells: Cells) -> list[Note]:
        is_anticipating = (cells.event < 0) & (cells.event >= -with_slack(self.anticipation))
        if self.base != "varying" or not is_anticipating.any():
            return []
        message = (
            "Under a varying base, each anticipation cell is the change since the period before "
            "it, so the response so far is their sum. base='universal' shows that directly."
        )
        return [Note("anticipation cells", message)]

    def _facts(self, sample: Sample, adjustment: str) -> dict[str, str]:
        facts = {
            "Comparison group": self._comparison_group(sample),
            "Base period": self._base_period(),
            "Event time": event_unit(sample.panel),
        }
        if sample.panel.covariates:
            when = "each row's own values"
            if sample.is_paired:
                when = _TIMING[sample.timing]
            facts["Covariates"] = f"{adjustment}; {when}"
        if sample.was_unbalanced:
            facts["Unbalanced panel"] = f"{self.unbalanced}: {_UNBALANCED[self.unbalanced]}"
        return facts

    def _comparison_group(self, sample: Sample) -> str:
        group = "never treated" if self.control == "never" else "never and not yet treated"
        if sample.stand_in:
            group = f"the last cohort ({sample.stand_in})"
            if self.control != "never":
                group = f"not yet treated, up to {group}"
        if self.control == "later":
            group += "; for leads, only later cohorts"
        return group

    def _base_period(self) -> str:
        before = "the period before adoption"
        if self.anticipation:
            before = f"the last period before event {-self.anticipation:g}"
        if self.base == "universal":
            return f"universal: {before}"
        return f"varying: {before}; for a lead, its previous period"


def _summing(sample: Sample, plan: Plan, comparisons: Summing | None) -> Summing | None:
    if comparisons is None:
        return None
    gather = comparisons.gather
    return replace(
        comparisons, gather=lambda strands: CellSums.of(gather(strands), sample, plan, strands)
    )


def _caveats(sample: Sample) -> list[Note]:
    """Note where the sample is thin. The eligible and the ineligible are each judged alone."""
    panel = sample.panel
    halves = [panel]
    if sample.eligible is not None:
        halves = [panel.within(sample.eligible), panel.within(~sample.eligible)]
    thin = [note for half in halves for note in single_unit_cohorts(half) + few_changing(half)]
    return [*dict.fromkeys(thin), *few_clusters(panel), *changing_groups(panel)]


def _cells(sample: Sample, plan: Plan, answers: Answers) -> Cells:
    cohort = sample.dates[plan.cohort]
    time = sample.panel.index.timeline.points[plan.period]
    estimate = np.where(answers.reason == "", answers.estimate, np.nan)
    return Cells.of(
        event=time - cohort,
        estimate=np.where(plan.is_reference, 0, estimate),
        cohort=cohort,
        time=time,
        mass=answers.mass,
        mass_parameter=answers.mass_parameter,
        n_treated=answers.n_treated,
        n_control=answers.n_control,
        reference=plan.is_reference,
        reason=np.where(plan.is_reference, "", answers.reason),
    )
