"""csdid 1.8x: Callaway and Sant'Anna's estimator."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.api import warn_of_losses
from did.data.timeline import show
from did.engines.att_gt.plan import TRIM
from did.errors import DidError, DidWarning, Note, warn
from did.formula import Spec
from did.interop.fitting import COHORT, PERIOD, alpha_of, spec_of, with_notes
from did.interop.layout import estimated, shows_band
from did.interop.shared.att_gt import require_plain_cells
from did.interop.stata import layout, writing
from did.interop.stata.command import Command, fit
from did.interop.stata.commands import estat
from did.interop.stata.commands.csdid_cells import Csdid, CsdidLong, step_of
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of, variables_in
from did.interop.stata.memory import Estimation
from did.interop.stata.naming import as_in_csdid
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    OPTIONAL,
    WRITES,
    Table,
    number,
    one_of,
    read,
    variable,
)
from did.interop.stata.syntax import Line, legal_name, options_of
from did.interop.stata.vce import vce
from did.interop.writing import require
from did.report.page import Page
from did.results import Effects, Result
from did.results.call import Call, Request
from did.results.requested import cohorts_at_fixed_sizes, requested

METHOD = "att_gt"

# By our estimator: csdid's method(), and what it prints as the outcome and treatment models.
_ESTIMATORS = {
    "reg": ("reg", "regression adjustment", "none"),
    "dr": ("dripw", "least squares", "inverse probability"),
    "dr_improved": ("drimp", "weighted least squares", "inverse probability tilting"),
    "ipw_unnormalized": ("ipw", "weighted mean", "inverse probability"),
    "ipw": ("stdipw", "weighted mean", "stabilized inverse probability"),
}
_MULTIPLIERS = ("mammen", "rademacher")
BOOTSTRAP: Table = {
    "reps": number,
    "rseed": number,
    **dict.fromkeys(("wtype", "wbtype"), one_of(*_MULTIPLIERS)),
}
_METHODS = {words[0]: ours for ours, words in _ESTIMATORS.items()}
_OPTIONS: Table = {
    **dict.fromkeys(("Ivar", "Time", "tvar", "Gvar", "CLuster"), variable),
    "Method": one_of(**_METHODS),
    "agg": one_of("attgt", "simple", "group", "calendar", "event"),
    **dict.fromkeys(("Level", "pscoretrim", "seed"), number),
    "WBOOT": OPTIONAL,
    "vce": vce,
    **dict.fromkeys(("NOTYET", "never", "asinr", "long", "long2", "pointwise", *_METHODS), FLAG),
    "saverif": WRITES,
    "replace": COSMETIC,
    **BOOTSTRAP,
}
_ONE_MORE_LEAD = Note(
    "quirk",
    "With long2, csdid applies window() before it relabels the leads, so the window reaches one "
    "lead further back than it says. These are csdid's rows.",
)
_HEADINGS = {
    "cell": "ATT(g,t)",
    "simple": "Average Treatment Effect on Treated",
    "cohort": "ATT by group",
    "calendar": "ATT by Calendar Period",
    "event": "ATT by Periods Before and After treatment",
}


def run(line: Line, data: Dataset) -> Estimation:
    options = _in_full(read("csdid", line.options, data, _OPTIONS, ("gvar",)), data)
    outcome, terms = model_of(data, line.main)
    cohort, is_panel = options["gvar"], "ivar" in options
    weights, _ = data.weight(line, "iweight", "aweight", "pweight")
    if data[cohort].isna().any():
        warn(f"csdid drops the rows with no {cohort}; if they are never treated, code them 0.")
    data.require(cohort, outcome, *variables_in(terms))
    covariates = covariates_of(data, terms)
    unit = options.get("ivar", cohort)
    result = fit_untrimmed(
        data,
        spec_of(outcome, None, unit=unit, time=options["time"], covariates=covariates),
        options.get("pscoretrim"),
        method=METHOD,
        variant=CsdidLong if "long" in options and "long2" not in options else Csdid,
        cohort=cohort,
        never=0,
        weights=weights,
        cluster=options.get("cluster"),
        control=_control(options, has_never=bool((data.numbers(cohort) == 0).any())),
        estimator=simplest(options.get("method", "dr"), covariates, is_panel),
        base="universal" if options.keys() & {"long", "long2"} else None,
        sizes="cell",
        alpha=alpha_of(options.get("level")),
        unbalanced="pairs" if is_panel else None,
        panel=None if is_panel else False,
        **bootstrap_of(options, data),
    )
    result = requested(result, Request(pointwise="pointwise" in options))
    follow = partial(_estat, result, step_of(result._call.periods) * ("long2" in options))
    if (subcommand := options.get("agg", "attgt")) == "attgt":
        return Estimation(output=result, estat=follow)
    effects = average(result, subcommand, None)
    return Estimation(output=effects, named=partial(as_in_csdid, effects), estat=follow)


def simplest(estimator: str, covariates: tuple[str, ...], is_panel: bool) -> str:
    """Without covariates the estimators coincide, except for ipw in cross-sections."""
    if estimator == "ipw_unnormalized" and not is_panel:
        raise DidError("ipw is supported with ivar(); for cross-sections, use stdipw.")
    return estimator if covariates else "reg"


def fit_untrimmed(data: Dataset, spec: Spec, trim: float | None, **options: Any) -> Result:
    """Stata trims no propensity score unless told. Where that changes nothing, keep R's default."""
    if options["estimator"] == "reg" or trim == TRIM:
        return fit(data, spec, **options)
    if trim is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DidWarning)
            result = fit(data, spec, **options)
        if not any(note.kind == "trimmed" for note in result.notes):
            warn_of_losses(result.notes)
            return result
    return fit(data, spec, trim=trim or 1, **options)


def _in_full(options: dict[str, Any], data: Dataset) -> dict[str, Any]:
    """Apply the spellings that people type, although csdid's own syntax lacks them."""
    if ("time" in options) == ("tvar" in options):
        raise DidError("csdid needs the option time().")
    options = options | {"time": options.get("time") or options["tvar"]}
    if "never" in options and "notyet" in options:
        raise DidError("Give never or notyet, but not both.")
    meant = [("method", _METHODS[word], word) for word in _METHODS if word in options]
    if "vce" in options:
        if len(options["vce"].clusters) > 1 or options["vce"].vcov != "robust":
            raise DidError("csdid's vce() may be robust, or cluster with one variable.")
        meant += [("cluster", name, "vce()") for name in options["vce"].clusters]
    defaults = {"method": "dr", "cluster": options.get("ivar")}
    for name, value, word in meant:
        if options.get(name, value) != value:
            raise DidError(f"{word} and {name}() contradict each other.")
        if options.get(name, defaults[name]) != value:
            message = (
                f"{word} was applied, but csdid 1.8x reads only {name}(). A version that accepts "
                f"{word} may ignore it, and print the numbers without it."
            )
            data.notes += (Note("spelling", message),)
        options = options | {name: value}
    return options


def _control(options: dict[str, Any], has_never: bool) -> str:
    if has_never and "notyet" not in options:
        return "never"
    return "not_yet" if "asinr" in options else "later"


def _estat(result: Result, shift: float, line: Line, data: Dataset) -> Any:
    """``shift`` is how much earlier long2's leads are than the labels that window() reads."""
    own: Table = {"from": number} if line.main in ("simple", "group", "calendar") else {}
    options = estat.options_of(
        line, data, result, {"balance": number} if line.main == "event" else own
    )
    window, notes = options.get("window"), []
    if window and shift and min(window) < 0:
        window = [end - shift * (end < 0) for end in sorted(window)]
        notes.append(_ONE_MORE_LEAD)
    if options.get("balance"):
        raise DidError("estat's balance() is not supported; see aggregate('event', balance=...).")
    if options.get("from", 0) < 0:
        raise DidError("from() is an event time of 0 or more.")
    window = (options["from"], None) if options.get("from") else window
    output = estat.answer(result, line.main, window, partial(average, result, line.main, window))
    if not isinstance(output, Effects):
        return output
    output = with_notes(output, *notes)
    return Estimation(
        output=output, named=None if output.kind == "cell" else partial(as_in_csdid, output)
    )


def bootstrap_of(options: dict[str, Any], data: Dataset) -> dict[str, Any]:
    if "wboot" not in options:
        for name in ("reps", "wtype", "wbtype", "pointwise"):
            if name in options:
                raise DidError(f"The option {name} needs wboot.")
        return {}
    if options["wboot"] is not True:
        options = options | read("wboot", options_of(options["wboot"]), data, BOOTSTRAP)
    return {
        "bootstrap": options.get("reps", 999),
        "multiplier": options.get("wbtype") or options.get("wtype", "mammen"),
        "seed": options.get("rseed", options.get("seed")),
    }


def average(result: Result, subcommand: str, window: Any) -> Effects:
    if subcommand == "group":
        return cohorts_at_fixed_sizes(result, window)
    return result.aggregate(estat.KINDS[subcommand], window)


def write(call: Call) -> list[str]:
    require_plain_cells(call)
    require("quirk" not in call.note_kinds, "this fit has the quirks of the line that made it")
    require(not call["anticipation"], "csdid has no anticipation; move the cohorts' dates earlier")
    require(call["multiplier"] in _MULTIPLIERS, "csdid does not draw Webb multipliers")
    lines, time, cohort = _positive_dates(call)
    follows_units = call["panel"] and call["unbalanced"] != "pooled"
    clusters = [legal_name(name) for name in call.clusters[:1]]
    if follows_units and call.clusters[:1] == (call.spec.unit,):
        clusters = []
    wboot = f"reps({call['bootstrap']}) wtype({call['multiplier']})" if call["bootstrap"] else None
    estimation = writing.command_line(
        "csdid",
        [writing.outcome(call), *writing.covariates(call), *writing.weight(call, "iw")],
        ivar=legal_name(call.spec.unit) if follows_units else None,
        time=time,
        gvar=cohort,
        method=_ESTIMATORS[call["estimator"]][0],
        notyet=call["control"] != "never",
        asinr=call["control"] == "not_yet" and call["base"] == "varying",
        long2=call["base"] == "universal",
        pscoretrim=None if call.options.get("trim", TRIM) in (TRIM, 1) else call["trim"],
        cluster=clusters,
        wboot=wboot,
        level=writing.level(call),
    )
    return [*lines, *_caveats(call, follows_units), estimation, "estat simple", "estat event"]


def _positive_dates(call: Call) -> tuple[list[str], str, str]:
    """Return the lines that make positive periods and cohorts, with 0 for never, and the names."""
    writing.require_whole_periods(call)
    time, first = legal_name(call.spec.time), min((*call.periods, *call.cohorts), default=1)
    if first > 0:
        lines, cohort = writing.cohort_variable(call, never="0")
        return lines, time, cohort
    lines, cohort = writing.cohort_variable(call, never=".")
    shift = show(1 - first)
    assign = (
        f"replace {COHORT}" if cohort == COHORT else f"generate {writing.new_date(call, COHORT)}"
    )
    lines += [
        f"* csdid needs positive dates, so its periods and cohorts are ours plus {shift}",
        f"generate {writing.new_date(call, PERIOD)} = {time} + {shift}",
        f"{assign} = cond(missing({cohort}), 0, {cohort} + {shift})",
    ]
    return lines, PERIOD, COHORT


def _caveats(call: Call, follows_units: bool) -> list[str]:
    comments = []
    if follows_units and call["unbalanced"] == "drop":
        comments.append(
            "* csdid balances each pair of periods: first drop any unit that lacks a period"
        )
    if call["sizes"] != "cell" and (not follows_units or "time-varying weights" in call.note_kinds):
        comments.append("* csdid's averages are those of sizes='cell'")
    return comments


def lay_out(call: Call, result: Result) -> Page:
    return lay_out_effects(call, result.aggregate("cell"))


def lay_out_effects(call: Call, effects: Effects) -> Page:
    rows = _named_rows(call, effects)
    if shows_band(call) and "band_low" in rows:
        rows = rows.assign(
            conf_low=rows["band_low"].fillna(rows["conf_low"]),
            conf_high=rows["band_high"].fillna(rows["conf_high"]),
        )
    control = "Never" if call["control"] == "never" else "Not yet"
    section = replace(
        layout.coefficients("", rows, call["alpha"], law="z"),
        heading=_HEADINGS[effects.kind],
        remarks=(f"Control: {control} Treated",),
    )
    _, outcome_model, treatment_model = _ESTIMATORS[call["estimator"]]
    facts = {
        "Number of obs": f"{effects.nobs:,}",
        "Outcome model": outcome_model,
        "Treatment model": treatment_model,
    }
    return Page("Difference-in-difference with Multiple Time Periods", facts, (section,))


def _named_rows(call: Call, effects: Effects) -> pd.DataFrame:
    """Return the averages and then the rows, each with csdid's ``term``."""
    rows, overall = estimated(effects.tidy()), effects.overall.tidy()
    if effects.kind == "cell":
        return rows.assign(term=_cell_names(call, rows, effects._context.labels))
    if effects.kind == "simple":
        return overall.assign(term="ATT")
    if effects.kind == "event":
        averages = [overall.assign(term="Post_avg")]
        leads = [event for event in effects.params.index if event < 0]
        if leads:
            before = effects.combine(dict.fromkeys(leads, 1 / len(leads)))
            averages.insert(0, before.tidy().assign(term="Pre_avg"))
        terms = [f"T{'m' if event < 0 else 'p'}{show(abs(event))}" for event in rows["event"]]
    elif effects.kind == "cohort":
        averages = [overall.assign(term="GAverage")]
        terms = [f"G{show(cohort)}" for cohort in rows["cohort"]]
    else:
        averages = [overall.assign(term="CAverage")]
        terms = [f"T{show(time)}" for time in rows["time"]]
    return pd.concat([*averages, rows.assign(term=terms)], ignore_index=True)


def _cell_names(call: Call, rows: pd.DataFrame, labels: dict[float, Any]) -> list[str]:
    """Name each cell by its cohort and its two periods, the earlier first."""
    points = {label: point for point, label in labels.items()}
    cohorts, times = ([points[label] for label in rows[key]] for key in ("cohort", "time"))
    periods = np.array(sorted({*times, *(labels.keys() - {*cohorts})}))
    names = []
    for cohort, time in zip(cohorts, times, strict=True):
        is_short = call["base"] == "varying" and time < cohort
        base = periods[periods < (time if is_short else cohort - call["anticipation"])].max()
        first, last = (show(labels[end]) for end in sorted((base, time)))
        names.append(f"g{show(labels[cohort])} t_{first}_{last}")
    return names


COMMAND = Command(
    name="csdid",
    method=METHOD,
    run=run,
    write=write,
    lay_out=lay_out,
    lay_out_effects=lay_out_effects,
)
