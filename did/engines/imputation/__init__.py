"""Imputation (Borusyak, Jaravel and Spiess, 2024) and two-stage DID (Gardner, 2021).

Both fit Y = α_i + γ_t + X′β on the untreated rows and average r = Y − Ŷ over treated ones, so
their estimates are equal. They differ in the variance, which centres r on its cell's mean and
holds the cells' sizes fixed in the first, and counts their sampling error in the second; and in
the leads, which come from a separate regression in the first and are means of r in the second.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Method, Table, coefficient_table, event_unit, with_slack
from did.engines.imputation.first_stage import FirstStage, exposed_rows, fit_untreated
from did.engines.imputation.leads import fit_leads
from did.engines.imputation.second_stage import CellMeans
from did.engines.linear import covariate_scores
from did.engines.notes import collinear_covariates, no_carry_over
from did.engines.reading import BINARY
from did.engines.thin_samples import few_changing, few_clusters, single_unit_cohorts, small_cohorts
from did.engines.traits import Traits, placed
from did.errors import DidError, Note, listing
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates, Sampling
from did.inference.influence import Link
from did.inference.scores import ScoreCollector
from did.numerics import Array
from did.numerics.codes import renumber
from did.numerics.fixed_effects import CoefficientLoading
from did.numerics.layout import slot_dots, slot_totals
from did.numerics.matrices import indicator
from did.progress import track

FEW_TREATED = 30


@dataclass(frozen=True, kw_only=True)
class _Imputing(Method):
    designs = BINARY

    anticipation: float = 0

    @property
    def _reach(self) -> float:
        return with_slack(self.anticipation)

    def _first_stage(self, panel: Panel) -> tuple[Panel, FirstStage]:
        if not panel.design.is_absorbing:
            if self.anticipation:
                raise DidError(
                    f"anticipation= needs a treatment that stays on, but {panel.design.evidence}."
                )
            panel = panel.noting(no_carry_over(panel))
        panel, stage = fit_untreated(panel.complete(), self._reach)
        notes = collinear_covariates(list(panel.covariates), stage.solution)
        notes += [*single_unit_cohorts(panel), *few_changing(panel), *few_clusters(panel)]
        return panel.noting(*notes), stage

    def row_effects(self, panel: Panel) -> tuple[Panel, pd.DataFrame]:
        """Return the sample, and each treated row's effect, NaN where there is none."""
        sample, stage = self._first_stage(panel)
        effects = stage.model.pieces.scatter(stage.within.residuals(stage.solution))
        columns = {"outcome": panel.outcome, "imputed": panel.outcome - effects, "effect": effects}
        return sample, panel.listed(exposed_rows(panel, self._reach) & panel.used, **columns)

    def _facts(self, panel: Panel, leads: str) -> dict[str, str]:
        control = "all untreated rows"
        if self.anticipation:
            control += f", before event {-self.anticipation:g}"
        return {"Comparison group": control, "Base period": leads, "Event time": event_unit(panel)}


@dataclass(frozen=True, kw_only=True)
class Imputation(_Imputing):
    """Borusyak, Jaravel and Spiess's imputation estimator, with their conservative variance.

    >>> import did
    >>> res = did.imputation("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(res.att.estimate, 4), round(res.att.std_error, 4)
    (0.0798, 0.0609)

    Options
    -------
    placebos : the number of leads; by default up to five, leaving a reference period.
    """

    name = "imputation"
    title = "Imputation, Borusyak, Jaravel and Spiess (2024)"
    traits = Traits(compared_on=placed(4, *BINARY), on_partitions=("anticipation", "placebos"))

    placebos: int | None = None

    def estimate(self, panel: Panel) -> Fit:
        panel, stage = self._first_stage(panel)
        within, pieces = stage.within, stage.model.pieces
        n_slots, n_covariates = pieces.n_slots, stage.solution.n_covariates
        residuals = within.residuals(stage.solution)
        means = CellMeans.of(stage, residuals, stage.exposed)
        centres, squares = _centres(means, residuals)
        n_clusters = _untreated_clusters(panel, self._reach)
        leads, notes = fit_leads(stage, self.placebos, n_clusters)
        fits = [residuals, *([within.residuals(leads.solution)] if leads else [])]
        scores = self.collector(panel, len(fits) * (n_slots + n_covariates))
        for at, basis in enumerate(track(within.bases, "Standard errors")):
            fitted = [basis.weights * own[at] for own in fits]
            centred = basis.part.weights * (residuals[at] - basis.part.spread(centres))
            summed = [score for own in fitted for score in covariate_scores(within, at, own)]
            scores.add_part(basis.part, [centred, *fitted[1:]], summed)
        cells, first_covariate = means.cells(random_mass=False), len(fits) * n_slots
        links = [
            Link(0, 0, (means.averaging(),)),
            means.first_stage_link(~stage.exposed, first_covariate),
        ]
        reference = "no leads"
        if leads:
            place = means.placement(n_slots, first_covariate + n_covariates, ~stage.exposed)
            links.append(Link(0, len(cells), (place, leads.loading)))
            cells = Cells.joined([cells, leads.cells])
            reference = (
                f"leads are regression coefficients against events before {leads.cells.event[0]:g}"
            )
        sampling = Sampling(scores.influence(*links), panel.n_clusters, test_df=n_clusters - 1)
        return Fit(
            panel.noting(*notes, *_few_treated(means, squares), *small_cohorts(panel)),
            CellModel(cells, len(cells), panel.span, self._reach),
            sampling,
            self._facts(panel, f"all untreated periods; {reference}"),
            extras=_coefficients(means, scores, first_covariate, sampling),
        )


@dataclass(frozen=True, kw_only=True)
class TwoStage(_Imputing):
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
    traits = Traits(compared_on=placed(5, *BINARY), on_partitions=("anticipation", "first_stage"))

    first_stage: Literal["untreated", "full"] = "untreated"

    def estimate(self, panel: Panel) -> Fit:
        panel, stage = self._first_stage(panel)
        fitted = ~stage.exposed
        if self.first_stage == "full":
            stage, fitted = _refit_on_all_rows(stage), np.ones_like(fitted)
        within, solution, n_slots = stage.within, stage.solution, len(fitted)
        # The treatment dummies of a full first stage are part of the effect, not of the fit.
        dummies = solution.slot_regressors @ solution.coefficients[solution.n_covariates :]
        residuals = within.residuals(solution)
        is_lead = (stage.event < 0) & np.isfinite(stage.event)
        means = CellMeans.of(stage, residuals, stage.exposed | is_lead)
        centres = means.by_slot(means.estimate) * ~fitted
        means = replace(means, estimate=means.estimate + means.mean(dummies))
        scores = self.collector(panel, 2 * n_slots + solution.n_covariates)
        for at, basis in enumerate(track(within.bases, "Standard errors")):
            part = basis.part
            centred = part.weights * (residuals[at] - part.spread(centres))
            summed = (
                covariate_scores(within, at, basis.weights * residuals[at])
                if part.covariates
                else []
            )
            scores.add_part(part, [centred, part.weights], summed)
        links = [
            Link(0, 0, (means.averaging(),)),
            Link(n_slots, 0, (means.averaging(centres + dummies - means.by_slot(means.estimate)),)),
            Link(n_slots, len(means), (indicator(means.cell, len(means)),)),
            means.first_stage_link(fitted, 2 * n_slots),
        ]
        if self.first_stage == "full":
            own = solution.slot_regressors.T @ means.averaging(means.slot_weights)
            place = means.placement(0, 2 * n_slots, fitted)
            links.append(Link(0, 0, (place, solution.loading_of_slot_regressors(), own)))
        sampling = Sampling(scores.influence(*links), panel.n_clusters, df=panel.n_rows - 1)
        tied = 1 + sum(bool(term.slope) for term in panel.spec.fixed_effects)
        squares = slot_totals(stage.parts, [part.weights**2 for part in stage.parts], n_slots)
        facts = self._facts(panel, "all untreated periods; leads are their mean residuals")
        if self.first_stage == "full":
            facts["Comparison group"] = "all rows, with a treatment dummy for each period"
        return Fit(
            panel.noting(*_few_treated(means, means.total(squares))),
            CellModel(
                _with_references(means, fitted), 2 * len(means), panel.span, self._reach, tied
            ),
            sampling,
            facts,
            extras=_coefficients(means, scores, 2 * n_slots, sampling),
        )


def _with_references(means: CellMeans, fitted: Array) -> Cells:
    """Mark the leads that unit effects and trends fit exactly, which are 0 by construction."""
    cells, pieces = means.cells(random_mass=True), means.stage.model.pieces
    if not pieces.panel.index.is_grid:
        return cells
    in_fit = fitted & (pieces.counts > 0)
    n_periods = len(pieces.panel.index.timeline)
    pairs = np.unique(pieces.cohort[in_fit] * n_periods + pieces.period[in_fit])
    n_fitted = np.bincount(pairs // n_periods, None, pieces.cohort.max() + 1)[pieces.cohort]
    reference = means.total(in_fit & (n_fitted <= 1 + means.stage.model.n_unit_trends)) > 0
    return replace(cells, reference=reference, estimate=np.where(reference, 0, cells.estimate))


def _refit_on_all_rows(stage: FirstStage) -> FirstStage:
    model = stage.model
    exposed = stage.exposed & (model.pieces.counts > 0)
    dummy = np.full(len(exposed), -1)
    dummy[exposed], periods = renumber(model.pieces.period[exposed])
    within = model.within(np.ones_like(exposed))
    return replace(
        stage, within=within, solution=within.solve(model.effects, indicator(dummy, len(periods)))
    )


def _centres(means: CellMeans, residuals: list[Array]) -> tuple[Array, Array]:
    """Return, by slot, its cell's mean under squared weights; and the cells' sums of those."""
    parts, n_slots = means.stage.parts, len(means.cell)
    squares = [part.weights**2 for part in parts]
    totals = means.total(slot_totals(parts, squares, n_slots))
    return means.by_slot(
        means.total(slot_dots(parts, squares, residuals, n_slots)) / totals
    ), totals


def _untreated_clusters(panel: Panel, anticipation: float) -> int:
    if panel.index.is_grid:  # every unit that is left has an untreated row
        return panel.n_clusters
    return panel.within(~exposed_rows(panel, anticipation)).n_clusters


def _few_treated(means: CellMeans, squares: Array) -> list[Note]:
    event = means.cells(random_mass=False).event
    events, row = np.unique(event[event >= 0], return_inverse=True)
    effective = np.bincount(row, means.mass[event >= 0]) ** 2 / np.bincount(
        row, squares[event >= 0]
    )
    few = np.flatnonzero(effective < FEW_TREATED - 1e-6)
    counts = [
        f"{effective[at]:.3g} at event {events[at]:g}" for at in few[np.argsort(effective[few])]
    ]
    message = (
        f"Some effects rest on fewer than {FEW_TREATED} effective treated observations "
        f"({listing(counts, 4)}), so their intervals may be too narrow."
    )
    return [Note("few treated", message)] if len(few) else []


def _coefficients(
    means: CellMeans, scores: ScoreCollector, first_covariate: int, sampling: Sampling
) -> dict[str, Table]:
    """Return the first stage's coefficients on the covariates."""
    stage, solution = means.stage, means.stage.solution
    if not (size := solution.n_covariates):
        return {}
    place = means.placement(0, first_covariate, stage.within.slot_weights > 0)
    link = Link(0, 0, (place, CoefficientLoading(solution, slice(0, size), 1.0)))
    own = replace(sampling, influence=scores.influence(link))
    values = np.where(solution.kept, solution.coefficients, np.nan)[:size]
    return coefficient_table(
        stage.model.panel.covariates, Estimates.of_parameters(values, size, own)
    )
