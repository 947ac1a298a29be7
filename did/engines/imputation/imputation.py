"""The imputation estimator of Borusyak, Jaravel and Spiess (2024).

Estimand: the mean effect on the treated rows of each cohort and period, and any average of those.

1. Fit Y = α_i + γ_t + X′β on the untreated rows.
2. Impute Ŷ(0) on the treated rows, where τ̂_it = Y_it − Ŷ_it(0).
3. Average τ̂_it with the estimand's weights.

The estimate is Σ v_it Y_it, and its conservative variance is Σ_i (Σ_t v_it ε̃_it)². On untreated
rows ε̃ is the residual; on treated ones it is τ̂_it less its cell's mean under the weights v².

Borusyak, Jaravel and Spiess (2024), "Revisiting event-study designs: robust and efficient
estimation", Review of Economic Studies.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from did.data.condensing import Kept
from did.data.panel import Panel
from did.engines.base import Fit
from did.engines.imputation.first_stage import FirstStage, untouched_rows
from did.engines.imputation.imputing import Imputing, covariate_table, few_treated
from did.engines.imputation.leads import Leads, fit_leads
from did.engines.imputation.second_stage import CellMeans, regression_scores
from did.engines.imputation.spillovers import SPILLOVERS, ring_table, with_rings
from did.engines.imputation.sums import summing
from did.engines.linear import covariate_scores
from did.engines.reading import BINARY
from did.engines.thin_samples import small_cohorts
from did.engines.traits import Traits, placed
from did.errors import listing
from did.formula import Spec
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates
from did.inference.evidence import Collected
from did.inference.influence import Link
from did.inference.scores import ScoreCollector
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.layout import slot_dots
from did.progress import track


@dataclass(frozen=True, kw_only=True)
class Imputation(Imputing):
    """Borusyak, Jaravel and Spiess's imputation estimator, with their conservative variance.

    >>> import did
    >>> res = did.imputation("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 4), round(res.att.std_error, 4)
    (0.0798, 0.0609)

    Options
    -------
    placebos : the number of leads; by default up to five, leaving a reference period.
    spillover : a term that marks the rows exposed to the treatment of others, or several for
        rings, as in "near + far". Those that are untreated leave the first stage, and
        ``details("spillovers")`` has their effects. A row counts in its first ring.
    """

    name = "imputation"
    title = "Imputation, Borusyak, Jaravel and Spiess (2024)"
    cites = ("borusyak2024",)
    cites_with_options: ClassVar = {"spillover": "butts2021"}
    traits = Traits(
        compared_on=placed(4, *BINARY), condenses=True, on_partitions=("anticipation", "placebos")
    )

    placebos: int | None = None
    spillover: str | None = None

    def can_keep(self, spec: Spec) -> Kept | None:
        return None if self.spillover else super().can_keep(spec)

    def prepare(self, panel: Panel) -> Panel:
        return super().prepare(with_rings(panel) if self.spillover else panel)

    def estimate(self, panel: Panel) -> Fit:
        panel, stage = self.fit_first_stage(panel)
        means, rings = CellMeans.of(stage, included=stage.exposed), _ring_means(panel, stage)
        n_untreated_clusters = _untreated_clusters(panel, self.reach)
        leads, notes = fit_leads(stage, self.placebos, n_untreated_clusters)
        cells = means.cells()
        if leads:
            cells = Cells.joined([cells, leads.cells])

        features = _features(means, leads)
        scores = self.collector(panel, features.size)
        _add_scores(scores, stage, _centres(means) + (_centres(rings) if rings else 0), leads)
        influence = scores.influence(*_links(means, leads, features))
        evidence = Collected(influence, panel.n_clusters, test_df=n_untreated_clusters - 1)
        sampling = self.variance.measure(evidence).sampling
        extras = covariate_table(stage, scores, regression_scores(stage, features), sampling)
        if rings:
            of_rings = replace(sampling, influence=scores.influence(*_links(rings, None, features)))
            estimates = Estimates.of_parameters(rings.estimate, len(rings), of_rings)
            extras[SPILLOVERS], caveats = ring_table(panel, rings, estimates)
            notes += caveats
        return Fit(
            panel=panel.noting(*notes, *few_treated(means), *small_cohorts(panel)),
            model=CellModel(cells, len(cells), panel.span, anticipation=self.reach),
            sampling=sampling,
            facts=self.facts(panel, leads.meaning if leads else "no leads"),
            extras=extras,
            summing=summing(means, cells, leads, exact=rings is None),
        )


def _ring_means(panel: Panel, stage: FirstStage) -> CellMeans | None:
    if not panel.rings:
        return None
    if not np.any((stage.ring >= 0) & (stage.model.pieces.counts > 0)):
        raise panel.error(
            f"No untreated row that can be imputed is marked by {listing(panel.rings)}."
        )
    return CellMeans.of_rings(stage)


def _features(means: CellMeans, leads: Leads | None) -> Blocks:
    """Name the scores. The regression with leads has residuals, and so scores, of its own."""
    n_slots, n_covariates = len(means.cell), means.stage.solution.n_covariates
    return Blocks(
        residuals=n_slots,
        lead_residuals=n_slots if leads else 0,
        covariates=n_covariates,
        lead_covariates=n_covariates if leads else 0,
    )


def _add_scores(
    scores: ScoreCollector, stage: FirstStage, centres: Array, leads: Leads | None
) -> None:
    """Collect each part's scores, in the order of ``_features``."""
    within, residuals = stage.within, stage.residuals
    lead_residuals = within.residuals_in_turn(leads.solution) if leads else iter(())
    for k, basis in enumerate(track(within.bases, "Standard errors")):
        part = basis.part
        by_slot = [part.weights * (residuals[k] - part.spread(centres))]
        summed = covariate_scores(within, k, basis.weights, residuals[k])
        if leads:
            with_leads = next(lead_residuals)
            by_slot.append(basis.weights * with_leads)
            summed += covariate_scores(within, k, basis.weights, with_leads)
        scores.add_part(part, by_slot, summed, is_two_way=within.is_two_way)


def _centres(means: CellMeans) -> Array:
    """Give each treated slot its cell's mean effect under squared weights, and the others 0."""
    stage = means.stage
    squares = [part.squared_weights for part in stage.parts]
    totals = means.total(slot_dots(stage.parts, squares, stage.residuals, len(means.cell)))
    return means.by_slot(totals / means.squared_weights)


def _links(means: CellMeans, leads: Leads | None, features: Blocks) -> list[Link]:
    """Tie the scores to the effects, through their rows and the first stage, and to the leads."""
    stage = means.stage
    parameters = Blocks(effects=len(means), leads=len(leads.cells) if leads else 0)
    effects = parameters.start("effects")
    links = [
        Link(features.start("residuals"), effects, (means.averaging(),)),
        Link(0, effects, (regression_scores(stage, features), *means.first_stage_loading())),
    ]
    if leads:
        lead_scores = regression_scores(stage, features, "lead_residuals", "lead_covariates")
        links.append(Link(0, parameters.start("leads"), (lead_scores, leads.loading)))
    return links


def _untreated_clusters(panel: Panel, anticipation: float) -> int:
    if panel.index.is_grid:  # every unit that is left has an untreated row
        return panel.n_clusters
    return panel.within(untouched_rows(panel, anticipation)).n_clusters
