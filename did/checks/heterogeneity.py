"""How much effects differ between the units of a cohort (textbook, sections 3.6.2 and 6.4.2).

If untreated changes are equally variable for all units, then with s² the sample variance of the
change from the period before adoption, (G − 1)/G · (s² of a cohort of G − s² of the units not yet
treated) is unbiased for the variance of that cohort's effects. Cohorts are averaged by size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.api import estimate
from did.checks.findings import Tested, page_of
from did.data.panel import Panel
from did.engines.comparison import without_always_treated
from did.engines.reading import OnPanel
from did.engines.switchers import DidL
from did.engines.thin_samples import few_changing, few_clusters, single_unit_cohorts
from did.errors import DidError
from did.inference.estimates import Estimates
from did.inference.intervals import inference_columns
from did.inference.wald import JointTest, wald_test
from did.numerics import Array
from did.numerics.matrices import indicator
from did.progress import track
from did.report.numbers import estimates_section
from did.report.page import Section
from did.report.plots import Wording, plot_estimates

_VARIANCE = (
    "Each row is the variance of the units' own effects within cohorts; its root is their standard "
    "deviation. It assumes that untreated changes are equally variable for all units, which the "
    "leads test, and it can come out negative."
)
_PREDICTORS = (
    "Effects are regressed on the predictors within cohorts. That assumes that the predictors are "
    "unrelated to untreated trends, which the leads test."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Heterogeneity(Tested):
    """``test`` asks whether all variances are zero, and ``placebo_test`` the same of the leads."""

    placebo_test: JointTest


@dataclass(frozen=True, kw_only=True)
class HeterogeneityStudy(OnPanel):
    """Estimate the variance of the units' effects, and regress the effects on covariates.

    >>> import did
    >>> df = did.simulate(5000, 4, heterogeneity=2)
    >>> spread = did.heterogeneity("y ~ treat | unit + time", df, predictors="x")
    >>> round(spread.tidy().set_index("event").estimate[0].item() ** 0.5)
    2

    It needs a panel with a binary treatment that stays on. To compare subgroups, use ``by=`` in
    any method; for other designs, ``predictors=`` in ``did.did_l``.

    Options
    -------
    predictors : terms that are fixed for each unit, as in "x + C(region)".
        ``details("predictors")`` has the regression of the effects on them.
    """

    name = "heterogeneity"

    predictors: str | None = None
    cohort: str | None = None
    never: Any = None
    cluster: str | None = None
    alpha: float = 0.05

    def run(self, panel: Panel) -> Heterogeneity:
        sample = _sample(self.prepare(panel))
        keys, variances = effect_variances(sample)
        columns = inference_columns(variances, np.arange(len(keys)), self.alpha)
        event, tested = keys["event"].to_numpy(), np.isfinite(columns["std_error"])
        test = wald_test(variances, np.flatnonzero(tested & (event >= 0)), "all variances are zero")
        placebo = wald_test(variances, np.flatnonzero(tested & (event < 0)), "the leads are zero")
        table = keys[["event"]].assign(**columns, n_treated=keys["n_treated"])
        remarks = _VARIANCE, repr(test), repr(placebo)
        sections = [estimates_section("Variance of effects", table, ["event"], self.alpha, remarks)]
        details = {}
        if self.predictors:
            details["predictors"] = _slopes_on_predictors(panel)
            sections.append(_predictors_section(details["predictors"], self.alpha))
        axis = f"Variance of effects on {panel.spec.outcome}"
        wording = Wording("Periods since treatment began", axis, self.alpha)
        series = {"": table.assign(reference=False)}
        facts = {
            "Event time": "observed periods since adoption",
            "Comparison group": "not yet treated",
        }
        return Heterogeneity(
            test=test,
            placebo_test=placebo,
            _details=details,
            _table=table,
            _page=page_of("Heterogeneity of effects", sample, sections, facts),
            _draw=partial(plot_estimates, series, "event", wording, band=False),
        )


def _sample(panel: Panel) -> Panel:
    if panel.covariates or panel.effects:
        raise DidError("heterogeneity takes no covariates or further effects; see predictors=.")
    if panel.clusters[0].codes is None:
        raise DidError("heterogeneity follows units over time, so it needs their id as the unit.")
    panel = without_always_treated(panel.complete(), 0)[0]
    return panel.noting(*single_unit_cohorts(panel), *few_changing(panel), *few_clusters(panel))


def _slopes_on_predictors(panel: Panel) -> pd.DataFrame:
    spec = panel.spec.with_options({"method": DidL.name})
    return estimate(replace(panel, spec=spec), {}).details("predictors")


def _predictors_section(slopes: pd.DataFrame, alpha: float) -> Section:
    ordered = slopes.sort_values("term", kind="stable")
    return estimates_section("Predictors", ordered, ["term", "event"], alpha, [_PREDICTORS])


def effect_variances(panel: Panel) -> tuple[pd.DataFrame, Estimates]:
    """Return each event time with its count of treated units, and the variances.

    Event time counts observed periods. A placebo mirrors its effect about event −1.
    """
    index, periods = panel.index, panel.periods
    outcome = panel.laid_out(panel.outcome).T
    dates = panel.cohorts.dates[panel.cohorts.code]
    start = np.searchsorted(index.timeline.points[periods], dates)
    cluster_of_unit = index.full(np.asarray(panel.clusters[0].codes))[:, 0]
    clusters = indicator(cluster_of_unit, panel.clusters[0].size)
    horizons = range(1, len(periods))
    rows, influences = [], []
    for step in track([-h for h in reversed(horizons)] + list(horizons), "Variances"):
        variance, influence, count = _pooled(outcome, start, step)
        if count:
            rows.append((step - 1, count, variance))
            influences.append(influence @ clusters)
    if not any(event >= 0 for event, _, _ in rows):
        raise panel.error("No cohort of two or more units has two or more units to compare with.")
    table = pd.DataFrame(rows, columns=["event", "n_treated", "variance"])
    values, scores = table.pop("variance").to_numpy(), np.array(influences)
    return table, Estimates.of_covariance(values, scores @ scores.T, panel.n_clusters)


def _pooled(outcome: Array, start: Array, step: int) -> tuple[float, Array, int]:
    """Average the cohorts' estimates for the change over ``step`` periods, forwards or back."""
    total, influence, count = 0.0, np.zeros(len(start)), 0
    for base in np.unique(start) - 1:
        if base < max(-step, 0) or base + abs(step) >= len(outcome):
            continue
        change = outcome[base + step] - outcome[base]
        seen = np.isfinite(change)
        treated, control = seen & (start == base + 1), seen & (start > base + abs(step))
        size = int(treated.sum())
        if size < 2 or control.sum() < 2:
            continue
        for sign, group in ((1, treated), (-1, control)):
            squares = (change[group] - change[group].mean()) ** 2 / (group.sum() - 1)
            total += sign * (size - 1) * squares.sum()
            influence[group] += sign * (size - 1) * (squares - squares.mean())
        count += size
    return total / max(count, 1), influence / max(count, 1), count
