"""did_multiplegt_dyn: its options, read and written, and its table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from did.data.panel import Panel, not_finite
from did.data.table import Table
from did.errors import DidError, Note
from did.formula import FixedEffect
from did.formula.tokens import quote
from did.inference.wald import JointTest
from did.interop.fitting import alpha_of, fitted, panel_option, spec_of
from did.interop.layout import Format, formatted, table
from did.interop.shared.switchers import count, estimate_columns
from did.interop.writing import numeric_column, require, require_defaults, require_known_units
from did.report.page import Page, Section
from did.results import Result
from did.results.call import Call

METHOD = "did_l"
VCOVS = ("cluster", "path", "bootstrap")

# Each flag is one value of one of our options. A later flag overrides an earlier one.
_FLAGS: dict[str, tuple[str, Any]] = {
    "same_switchers": ("same_switchers", True),
    "same_switchers_pl": ("same_switchers", "placebos"),
    "only_never_switchers": ("control", "never"),
    "less_conservative_se": ("vcov", "path"),
    "dont_drop_larger_lower": ("crossing", "keep"),
    "drop_if_d_miss_before_first_switch": ("missing_treatment", "drop"),
}
_NEEDS = {"same_switchers_pl": "same_switchers", "normalized_weights": "normalized"}
_ALL_PATHS = 1_000_000


def fit(
    names: Sequence[str], data: Any, given: Mapping[str, Any], notes: Iterable[Note] = ()
) -> Result:
    """Fit from the names of the outcome, group, time and treatment, and the options given."""
    _check(given)
    outcome, unit, time, treatment = names
    effects = [FixedEffect((name, time)) for name in given.get("trends_nonparam", ())]
    if given.get("trends_lin"):
        effects.append(FixedEffect((unit,), time))
    controls = map(quote, given.get("controls", ()))
    spec = spec_of(outcome, treatment, unit=unit, time=time, covariates=controls, effects=effects)
    panel = panel_option(Table(data), unit, time)
    options = {"method": METHOD, "panel": panel, **_our_options(given)}
    return fitted(spec, data, None, notes, _as_cell_means, **options)


def _as_cell_means(panel: Panel) -> Panel:
    """The command first averages finer rows by group and period, and sees only those means.

    So a row with no treatment has no weight, and a share that is treated is a dose like any other.
    """
    if panel.index.is_grid:
        return panel
    panel = panel.drop(not_finite(panel.treatment), "missing", f"with no {panel.spec.treatment}")
    if panel.design.kind == "fuzzy":
        return replace(panel, design=replace(panel.design, kind="multi-valued"))
    return panel


def _check(given: Mapping[str, Any]) -> None:
    for name, needed in _NEEDS.items():
        if given.get(name) and not given.get(needed):
            raise DidError(f"{name} needs {needed}.")
    if given.get("design") and given.get("by_path"):
        raise DidError("design and by_path both fill details('paths'); ask for one at a time.")
    if given.get("less_conservative_se") and given.get("bootstrap"):
        raise DidError("less_conservative_se changes the analytic errors; drop it, or bootstrap.")


def _our_options(given: Mapping[str, Any]) -> dict[str, Any]:
    paths = given.get("design") or given.get("by_path")
    options = {
        "effects": given.get("effects", 1),
        "placebos": given.get("placebo", 0),
        "normalized": given.get("normalized") or None,
        "weights": given.get("weight"),
        "cluster": given.get("cluster"),
        "by": given.get("by"),
        "switchers": given.get("switchers") or None,
        "continuous": given.get("continuous") or None,
        "vcov": "bootstrap" if given.get("bootstrap") else None,
        "predictors": " + ".join(map(quote, given.get("predict_het") or ())) or None,
        "paths": _ALL_PATHS if given.get("design") == 1 or paths == -1 else paths,
        "bootstrap": given.get("bootstrap"),
        "seed": given.get("seed"),
        "alpha": alpha_of(given.get("ci_level")),
    }
    for flag, (option, value) in _FLAGS.items():
        if given.get(flag):
            options[option] = value
    return options


def written_options(call: Call, spell: Callable[[str], str]) -> dict[str, Any]:
    """Give the command's options, None if left out. ``spell`` writes a column's name."""
    _require_writable(call)
    spec, cluster = call.spec, call.clusters[0]
    groupings = [term for term in spec.fixed_effects if not term.slope]
    sets = [name for term in groupings for name in term.columns if name != spec.time]
    flags = {flag: call[option] == value or None for flag, (option, value) in _FLAGS.items()}
    if flags["same_switchers_pl"]:
        flags["same_switchers"] = True
    return {
        "effects": call.n_effects,
        "placebo": call.n_leads,
        "normalized": call["normalized"] or None,
        "controls": [spell(numeric_column(call, term)) for term in spec.covariates] or None,
        "trends_nonparam": [spell(name) for name in sets] or None,
        "trends_lin": any(term.slope for term in spec.fixed_effects) or None,
        "continuous": call["continuous"],
        "weight": spell(call["weights"]) if call["weights"] else None,
        "cluster": None if cluster == spec.unit else spell(cluster),
        "same_switchers": flags.pop("same_switchers"),
        "same_switchers_pl": flags.pop("same_switchers_pl"),
        "switchers": None if call["switchers"] == "both" else call["switchers"],
        **flags,
        "bootstrap": call["bootstrap"],
        "by_path": call["paths"],
        "ci_level": None if call["alpha"] == 0.05 else round(100 * (1 - call["alpha"]), 6),
    }


def _require_writable(call: Call) -> None:
    require_defaults(
        call,
        "did_multiplegt_dyn",
        other_treatments=None,
        discount=None,
        lags=None,
        outcome_range=None,
        base="universal",
    )
    require(
        call.vcov == "bootstrap" or not call["bootstrap"],
        "its bootstrap is that of vcov='bootstrap'",
    )
    require(not (call["paths"] or 0) % 1, "its by_path takes a number of paths")
    require_known_units(call)
    require("fuzzy" not in call.note_kinds, "first drop the groups that start partly treated")
    require(
        call["panel"] or not call.lacks_treatments, "first drop the rows whose treatment is missing"
    )


def lay_out(call: Call, result: Result, number: Format) -> Page:
    rows = result.tidy().merge(result.details("counts")[["event", "nobs"]], on="event")
    effects, placebos = rows[rows["event"] >= 0], rows[rows["event"] < 0][::-1]
    study = result.aggregate("event", window=(0, None))
    tests = {
        "joint nullity of the effects": study.test_zero(),
        "equality of the effects": study.test_equal(),
    }
    heading = "Estimation of treatment effects: Event-study effects"
    sections = [_horizons(heading, "Effect", effects, tests, number)]
    if np.isfinite(result.att.estimate):
        columns = estimate_columns(["Av_tot_eff"], result.att.tidy(), number)
        columns["Switchers"] = [count(effects["n_treated"].sum())]
        sections.append(table("Average cumulative (total) effect per treatment unit", columns))
    if len(placebos):
        heading = "Testing the parallel trends and no anticipation assumptions"
        tests = {"joint nullity of the placebos": result.pretrend_test()}
        sections.append(_horizons(heading, "Placebo", placebos, tests, number))
    if call["paths"]:
        paths = result.details("paths").drop_duplicates("path")
        percents = [f"{100 * share:.2f}" for share in paths["share"]]
        columns = {"Path": paths["path"], "%Groups": percents}
        sections.append(table("Detection of treatment paths", columns))
    return Page("did_multiplegt_dyn", {}, tuple(sections))


def _horizons(
    heading: str, prefix: str, rows: pd.DataFrame, tests: dict[str, JointTest], number: Format
) -> Section:
    names = [f"{prefix}_{horizon}" for horizon in range(1, len(rows) + 1)]
    columns = estimate_columns(names, rows, number)
    columns |= formatted(rows, count, nobs="N", n_treated="Switchers")
    if len(rows) < 2:
        return table(heading, columns)
    lines = [f"Test of {name} : p-value = {number(test.p_value)}" for name, test in tests.items()]
    return table(heading, columns, *lines)
