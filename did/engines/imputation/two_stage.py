"""Gardner's (2021) two-stage difference in differences.

Estimand: the mean effect on the treated rows, overall or by event time.

1. Fit Y = α_i + γ_t + X′β on the untreated rows.
2. Regress Y − α̂_i − γ̂_t − X′β̂ on the treatment, or on event-time dummies.

The variance is that of GMM on both stages' moments. The second stage is run here on a dummy for
each cohort and period. The cells' sizes are parameters too, so that any average of cells has the
GMM variance of the coarser second stage that it stands for.

Gardner (2021), "Two-stage differences in differences".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from did.data.panel import Panel
from did.engines.base import Fit
from did.engines.imputation.first_stage import FirstStage
from did.engines.imputation.imputing import Imputing, covariate_table, few_treated
from did.engines.imputation.second_stage import CellMeans, regression_scores
from did.engines.imputation.sums import summing
from did.engines.linear import covariate_scores
from did.engines.reading import BINARY
from did.engines.traits import Traits, placed
from did.inference.cells import CellModel, Cells
from did.inference.evidence import Collected
from did.inference.influence import Link
from did.inference.scores import ScoreCollector
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.codes import dummy_codes
from did.numerics.matrices import indicator
from did.progress import track


@dataclass(frozen=True, kw_only=True)
class TwoStage(Imputing):
    """Gardner's two-stage estimator, with its GMM variance.

    >>> import did
    >>> res = did.two_stage("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 4), round(res.att.std_error, 4)
    (0.0798, 0.061)

    ``res.aggregate("simple", window=(0, P - 1))`` averages the first P treated periods, and
    ``balance=P - 1`` does so over the cohorts that complete them.

    Options
    -------
    first_stage : fit the "untreated" rows, or the "full" sample with a treatment dummy for each
        period, which assumes that effects do not differ between cohorts within a period.
    """

    name = "two_stage"
    title = "Two-stage DID, Gardner (2021)"
    cites = ("gardner2022",)
    traits = Traits(
        compared_on=placed(5, *BINARY),
        condenses=True,
        on_partitions=("anticipation", "first_stage"),
    )

    first_stage: Literal["untreated", "full"] = "untreated"

    def estimate(self, panel: Panel) -> Fit:
        panel, stage = self.fit_first_stage(panel)
        facts = self.facts(panel, "leads are their mean residuals")
        if self.first_stage == "full":
            stage = _refit_on_all_rows(stage)
            facts["Comparison group"] = "all rows, with a treatment dummy for each period"
        means = CellMeans.of(stage, included=stage.exposed | stage.is_lead)
        # The treatment dummies of a full first stage are part of the effect, not of the fit.
        effects = means.estimate + means.mean(stage.treatment_effects)

        n_slots, n_covariates = len(means.cell), stage.solution.n_covariates
        features = Blocks(residuals=n_slots, weights=n_slots, covariates=n_covariates)
        parameters = Blocks(effects=len(means), sizes=len(means))
        scores = self.collector(panel, features.size)
        _add_scores(scores, means)
        influence = scores.influence(*_links(means, effects, features, parameters))
        evidence = Collected(influence, panel.n_clusters, df=panel.n_rows - 1)
        sampling = self.variance.measure(evidence).sampling

        cells = _cells(means, effects, parameters)
        # The first stage's residuals sum to 0, and to 0 against each trend.
        tied = 1 + sum(bool(term.slope) for term in panel.spec.fixed_effects)
        # A refit drops the rows that further effects leave with no untreated comparison. A full
        # first stage still fits those rows, so its sums cannot tell which they are.
        is_exact = self.first_stage == "untreated" or not panel.effects
        return Fit(
            panel=panel.noting(*few_treated(means)),
            model=CellModel(
                cells, parameters.size, panel.span, anticipation=self.reach, tied_leads=tied
            ),
            sampling=sampling,
            facts=facts,
            extras=covariate_table(stage, scores, regression_scores(stage, features), sampling),
            summing=summing(means, cells, exact=is_exact),
        )


def _refit_on_all_rows(stage: FirstStage) -> FirstStage:
    """Fit the first stage to every row, with a treatment dummy for each period."""
    model, fitted = stage.model, np.ones_like(stage.exposed)
    dummy = dummy_codes(stage.exposed & (model.pieces.counts > 0), model.pieces.period)
    within = model.within(fitted)
    solution = within.solve(model.effects, indicator(dummy, int(dummy.max()) + 1))
    return replace(stage, fitted=fitted, within=within, solution=solution)


def _centres(means: CellMeans) -> Array:
    """Give each slot what its scores are centred on. Those of the first stage must stay whole."""
    return np.asarray(means.by_slot(means.estimate) * ~means.stage.fitted)


def _add_scores(scores: ScoreCollector, means: CellMeans) -> None:
    """Collect each part's weighted residuals and weights by slot, and its covariates' scores."""
    within, residuals, centres = means.stage.within, means.stage.residuals, _centres(means)
    for k, basis in enumerate(track(within.bases, "Standard errors")):
        part = basis.part
        centred = part.weights * (residuals[k] - part.spread(centres))
        summed = covariate_scores(within, k, basis.weights, residuals[k])
        scores.add_part(part, [centred, part.weights], summed, is_two_way=within.is_two_way)


def _links(means: CellMeans, effects: Array, features: Blocks, parameters: Blocks) -> list[Link]:
    """Tie the scores to the moments Σ w (Y − Ŷ − effect) and Σ w of each cell."""
    stage, solution = means.stage, means.stage.solution
    to_effects, to_sizes = parameters.start("effects"), parameters.start("sizes")
    # A row's second-stage error is its centred residual plus this, which is constant in a slot.
    remainder = _centres(means) + stage.treatment_effects - means.by_slot(effects)
    first_stage_scores = regression_scores(stage, features)
    links = [
        Link(features.start("residuals"), to_effects, (means.averaging(),)),
        Link(features.start("weights"), to_effects, (means.averaging(remainder),)),
        Link(features.start("weights"), to_sizes, (indicator(means.cell, len(means)),)),
        Link(0, to_effects, (first_stage_scores, *means.first_stage_loading())),
    ]
    if solution.slot_regressors.shape[1]:
        dummy_shares = solution.slot_regressors.T @ means.averaging(means.slot_weights)
        loading = solution.loading_of_slot_regressors()
        links.append(Link(0, to_effects, (first_stage_scores, loading, dummy_shares)))
    return links


def _cells(means: CellMeans, effects: Array, parameters: Blocks) -> Cells:
    reference = _fitted_exactly(means)
    return replace(
        means.cells(),
        estimate=np.where(reference, 0, effects),
        mass_parameter=parameters.positions("sizes"),
        reference=reference,
    )


def _fitted_exactly(means: CellMeans) -> Array:
    """Mark the leads that unit effects and trends fit exactly, which are 0 by construction."""
    model, pieces = means.stage.model, means.stage.model.pieces
    if not pieces.panel.index.is_grid:
        return np.zeros(len(means), dtype=bool)
    in_fit = means.stage.fitted & (pieces.counts > 0)
    n_periods = len(pieces.panel.index.timeline)
    pairs = np.unique(pieces.cohort[in_fit] * n_periods + pieces.period[in_fit])
    fitted_periods = np.bincount(pairs // n_periods, minlength=pieces.cohort.max() + 1)
    is_saturated = fitted_periods[pieces.cohort] <= 1 + model.n_unit_trends
    return means.total(in_fit & is_saturated) > 0
