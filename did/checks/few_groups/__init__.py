"""The intervals that suit few treated or control groups, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from did.checks.few_groups.groups import Groups, balanced_sample, collapse
from did.checks.few_groups.intervals import (
    MANY_CONTROLS,
    Interval,
    all_intervals,
    same_distribution_test,
)
from did.checks.few_groups.jackknives import jackknife_intervals
from did.checks.findings import Findings, page_of
from did.checks.shared.interval_plot import plot_intervals
from did.data.panel import Panel
from did.engines.reading import EventTime, Reading
from did.errors import DidError, counted
from did.inference.bootstrap import Bootstrap
from did.inference.intervals import COLUMNS
from did.inference.wald import JointTest
from did.report.numbers import estimates_section, level
from did.report.page import Section

ENOUGH_GROUPS = 40
ENOUGH_EFFECTIVE_CLUSTERS = 50
_ASSUMES = {
    "clustered": "many treated and many control groups, none with much of the weight.",
    "HC2-BM": "errors that are not very skewed; their variances may differ.",
    "wild bootstrap": "several treated and control groups, of similar weight.",
    "Conley-Taber": "many controls, and errors distributed alike in all groups.",
    "Ferman-Pinto": "many controls, and errors alike but for a variance of A + B / size.",
    "Donald-Lang": "normal errors, with the same variance in all groups.",
    "permutation": "errors distributed alike, and the same effect in all treated groups",
    "jackknife": "several treated and control groups; their variances may differ.",
    "moderated": "treated groups that get no noisier at adoption. It is this package's own rule.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FewGroups(Findings):
    """What ``did.few_groups`` returns."""

    estimate: float
    n_treated: int
    n_control: int
    effective_clusters: float
    same_distribution_test: JointTest


@dataclass(frozen=True, kw_only=True)
class FewGroupsStudy(Reading):
    """Compare nine intervals for one effect, in a study with few treated or control groups.

    >>> import did
    >>> few = did.few_groups("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> round(few.estimate, 4), few.n_treated, few.n_control
    (0.1104, 21, 29)
    >>> list(few.tidy()["interval"])[:3]
    ['clustered', 'HC2-BM', 'wild bootstrap']

    The estimand is the mean effect over treated groups and periods, estimated against the never
    treated as in ``did.att_gt``. The result also has ``effective_clusters`` and
    ``same_distribution_test``, and ``plot()``.

    event : an event time, for the mean effect then on the groups that are seen then.
    base_periods : compare with the mean of this many periods before treatment, or of "all", which
        gives the TWFE coefficient when there is one cohort.
    cluster : the column of groups, by default the unit. A group's rows are averaged by period.
    size : for Ferman-Pinto, a column that adds up to a group's size in each period. By default
        the weights, or the number of rows.
    bootstrap : the number of wild-bootstrap draws, resamples and permutations.
    """

    name = "few_groups"

    event: float | None = None
    event_time: EventTime = None
    base_periods: int | Literal["all"] = 1
    cluster: str | None = None
    size: str | None = None
    bootstrap: int = 9999
    multiplier: Literal["webb", "rademacher", "mammen"] = "webb"
    alpha: float = 0.05
    seed: int = 0

    def check(self) -> None:
        super().check()
        if self.bootstrap + 1 < 2 / self.alpha:
            raise DidError(
                f"bootstrap must be {np.ceil(2 / self.alpha) - 1:.0f} or more; try 9999."
            )

    def prepare(self, panel: Panel) -> Panel:
        if panel.spec.covariates or panel.effects:
            raise DidError(
                "few_groups takes no covariates, trends or further fixed effects. With them, use "
                "did.fit with vcov='moderated' or did.twfe with vcov='hc2', and check it with "
                "did.coverage."
            )
        if not panel.design.is_absorbing:
            raise DidError(
                f"few_groups needs a binary treatment that stays on, but {panel.design.evidence}. "
                "Use did.twfe with vcov='hc2', or check any method with did.coverage."
            )
        return panel

    def groups(self, panel: Panel) -> tuple[Panel, Groups]:
        panel, dates = balanced_sample(panel)
        size = panel.columns.get("size", panel.weights)
        if np.any((size <= 0) & panel.used):
            raise DidError(f"{self.size} (the size) must be a positive number on every row.")
        return panel, collapse(panel, dates, self.event, self.base_periods, size)

    def intervals(self, groups: Groups) -> dict[str, Interval]:
        random = Bootstrap(self.bootstrap, self.multiplier, self.seed)
        intervals = all_intervals(groups, self.alpha, random)
        jackknives = jackknife_intervals(groups.roster, self.event, self.base_periods, self.alpha)
        return intervals | jackknives

    def run(self, panel: Panel) -> FewGroups:
        panel = self.prepare(panel)
        panel, groups = self.groups(panel)
        intervals, alike = self.intervals(groups), same_distribution_test(groups)
        table = _table(groups.estimate, intervals)
        notes = [f"{name}: {row.note}." for name, row in intervals.items() if row.note]
        sections = [
            estimates_section("Intervals", table, ["interval"], self.alpha, notes),
            _assumptions(groups),
            Section("Which to report", remarks=_advice(groups, alike, self.alpha)),
        ]
        counts = f"{groups.n_treated:,} treated and {counted(groups.n_control, 'control group')}"
        when = "" if self.event is None else f" at event {self.event:g}"
        facts = {
            "Estimand": _estimand(self, when),
            "Groups": f"{counts} ({panel.clusters[0].name}); effectively "
            f"{groups.effective_number:.1f} clusters, where the clustered interval calls for "
            f"{ENOUGH_EFFECTIVE_CLUSTERS}",
        }
        rows = table[["interval", "estimate", "conf_low", "conf_high"]]
        axis = f"Effect on {panel.spec.outcome}{when}"
        caption = f"{level(self.alpha)} intervals; {counts}"
        return FewGroups(
            _page=page_of("Inference with few groups", panel, sections, facts),
            _table=table,
            _draw=partial(plot_intervals, rows, 0, axis, caption),
            estimate=groups.estimate,
            n_treated=groups.n_treated,
            n_control=groups.n_control,
            effective_clusters=groups.effective_number,
            same_distribution_test=alike,
        )


def _table(estimate: float, intervals: dict[str, Interval]) -> pd.DataFrame:
    rows = [{"interval": name, "estimate": estimate} | vars(row) for name, row in intervals.items()]
    numbers = [column for column in COLUMNS if column != "statistic"]
    return pd.DataFrame(rows, columns=["interval", *numbers, "df", "note"])


def _estimand(study: FewGroupsStudy, when: str) -> str:
    mean = "weighted mean" if study.weights else "mean"
    over = f"{when} on the treated groups seen then" if when else " over treated groups and periods"
    base = "the last period"
    if study.base_periods != 1:
        base = f"the mean of {study.base_periods} periods"
    return (
        f"the {mean} effect{over}; each group's change from {base} before its treatment is "
        "compared with that of the groups untreated throughout"
    )


def _assumptions(groups: Groups) -> Section:
    ending = " and periods." if len(groups.first) > 1 else "."
    lines = _ASSUMES | {"permutation": _ASSUMES["permutation"] + ending}
    heading = "What each assumes, besides parallel trends and independent groups"
    return Section(heading, remarks=tuple(f"{name}: {line}" for name, line in lines.items()))


def _advice(groups: Groups, alike: JointTest, alpha: float) -> tuple[str, ...]:
    """Follow the textbook's sections 3.3.2 and 3.3.3.3."""
    fewest = min(groups.n_treated, groups.n_control)
    choice = _choice_for_few(groups, alike, alpha)
    is_thick = fewest >= ENOUGH_GROUPS and groups.effective_number >= ENOUGH_EFFECTIVE_CLUSTERS
    if is_thick:
        advice = f"HC2-BM, as there are {ENOUGH_GROUPS} or more groups on each side."
    elif fewest == 1:
        advice = f"With one group alone on its side: {choice}."
    else:
        check = "did.coverage(..., method='few_groups')"
        advice = f"HC2-BM, if {check} finds that it covers. Otherwise: {choice}."
    test = repr(alike)
    if not alike.reason:
        test += " It has little power in small cohorts."
    if is_thick or groups.n_control == 1:
        return advice, test
    ours = "That is the textbook's advice. Ours is moderated, which did.fit also takes."
    return advice, ours, test


def _choice_for_few(groups: Groups, alike: JointTest, alpha: float) -> str:
    has_many = groups.n_control >= MANY_CONTROLS
    if alike.p_value <= alpha:
        return "Ferman-Pinto, if size explains the difference" if has_many else "none is safe"
    if groups.n_treated == 1:
        return "permutation" if alpha * (groups.n_control + 1) >= 1 else "Donald-Lang"
    if groups.n_control == 1:
        return "permutation, if effects are equal"
    if has_many and groups.n_control >= 5 * groups.n_treated:
        return "Conley-Taber"
    return "Donald-Lang if errors are normal, or permutation if effects are equal"
