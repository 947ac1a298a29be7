"""What the three estimators share: the sample, the held-out leads and the inference.

Each cohort is compared with the never treated alone. Its effect in a period is its mean outcome
less a counterfactual built from the periods before adoption. Its leads are the same gaps from a
second fit, which pretends that adoption came that many periods earlier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from did.data.panel import Clustering, Panel
from did.engines.base import REFITS, Fit, Method, Table, coefficient_table, event_unit
from did.engines.comparison import with_comparison_group
from did.engines.synthetic import resampling
from did.engines.synthetic.study import Comparison, Imputer, Study, Task, least_squares
from did.engines.thin_samples import single_unit_cohorts
from did.errors import DidError, Note, counted, listing
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates, Sampling
from did.inference.evidence import Offer
from did.numerics import Array
from did.numerics.collinearity import independent_columns
from did.progress import track

LEADS = 3
FEW_TREATED = 10
FEW_PERIODS = 10

# Lines for the summary's header, tables for ``details``, and caveats.
Remarks = tuple[dict[str, str], dict[str, pd.DataFrame], list[Note]]


@dataclass(frozen=True, kw_only=True)
class FactorMethod(Method):
    """
    placebos : the number of leads, which are held out of the fit that predicts them. By default
        three, or half of a cohort's periods before treatment if that is fewer.
    vcov : "bootstrap" redraws whole units or clusters. "placebo" gives the treatment dates to
        controls, which assumes that all units are equally noisy. "auto" takes the placebos for
        fewer than ten treated units, and otherwise the bootstrap. "none" skips the errors.

    ``details("trajectories")`` has each cohort's treated and synthetic paths. Units that lack a
    period are dropped. Of the options below, bootstrap is the number of draws of either kind
    (200), and alone it selects the bootstrap; weights, multiplier and panel=False are refused.
    """

    placebos: int | None = None
    vcov: Any = "auto"
    offers = Offer.PLACEBOS | Offer.RESAMPLING | Offer.FIXED_WEIGHTS

    @property
    def fewest(self) -> int:
        """How many controls, and how many periods before treatment, a fit needs."""
        return 2

    def tuned(self, study: Study) -> tuple[Self, Remarks]:
        return self, ({}, {}, [])

    def slopes(self, outcome: Array, covariates: Array) -> Array:
        """Estimate the covariates' slopes from the controls, net of unit and period means."""
        return least_squares(covariates, outcome)

    def imputer(self, controls: Array, is_replicate: bool) -> Imputer:
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        return {}, {}, []

    def check(self) -> None:
        super().check()
        if self.weights or not self.panel or self.multiplier != "rademacher":
            raise DidError(
                f"{self.name} takes no weights=, multiplier= or panel=False: it compares and "
                "redraws whole units, all alike. Give one row for each unit and period."
            )
        if self.bootstrap and self.vcov in ("jackknife", "none"):
            raise DidError(f"vcov={self.vcov!r} draws nothing, so leave out bootstrap=.")
        if self.vcov == "jackknife" and self.name != "synthetic_did":
            raise DidError("The jackknife suits synthetic_did only; use 'bootstrap' or 'placebo'.")

    def trial(self, panel: Panel) -> Panel:
        return self.sample(self.prepare(panel))[0]

    def sample(self, panel: Panel) -> tuple[Panel, Array]:
        """Return the balanced panel, and the cohorts' dates with infinity for the controls."""
        if panel.spec.fixed_effects or not panel.index.is_grid:
            raise DidError(
                f"{self.name} takes one row for each unit and period, and no further fixed "
                "effects or trends. method='imputation' allows them."
            )
        if panel.clusters[0].codes is None:
            panel = replace(panel, clusters=(Clustering.of_units(panel.spec.unit, panel.index),))
        if not panel.clusters[0].is_unit and (self.by or self.vcov in ("placebo", "none")):
            raise DidError(
                f"{self.name} cannot combine cluster= with by=, vcov='placebo' or vcov='none', "
                "and by= must be fixed for each unit."
            )
        panel = panel.complete()
        gappy = panel.rows_by_unit < len(panel.periods)
        panel = panel.drop_units(gappy, "unbalanced", "that lack a period")
        panel, dates, _ = with_comparison_group(panel, anticipation=0)
        starts = np.searchsorted(panel.times, dates)
        dates[starts == len(panel.periods)] = np.inf
        short = np.isfinite(dates) & (starts < self.fewest)
        why = f"with fewer than {self.fewest} periods before treatment"
        panel = panel.drop_units(short[panel.cohorts.code], "short history", why)
        if not panel.cohort_sizes[np.isfinite(dates)].any():
            raise panel.error("No treated unit is left to compare with the controls.")
        if panel.cohort_sizes[np.isinf(dates)].sum() < self.fewest:
            raise panel.error(f"{self.name} needs at least {self.fewest} never-treated units.")
        return panel, dates

    def estimate(self, panel: Panel) -> Fit:
        panel, dates = self.sample(panel)
        study = Study.of(panel, dates)
        _require_varying_covariates(panel, study)
        method, (facts, frames, notes) = self.tuned(study)
        tasks = method.tasks(study)
        fit = method.compare(tasks, study, is_replicate=False)
        cells = _cells(study, tasks, fit)
        sampling, inference = method.infer(panel, study, fit, cells)
        for own in (method.remarks(panel, study, fit), inference):
            facts, frames, notes = facts | own[0], frames | own[1], notes + own[2]
        att = resampling.mean_effect(study, fit, fit.gaps, study.sizes)
        values = np.concatenate([fit.gaps, study.sizes, att, fit.slopes])
        parameters = Estimates.of_parameters(values, len(values), sampling)
        slopes = parameters.take(np.arange(len(values) - len(fit.slopes), len(values)))
        frames["trajectories"] = _trajectories(study, fit)
        facts["Leads"] = "held out of the fit" if np.any(cells.event < 0) else "none"
        return Fit(
            panel.noting(*notes, *_short_histories(panel, study)),
            CellModel(cells, len(values), panel.span),
            sampling,
            facts | {"Event time": event_unit(panel)},
            overall=parameters.take(np.array([len(cells) + len(study.dates)])),
            extras={name: Table(frame) for name, frame in frames.items()}
            | coefficient_table(panel.covariates, slopes),
        )

    def tasks(self, study: Study) -> list[Task]:
        """List every cohort's effects, and then the leads of those that have periods to spare."""
        starts = study.starts
        wanted = np.minimum(LEADS, starts // 2) if self.placebos is None else self.placebos
        leads = np.minimum(wanted, starts - self.fewest)
        if leads.max() < (self.placebos or 0):
            raise DidError(
                f"placebos can be at most {leads.max()} here, since the fit needs {self.fewest} "
                f"of the {starts.max()} periods before treatment."
            )
        effects = [Task(at, start, len(study.times)) for at, start in enumerate(starts)]
        return effects + [Task(at, end - leads[at], end) for at, end, _ in effects if leads[at]]

    def compare(self, tasks: list[Task], study: Study, is_replicate: bool = True) -> Comparison:
        outcome, is_control, slopes = study.outcome, study.is_control, np.zeros(0)
        if study.covariates.size:
            slopes = self.slopes(*study.within_controls())
            outcome = outcome - study.covariates @ slopes
        impute, gaps, synthetics = self.imputer(outcome[is_control], is_replicate), [], {}
        for task in tasks if is_replicate else track(tasks, "Cohorts"):
            treated = outcome[study.cohort == task.cohort, : task.end]
            if len(treated):
                synthetics[task] = impute(treated, task)
                gaps.append((treated.mean(axis=0) - synthetics[task].path)[task.start :])
            else:  # a replicate that lacks the cohort gives it no weight
                gaps.append(np.zeros(task.end - task.start))
        return Comparison(np.concatenate(gaps), slopes, outcome, synthetics)

    def infer(
        self, panel: Panel, study: Study, fit: Comparison, cells: Cells
    ) -> tuple[Sampling, Remarks]:
        way, is_control = panel.clusters[0], study.is_control
        assert way.codes is not None
        cluster = pd.factorize(panel.index.per_unit(way.codes, panel.used)[0][study.unit])[0]
        treated, controls = (len(np.unique(cluster[rows])) for rows in (~is_control, is_control))
        scheme = self.scheme(treated, controls, way.is_unit)
        refit, rng = partial(self.compare, list(fit.synthetics)), np.random.default_rng(self.seed)
        facts, notes, df = {}, [], controls - 1
        if scheme == "none":
            replicates = np.zeros((0, len(cells) + len(study.dates) + 1 + len(fit.slopes)))
        elif scheme == "placebo":
            replicates = resampling.placebo(study, fit, refit, self.bootstrap or REFITS, rng)
            facts["Placebo test"] = _rank_among_placebos(cells, replicates)
        else:
            replicates = (
                resampling.jackknife(study, fit, cluster, self.slopes)
                if scheme == "jackknife"
                else resampling.bootstrap(study, fit, refit, cluster, self.bootstrap or REFITS, rng)
            )
            df = min(treated, controls) - 1
            notes = [*single_unit_cohorts(panel), *_few_clusters(treated, controls)]
        how = f"{scheme} by {way.name} ({len(replicates):,} replicates), with t({df}) intervals"
        facts["Standard errors"] = "none" if scheme == "none" else how
        spread = resampling.spread(replicates, scheme == "jackknife")
        return Sampling(spread, panel.n_clusters, max(df, 1), max(df, 1)), (facts, {}, notes)

    def scheme(self, treated: int, controls: int, by_unit: bool) -> str:
        scheme, has_spare = self.vcov, controls - treated >= self.fewest
        if scheme == "auto":
            has_few = treated == 1 or (treated < FEW_TREATED and has_spare)
            scheme = "placebo" if has_few and by_unit and not self.bootstrap else "bootstrap"
        if scheme == "placebo" and not has_spare:
            raise DidError(
                f"Placebo errors need {treated + self.fewest} controls for {treated} treated, and "
                f"there are {controls}. Choose another vcov; 'none' gives the estimates alone."
            )
        if scheme in ("bootstrap", "jackknife") and min(treated, controls) < 2:
            raise DidError(
                f"The {scheme} needs two treated units or clusters and two controls; there are "
                f"{treated} and {controls}. Use vcov='placebo', without cluster=."
            )
        return scheme


def _require_varying_covariates(panel: Panel, study: Study) -> None:
    if not panel.covariates:
        return
    within = study.within_controls()[1].reshape(-1, len(panel.covariates))
    kept = independent_columns(within.T @ within)
    if lost := [name for name, own in zip(panel.covariates, kept, strict=True) if not own]:
        raise panel.error(
            f"Among the controls, unit and period effects and the other covariates explain "
            f"{listing(lost)}. Covariates are regressed out, not matched on: leave these out."
        )


def _cells(study: Study, tasks: list[Task], fit: Comparison) -> Cells:
    cohort, period = resampling.cell_positions(tasks)
    date, time, size = study.dates[cohort], study.times[period], study.sizes[cohort]
    return Cells.of(
        time - date, fit.gaps, cohort=date, time=time, mass=size.astype(float),
        mass_parameter=len(cohort) + cohort, n_treated=size, n_control=study.is_control.sum(),
    )  # fmt: skip


def _trajectories(study: Study, fit: Comparison) -> pd.DataFrame:
    frames = []
    for at, (date, synthetic) in enumerate(zip(study.dates, fit.synthetics.values(), strict=False)):
        treated = study.outcome[study.cohort == at].mean(axis=0) + study.level
        gap = fit.outcome[study.cohort == at].mean(axis=0) - synthetic.path
        keys = {"cohort": date, "time": study.times, "event": np.round(study.times - date, 9)}
        paths = {"treated": treated, "synthetic": treated - gap, "gap": gap}
        frames.append(pd.DataFrame(keys | paths | {"in_sample": study.times < date}))
    return pd.concat(frames, ignore_index=True)


def _rank_among_placebos(cells: Cells, replicates: Array) -> str:
    mass = cells.mass * (cells.event >= 0)
    larger = int(np.sum(np.abs(replicates[:, : len(cells)] @ mass) >= abs(cells.estimate @ mass)))
    p_value = (larger + 1) / (len(replicates) + 1)
    return f"{larger} of {len(replicates):,} placebo ATTs are as far from 0: p = {p_value:.3f}"


def _few_clusters(treated: int, controls: int) -> list[Note]:
    message = f"Redrawing only {treated} treated and {controls} controls gives unreliable errors."
    return [Note("few clusters", message)] if min(treated, controls) < FEW_TREATED else []


def _short_histories(panel: Panel, study: Study) -> list[Note]:
    message = (
        f"Cohort {panel.cohorts.name(study.dates[0])} has only "
        f"{counted(study.starts[0], 'period')} before treatment. The method relies on many, and "
        "with few it removes only part of the bias."
    )
    return [Note("few periods", message)] if study.starts[0] < FEW_PERIODS else []
