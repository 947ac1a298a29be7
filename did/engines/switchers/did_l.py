"""DID_ℓ (de Chaisemartin and D'Haultfœuille): effects of having first switched ℓ periods ago.

Each switcher is compared with the units that had its first treatment and have not yet left it.
The treatment may turn off again and take any values, and its lags may affect the outcome.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from did.data.panel import Panel
from did.engines.base import REFITS, Fit, Table
from did.engines.notes import shortfall
from did.engines.reading import ABSORBING, NOT_ABSORBING
from did.engines.switchers import cost_benefit, tables
from did.engines.switchers.comparison import Span
from did.engines.switchers.cost_benefit import Ratio
from did.engines.switchers.event_study import EventStudy, Row, joined_cells
from did.engines.switchers.histories import Histories, has_unit_trends, read_histories
from did.engines.switchers.options import EVENT_TIME, OnFirstSwitches, dose_unit, few_switchers
from did.engines.switchers.paths import Paths
from did.engines.switchers.predictors import predicted_effects
from did.engines.switchers.resampling import resampled
from did.engines.switchers.treatments import within_one_spell
from did.engines.thin_samples import FEW_ON_A_SIDE, few_clusters
from did.engines.traits import Traits, placed
from did.errors import DidError, Note, counted
from did.inference.aggregation import pooled
from did.inference.cells import CellModel
from did.inference.estimates import Estimates
from did.inference.evidence import Offer
from did.numerics import Array, across
from did.progress import track

_ERRORS_OF_R = Note(
    "adjusted errors",
    "As in did_multiplegt_dyn, standard errors omit the slopes' error at the last horizons, and "
    "have a term that grows with the slopes. vcov='delta' corrects both.",
)


@dataclass(frozen=True, kw_only=True)
class DidL(OnFirstSwitches):
    """DID_ℓ, for a treatment that may turn off, vary in dose, or both.

    Effect ℓ is event ℓ − 1 and placebo ℓ is event −1 − ℓ. ``att`` is the average total effect.
    ``res.details(name)`` gives the "counts", "cost_benefit", "lag_weights", "paths" and
    "predictors" tables.

    >>> import did
    >>> res = did.did_l("lwage ~ union | nr + year", did.datasets.union_wages(), effects=3)
    >>> list(res.params.index)
    [-4, -3, -2, 0, 1, 2]

    Options
    -------
    effects, placebos : how many of each; by default all that can be estimated.
    normalized : True divides each row by the dose received since the switch.
    other_treatments : further treatments, as in "d2 + d3", whose effects are kept out.
    spell : with those, use the rows "before" they first change, or those "after" it, among units
        for which they changed alike and at the same date.
    same_switchers : True keeps the switchers that have every effect; "placebos" also keeps the
        placebos to those that have every placebo.
    base : placebos are long differences to the period before the switch ("universal"), or first
        differences ("varying"), of which the k-th is event −k.
    vcov : centre switchers within their first change ("cluster"), or their whole "path", which
        is less conservative. With covariates or ``continuous``, both count the slopes' error as
        did_multiplegt_dyn does, which can be far off; "delta" is "cluster" with the exact delta
        method. "bootstrap" redraws clusters and refits, 200 or ``bootstrap`` times.
    continuous : for continuous first treatments, the degree of the polynomial in them that
        trends may depend on.
    discount : the factor β in (0, 1] that makes ``att`` the paper's cost-benefit ratio.
    outcome_range : (lo, hi) of the outcome, to bound the ratio's part that has no controls.
    lags : assume that no older treatment matters, and start each unit after that many periods
        of unchanged treatment. This solves the initial-conditions problem.
    paths : also estimate the effects of that many of the commonest treatment paths; a
        fraction takes those that cover that share of the switchers.
    predictors : terms, fixed for each unit, to regress the effects on, as in "x1 + x2".
    """

    name = "did_l"
    offers = Offer.SCORES | Offer.REFITS | Offer.PATH_SCORES | Offer.FIRST_STEP | Offer.RESAMPLING
    title = "DID_ℓ, de Chaisemartin and D'Haultfœuille"
    traits = Traits(
        default_for=("on/off", "multi-valued", "fuzzy"),
        compared_on=placed(8, *ABSORBING) | placed(2, *NOT_ABSORBING),
        allows_lags=True,
        on_partitions=(
            "effects",
            "placebos",
            "normalized",
            "same_switchers",
            "base",
            "discount",
            "lags",
            "paths",
            "switchers",
            "control",
            "crossing",
            "missing_treatment",
        ),
    )

    effects: int | None = None
    placebos: int | None = None
    normalized: bool = False
    other_treatments: str | None = None
    spell: Literal["before", "after"] = "before"
    same_switchers: Literal[False, True, "placebos"] = False
    base: Literal["universal", "varying"] = "universal"
    continuous: int | None = None
    discount: float | None = None
    outcome_range: tuple[float, float] | None = None
    lags: int | None = None
    paths: int | float | None = None
    predictors: str | None = None

    def __post_init__(self) -> None:
        if self.vcov == "bootstrap" and self.bootstrap is None:
            object.__setattr__(self, "bootstrap", REFITS)

    def check(self) -> None:
        super().check()
        if self.paths is not None and not (0 < self.paths < 1 or self.paths % 1 == 0 < self.paths):
            raise DidError(f"paths must be 1 or more, or a share below 1; got {self.paths}.")
        if self.spell != "before" and not self.other_treatments:
            raise DidError("spell= chooses among the spells of other_treatments=.")
        if self.vcov == "bootstrap" and (self.by or self.paths or self.multiplier != "rademacher"):
            raise DidError("vcov='bootstrap' cannot be combined with by=, paths= or multiplier=.")
        if self.continuous and (self.paths or self.vcov == "path"):
            raise DidError("With continuous=, no two units share a path: drop paths= and vcov=.")

    def prepare(self, panel: Panel) -> Panel:
        trends, adjusted = has_unit_trends(panel), bool(panel.covariates or self.continuous)
        if trends and (self.discount or self.outcome_range or self.base == "varying"):
            raise DidError("Unit trends rule out discount=, outcome_range= and base='varying'.")
        if self.predictors and (trends or adjusted or self.normalized):
            raise DidError("predictors= takes no covariates, trends, continuous= or normalized=.")
        if self.vcov == "delta" and not adjusted:
            raise DidError("vcov='delta' applies to covariates and continuous=; leave it out.")
        if adjusted and self.vcov in ("cluster", "path"):
            panel = panel.noting(_ERRORS_OF_R)
        return super().prepare(
            within_one_spell(panel, self.spell) if self.other_treatments else panel
        )

    def estimate(self, panel: Panel) -> Fit:
        histories = read_histories(panel, self.name)
        if self.outcome_range:
            cost_benefit.require_in_range(histories, self.outcome_range, panel.spec.outcome)
        if self.vcov != "bootstrap":
            return self._fit(panel, histories)
        whole = replace(self, vcov="cluster", bootstrap=None)
        refit = partial(replace(whole, predictors=None, outcome_range=None)._fit, panel)
        fit = whole._fit(panel, histories)
        return resampled(fit, histories, refit, self.bootstrap or REFITS, self.seed)

    def _fit(self, panel: Panel, histories: Histories) -> Fit:
        rules = replace(
            self.rules, pool_baselines=bool(self.continuous), lags=self.lags, discount=self.discount
        )
        panel, contrasts = self.contrasts(
            panel, histories, rules, self.continuous, self.vcov != "delta"
        )
        paths, times = contrasts.paths, panel.index.timeline.points[histories.periods]
        study = EventStudy(
            contrasts, times, self.normalized, self.discount or 1.0, has_unit_trends(panel),
            by_path=self.vcov == "path", pooled=bool(self.continuous),
        )  # fmt: skip
        effects, placebos, notes = self._rows(panel, study)
        rows = [*effects, *placebos]
        cells = joined_cells(rows, self.base == "universal", times)
        contrasts.new(len(cells) - len(contrasts.values))
        ratios = [] if study.trends else cost_benefit.add_ratios(study, effects)
        by_path = None
        if self.paths:
            by_path = tables.effects_by_path(study, effects, self.on_side(paths.sign), self.paths)
        every = contrasts.estimates(panel, self.resampling)
        overall, extras = self._cost_benefit(study, histories, ratios, every)
        extras = {"counts": Table(tables.counts_table(paths, rows))} | extras
        if self.normalized:
            extras["lag_weights"] = Table(tables.lag_weights(paths, effects))
            notes += _absent_doses(panel, histories)
        if by_path:
            extras["paths"] = Table(by_path[0], every.combine(by_path[1]), shown=True)
        if self.predictors:
            frame = predicted_effects(panel, histories, paths, rows, self.alpha)
            extras["predictors"] = Table(frame, shown=True)
        fewest = min(row.cells.n_treated.sum() for row in rows)
        controls = min(row.cells.n_control.sum() for row in effects)
        if controls < FEW_ON_A_SIDE and all(note.kind != "few units" for note in panel.notes):
            message = f"Some effects have only {counted(controls, 'control')}; intervals are rough."
            notes.append(Note("few units", message))
        model = CellModel(cells, len(every), panel.span, counts_periods=times)
        # With unit trends and weights that vary, a row's terms weigh the cohorts unequally.
        is_pooled = study.trends and paths.scale.shape[1] > 1
        model, sampling = pooled(model, every.sampling) if is_pooled else (model, every.sampling)
        return Fit(
            panel.noting(
                *notes, *contrasts.caveats(), *few_switchers(fewest), *few_clusters(panel)
            ),
            model,
            sampling,
            self._wording(panel, paths),
            overall=overall,
            overall_name="Total effect",
            overall_meaning=self._meaning(panel, study, effects, bool(ratios)),
            extras=extras,
            tests_effects=True,
        )

    def _cost_benefit(
        self, study: EventStudy, histories: Histories, ratios: list[Ratio], every: Estimates
    ) -> tuple[Estimates, dict[str, Table]]:
        """Return the average total effect, and the table of its two directions."""
        if not ratios:
            return every.take(np.array([0])).blanked(), {}
        own = every.take(np.array([ratio.parameter for ratio in ratios]))
        keys = cost_benefit.truncation_table(study, histories, ratios, self.outcome_range)
        table = Table(keys, own, shown=bool(self.discount or self.outcome_range))
        shares = cost_benefit.average_shares(ratios, as_in_paper=bool(self.discount))
        return own.combine(shares[:, None]), {"cost_benefit": table}

    def _rows(self, panel: Panel, study: EventStudy) -> tuple[list[Row], list[Row], list[Note]]:
        paths = study.contrasts.paths
        selected, most = self.on_side(paths.sign), paths.n_periods - 1
        spans = study.feasible(
            [Span.effect(h + 1) for h in range(min(self.effects or most, most))], selected
        )
        if not spans:
            raise self.no_switchers(panel)
        notes = study.shortfall("effect", self.effects, len(spans), Span.effect(len(spans) + 1))
        if self.same_switchers:
            selected = selected & np.all([study.contrasts.matched(span) for span in spans], axis=0)
            if not selected.any():
                raise panel.error(f"No switcher has all {len(spans)} effects. Ask for fewer.")
        effects = self._made(study, dict(enumerate(spans)), selected)
        is_long = self.base == "universal"
        make, limit = (Span.placebo, len(spans)) if is_long else (Span.one_period_placebo, most)
        wanted = limit if self.placebos is None else min(self.placebos, limit)
        leads = study.feasible([make(k + 1) for k in range(wanted)], selected)
        if len(leads) == limit < (self.placebos or 0) and is_long:
            notes += shortfall("placebo", self.placebos, limit, "they mirror the effects")
        else:
            notes += study.shortfall("placebo", self.placebos, len(leads), make(len(leads) + 1))
        if self.same_switchers == "placebos":
            selected = selected & study.seen_before(len(leads))
        events = {-k - is_long: span for k, span in enumerate(leads, start=1)}
        return effects, self._made(study, events, selected), notes

    def _made(self, study: EventStudy, spans: dict[int, Span], selected: Array) -> list[Row]:
        rows = (study.row(event, spans[event], selected) for event in track(spans, "DID_ℓ"))
        return [row for row in rows if row]

    def _wording(self, panel: Panel, paths: Paths) -> dict[str, str]:
        term = dose_unit(panel)
        rows = "effects of the first switch and of all that follows it, even a return"
        if self.normalized:
            rows = f"effects per unit of {term} received since the first switch"
        base = "universal: the period before the switch"
        if self.base == "varying":
            base = "varying: the period before the switch; for a lead, its previous period"
        same = f"a degree-{self.continuous} polynomial in the" if self.continuous else "the same"
        own = {"Base period": base, "Event time": EVENT_TIME, "Rows": rows}
        return self.facts(panel, paths, same) | own

    def _meaning(self, panel: Panel, study: EventStudy, effects: list[Row], exists: bool) -> str:
        if not exists:
            return (
                "not defined with unit trends" if study.trends else "not defined, as doses cancel"
            )
        switchers = sum(row.cells.n_treated.sum() for row in effects)
        meaning = (
            f"average total effect per unit of {dose_unit(panel)}, over "
            f"{switchers:,.0f} switcher-periods; a dose's effects are added up over "
            f"{tables.periods_cumulated(study.contrasts.paths, effects):.4g} periods on average"
        )
        return meaning + (f", discounted by {self.discount:g} a period" if self.discount else "")


def _absent_doses(panel: Panel, histories: Histories) -> list[Note]:
    exists = histories.exists
    has_gap = np.count_nonzero(np.diff(exists, axis=1, prepend=False, append=False), axis=1) > 2
    message = (
        "As in did_multiplegt_dyn, an absent row adds nothing to the dose by which effects are "
        f"normalized, which overstates them where a switcher has a gap. Adding the rows, with "
        f"{panel.spec.outcome} missing, avoids that."
    )
    return [Note("absent doses", message)] if across.anywhere(has_gap) else []
