"""The steps that the estimators of factor models share.

Each cohort g is compared with the never treated alone. Its effect in a period is

    ATT(g, t) = Ȳ_gt − Ŷ_gt(0),

its mean outcome less a counterfactual that each method builds from the periods before adoption.
Its leads are the same gaps from a second fit, which pretends that adoption came that many periods
earlier. The ATT weighs the effects by their cohorts' sizes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.base import Fit, Method, Table, coefficient_table, event_unit
from did.engines.notes import failed_cells
from did.engines.synthetic import sample
from did.engines.synthetic.evidence import BiasModel, Replicates
from did.engines.synthetic.parameters import Parameters
from did.engines.synthetic.study import (
    Comparison,
    Imputer,
    Study,
    Synthetic,
    Task,
    least_squares,
    observed_means,
)
from did.errors import DidError, Note
from did.inference.cells import CellModel
from did.inference.estimates import Estimates
from did.inference.evidence import Offer
from did.numerics import Array

LEADS = 3


@dataclass(frozen=True)
class Remarks:
    """Lines for the summary's header, tables for ``details``, and caveats."""

    facts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def __add__(self, other: Remarks) -> Remarks:
        return Remarks(
            self.facts | other.facts, self.tables | other.tables, self.notes + other.notes
        )


@dataclass(frozen=True, kw_only=True)
class FactorMethod(Method):
    """
    placebos : the number of leads, which are held out of the fit that predicts them. By default
        three, or half of a cohort's periods before treatment if that is fewer.

    ``details("trajectories")`` has each cohort's treated and synthetic paths, which
    ``counterfactual().plot()`` draws, and "gaps" their differences. With placebo errors, "placebos"
    has the gaps of the controls that played the treated. ``plot(details=...)`` draws either. Of
    the options below, bootstrap is the number of bootstrap or
    placebo draws (200), and alone it selects the bootstrap; weights, multiplier and panel=False are
    refused.
    """

    takes_cross_sections = False
    offers = Offer.PLACEBOS | Offer.RESAMPLING
    cautions: ClassVar[tuple[Note, ...]] = ()

    placebos: int | None = None
    vcov: Any = "auto"

    @property
    def fewest(self) -> int:
        """How many controls, and how many periods before treatment, a fit needs."""
        return 2

    def tuned(self, study: Study) -> tuple[Self, Remarks]:
        """Settle what the data must choose. Replicates keep the choice."""
        return self, Remarks()

    def slopes(self, outcome: Array, covariates: Array) -> Array:
        """Estimate the covariates' slopes from the controls, net of unit and period means."""
        return least_squares(covariates, outcome)

    def imputer(self, controls: Array, is_replicate: bool) -> Imputer:
        """Return the method's counterfactual, given the controls' outcomes."""
        raise TypeError(f"{type(self).__name__} is not an estimator")

    def exact_imputer(self, controls: Array) -> Imputer:
        """The same by a rule that treats all periods alike, as conformal inference needs."""
        return self.imputer(controls, is_replicate=False)

    def bias_model(self, study: Study, fit: Comparison) -> BiasModel | None:
        """Return what estimates the bias of this fit and of its replicates, if anything does."""
        return None

    def remarks(self, panel: Panel, study: Study, fit: Comparison) -> Remarks:
        return Remarks()

    def check(self) -> None:
        if self.weights or not self.panel or self.multiplier != "rademacher":
            raise DidError(
                f"{self.name} takes no weights=, multiplier= or panel=False: it compares and "
                "redraws whole units, all alike. Give one row for each unit and period."
            )
        super().check()

    def require_joint_errors(self) -> None:
        raise DidError(
            f"{self.name} draws its own placebos or samples for each outcome. Fit one at a time."
        )

    def trial(self, panel: Panel) -> Panel:
        return self._sample(self.prepare(panel))[0]

    def estimate(self, panel: Panel) -> Fit:
        panel, dates = self._sample(panel)
        study = Study.of(panel, dates)
        self.require_covariates(panel, study)
        method, tuning = self.tuned(study)
        return method._fit(panel, study, tuning)

    def require_covariates(self, panel: Panel, study: Study) -> None:
        sample.require_varying_covariates(panel, study)

    def _sample(self, panel: Panel) -> tuple[Panel, Array]:
        panel = sample.with_whole_units(panel, self.name, has_subgroups=bool(self.by))
        return self.usable(panel)

    def usable(self, panel: Panel) -> tuple[Panel, Array]:
        """Return the rows to use, and the cohorts' dates with infinity for the controls."""
        return sample.balanced(panel, self.name, self.fewest)

    def _fit(self, panel: Panel, study: Study, tuning: Remarks) -> Fit:
        fit = self.compare(self.tasks(study), study, is_replicate=False)
        parameters = Parameters(study, fit)
        evidence = Replicates(
            panel=panel,
            study=study,
            fit=fit,
            parameters=parameters,
            refit=partial(self.compare, fit.tasks, is_replicate=True),
            slopes=self.slopes,
            fewest_controls=self.fewest,
            cautions=self.cautions,
            bias_model=self.bias_model,
            alpha=self.alpha,
            exact_imputer=self.exact_imputer,
        )
        uncertainty = self.variance.measure(evidence)
        blocks, cells = parameters.blocks, parameters.cells()
        estimates = Estimates.of_parameters(parameters.values, blocks.size, uncertainty.sampling)
        remarks = tuning + self.remarks(panel, study, fit)
        tables = remarks.tables | _paths(panel, study, fit, evidence)
        extras = {name: Table(frame) for name, frame in tables.items()}
        if len(fit.slopes):
            slopes = estimates.take(blocks.positions("slopes"))
            extras |= coefficient_table(panel.covariates, slopes)
        leads = "held out of the fit" if np.any(cells.event < 0) else "none"
        timing = {"Leads": leads, "Event time": event_unit(panel)}
        notes = *remarks.notes, *uncertainty.notes, *sample.short_histories(panel, study)
        notes += tuple(failed_cells(panel, cells))
        return Fit(
            panel=panel.noting(*notes),
            model=CellModel(cells, blocks.size, panel.span),
            sampling=uncertainty.sampling,
            facts=remarks.facts | uncertainty.facts | timing,
            overall=estimates.take(blocks.positions("att")),
            extras=extras,
        )

    def tasks(self, study: Study) -> list[Task]:
        """List every cohort's effects, and then the leads of those that have periods to spare."""
        starts = study.starts
        wanted = np.minimum(LEADS, starts // 2) if self.placebos is None else self.placebos
        n_leads = np.minimum(wanted, starts - self.fewest)
        if n_leads.max() < (self.placebos or 0):
            raise DidError(
                f"placebos can be at most {n_leads.max()} here, since the fit needs {self.fewest} "
                f"of the {starts.max()} periods before treatment."
            )
        effects, leads = [], []
        for cohort, start in enumerate(starts):
            effects.append(Task(cohort, start=start, end=len(study.times)))
            if n_leads[cohort]:
                leads.append(Task(cohort, start=start - n_leads[cohort], end=start))
        return effects + leads

    def net_of_covariates(self, study: Study) -> tuple[Array, Array]:
        """Return the outcome less the covariates' part, and their slopes."""
        if not study.covariates.size:
            return study.outcome, np.zeros(0)
        slopes = self.slopes(*study.within_controls())
        return study.outcome - study.covariates @ slopes, slopes

    def compare(self, tasks: list[Task], study: Study, is_replicate: bool) -> Comparison:
        """Regress out the covariates, and take each task's gaps to its counterfactual."""
        outcome, slopes = self.net_of_covariates(study)
        impute = self.imputer(outcome[study.is_control], is_replicate)

        def of_units(units: Array, task: Task) -> Synthetic:
            return impute(outcome[units, : task.end], task)

        return Comparison.of(tasks, study, outcome, slopes, of_units, is_replicate)


def _paths(
    panel: Panel, study: Study, fit: Comparison, evidence: Replicates
) -> dict[str, pd.DataFrame]:
    """Table the treated and synthetic paths, their gaps, and those of any placebos."""
    cohort, time = (v.ravel() for v in np.meshgrid(study.dates, study.times, indexing="ij"))
    keys = pd.DataFrame({"cohort": cohort, "time": time, "event": np.round(time - cohort, 9)})
    means = [
        observed_means(study.outcome[study.cohort == code]) for code in range(len(study.dates))
    ]
    treated, gap = np.ravel(means) + study.level, fit.gaps_over_time(study).ravel()
    paths = {"treated": treated, "synthetic": treated - gap, "gap": gap, "in_sample": time < cohort}
    tables = {"trajectories": keys.assign(**paths), "gaps": keys.assign(gap=gap)}
    if casts := evidence.placebo_units:
        units = np.concatenate(casts)
        is_each_unit = len(np.unique(units)) == len(units) == len(casts)
        names = panel.index.units[units] if is_each_unit else pd.RangeIndex(1, len(casts) + 1)
        placebos = pd.concat([keys] * len(casts), ignore_index=True)
        placebos.insert(0, "placebo", names.repeat(len(keys)))
        tables["placebos"] = placebos.assign(gap=np.ravel(evidence.placebo_gaps))
    return tables
