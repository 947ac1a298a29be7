"""How often a method's intervals cover, simulated on the study's own design and errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.api import caller_scope, choose_method, prepare, specify, warn_of_losses, without
from did.checks.few_groups import FewGroupsStudy
from did.checks.findings import Findings, page_of
from did.checks.shared.errors import MIN_DONORS, Errors
from did.checks.shared.interval_plot import plot_intervals
from did.checks.shared.simulating import (
    Simulating,
    fitted_effect,
    own_options,
    require_errors_on_all_rows,
)
from did.data.load import load
from did.data.panel import Panel
from did.engines import METHODS
from did.errors import DidError, Note, counted, listing
from did.formula import Spec
from did.numerics import Array
from did.progress import shown, track
from did.report.numbers import frame_section, level
from did.report.page import Section
from did.results.context import working
from did.results.few_clusters import REMOVED

Ends = dict[str, tuple[float, float]]  # of each interval, by name
Intervals = Callable[[Panel, int], tuple[Ends, tuple[Note, ...]]]

_SCHEMES = {
    "pooled": "every group draws its errors from all groups.",
    "separate": "treated groups draw from the treated, and controls from the controls.",
}


@dataclass(frozen=True, kw_only=True)
class _Options(Simulating):
    name = "coverage"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coverage(Findings):
    """What ``did.coverage`` returns. ``verdict`` judges each interval by its lowest coverage."""

    verdict: str


def coverage(formula: str | Spec, data: Any, method: str = "auto", **options: Any) -> Coverage:
    """Simulate how often a method's interval covers the truth, with this study's design and errors.

    >>> import did
    >>> rates = did.coverage("l_homicide ~ post | sid + year", did.datasets.castle(), "twfe",
    ...                      vcov="hc2", replications=20)
    >>> list(rates.tidy()["errors"])
    ['pooled', 'separate']

    Each replication keeps the treatment, covariates, weights and gaps, gives each cluster the
    residuals of one drawn at random, and fits again. The true effect is 0 and trends are parallel,
    so this checks the interval and not the identifying assumptions.

    method : any of ``did.fit``'s, with its options but for ``by``, so that vcov="jackknife" and
        vcov="moderated" can be checked too; or "few_groups", with its options, for all the
        intervals of ``did.few_groups``.
    replications : for each way of drawing the errors; 1000 by default.
    event : an event time, to check its interval instead of the overall effect's.
    """
    spec = specify(formula, options | ({} if method == "auto" else {"method": method}))
    chosen = own_options(_Options, dict(spec.options), FewGroupsStudy)
    for name in {"eligible", "instrument"} & dict(spec.options).keys():
        raise DidError(
            f"coverage draws the errors of a plain two-way model, so it takes no {name}=."
        )
    panel, intervals = _method(spec, data, chosen.event)
    with working(chosen.progress):
        ends, notes = intervals(panel, chosen.seed)
        names = [name for name, pair in ends.items() if np.isfinite(pair).all()]
        if not names:
            reasons = [f" {note}" for note in notes if note.kind == REMOVED]
            message = f"{listing(ends)} gives no interval here, so there is none to check."
            raise panel.error(message + "".join(reasons))
        require_errors_on_all_rows(notes)
        errors = Errors.of(panel.complete())
        table = _simulate(panel, errors, intervals, names, chosen)
    warn_of_losses(notes)
    return _findings(replace(errors.cells.panel, spec=spec, notes=notes), errors, table, chosen)


def _method(spec: Spec, data: Any, event: float | None) -> tuple[Panel, Intervals]:
    if spec.option("method") == FewGroupsStudy.name:
        spec = without(spec, "method", "replications")
        few = FewGroupsStudy.from_options({"bootstrap": 999} | dict(spec.options))
        return few.prepare(load(spec, data, caller_scope())[0]), partial(_few_groups, few)
    panel = prepare(without(spec, "replications", "event"), data, caller_scope())[0]
    return panel, partial(_fit, event)


def _few_groups(few: FewGroupsStudy, panel: Panel, seed: int) -> tuple[Ends, tuple[Note, ...]]:
    panel, groups = few.groups(panel)
    intervals = replace(few, seed=seed).intervals(groups)
    ends = {name: (interval.conf_low, interval.conf_high) for name, interval in intervals.items()}
    return ends, panel.notes


def _fit(event: float | None, panel: Panel, seed: int) -> tuple[Ends, tuple[Note, ...]]:
    result, effect = fitted_effect(panel, event, seed)
    return {result.method: (effect.conf_low, effect.conf_high)}, result.notes


def _simulate(
    panel: Panel, errors: Errors, intervals: Intervals, names: list[str], chosen: _Options
) -> pd.DataFrame:
    rng, schemes = np.random.default_rng(chosen.seed), list(errors.schemes)
    ends = np.full((len(names), len(schemes), chosen.replications, 2), np.nan)
    for replication in track(range(chosen.replications), "Simulating"):
        for place, scheme in enumerate(schemes):
            drawn = replace(panel, outcome=errors.outcome(scheme, rng))
            try:
                with shown(False):
                    drawn_ends = intervals(drawn, int(rng.integers(2**31)))[0]
            except DidError:  # counted among the replications that gave no interval
                continue
            ends[:, place, replication] = [drawn_ends[name] for name in names]
    return pd.DataFrame(
        {"interval": name, "errors": scheme} | _tally(by_replication)
        for name, by_scheme in zip(names, ends, strict=True)
        for scheme, by_replication in zip(schemes, by_scheme, strict=True)
    )


def _tally(ends: Array) -> dict[str, float]:
    low, high = ends[np.isfinite(ends).all(axis=1)].T
    if not len(low):
        raise DidError("The method gave no interval on any simulated outcome; try fewer options.")
    rate = np.mean((low <= 0) & (high >= 0))
    return {
        "replications": len(low),
        "coverage": rate,
        "monte_carlo_error": np.sqrt(rate * (1 - rate) / len(low)),
        "median_width": np.median(high - low),
    }


def _verdicts(table: pd.DataFrame, alpha: float, remedy: str) -> list[str]:
    """Judge each interval by its lowest coverage. Below 1 − 2α the textbook calls it serious."""
    worst = table.loc[table.groupby("interval", sort=False)["coverage"].idxmin()]
    verdicts = []
    for _, row in worst.iterrows():
        gap = row["coverage"] - (1 - alpha)
        noise = 2 * np.sqrt(alpha * (1 - alpha) / row["replications"])
        if abs(gap) <= noise:
            words = f"within simulation error ({100 * noise:.1f} points) of {level(alpha)}"
        elif gap > 0:
            words = "so it is wider than it need be"
        elif gap >= -alpha:
            words = "so it is somewhat too narrow"
        else:
            words = "so it is much too narrow"
        covers = f"{row['interval']} covers {row['coverage']:.1%} of the time at worst"
        verdicts.append(f"{covers}, {words}.")
        if gap < -noise and len(worst) == 1:
            verdicts.append(remedy)
    return verdicts


def _remedy(panel: Panel) -> str:
    """Say what to try where a method's interval is too narrow."""
    method = panel.spec.option("method", "auto")
    engine = METHODS.get(choose_method(panel)[0] if method == "auto" else method)
    if engine and engine.takes("vcov", "moderated") and panel.spec.option("vcov") != "moderated":
        return "Try vcov='moderated'; did.few_groups offers other intervals."
    return "did.few_groups offers other intervals."


def _remarks(panel: Panel, errors: Errors, table: pd.DataFrame, chosen: _Options) -> list[str]:
    remarks = [f"{scheme}: {_SCHEMES[scheme]}" for scheme in errors.schemes]
    if len(remarks) == 1:
        remarks.append(
            f"Drawing them separately takes {MIN_DONORS} treated and {MIN_DONORS} control groups "
            "seen in every period. If the treated are noisier, coverage is lower than shown."
        )
    if panel.spec.option("weights"):
        remarks.append("The draws ignore the weights, so large groups are as noisy as small ones.")
    if table["replications"].min() < chosen.replications:
        remarks.append(
            f"Of {chosen.replications:,} replications, only those with an interval count."
        )
    return remarks


def _findings(panel: Panel, errors: Errors, table: pd.DataFrame, chosen: _Options) -> Coverage:
    verdicts = _verdicts(table, chosen.alpha, _remedy(panel))
    remarks = _remarks(panel, errors, table, chosen)
    target = "the overall effect" if chosen.event is None else f"event {chosen.event:g}"
    treated, controls = errors.is_treated.sum(), np.sum(~errors.is_treated)
    caption = f"{level(chosen.alpha)} intervals for {target}"
    if vcov := panel.spec.option("vcov"):
        caption += f", by vcov={vcov!r}"
    facts = {
        "Groups": f"{treated:,} whose treatment changes and {counted(controls, 'control')} "
        f"({panel.clusters[0].name})",
        "Simulated": f"{caption}, with no effect and the groups' residuals drawn at random",
    }
    sections = [frame_section("Coverage", table, remarks), Section("Verdict", remarks=(*verdicts,))]
    rate, reach = 100 * table["coverage"], 200 * table["monte_carlo_error"]
    rows = pd.DataFrame(
        {
            "name": table["interval"] + ", " + table["errors"],
            "coverage": rate,
            "low": rate - reach,
            "high": (rate + reach).clip(upper=100),
        }
    )
    axis = "Coverage in percent, ± two Monte Carlo errors"
    return Coverage(
        _page=page_of("Coverage, simulated on this study", panel, sections, facts),
        _table=table,
        _draw=partial(plot_intervals, rows, 100 * (1 - chosen.alpha), axis, caption),
        verdict=" ".join(verdicts),
    )
