"""did_imputation: Borusyak, Jaravel and Spiess's estimator."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import Table as Columns
from did.data.timeline import show
from did.errors import DidError, Note
from did.formula import FixedEffect
from did.interop.fitting import COHORT, TREATED, panel_option, spec_of
from did.interop.layout import static_and_dynamic, with_covariates
from did.interop.shared.first_stage import two_way, unit_among
from did.interop.stata import layout, linear, stages, writing
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import Factor, Term, covariates_of, effects_of
from did.interop.stata.memory import Coefficients, Estimation
from did.interop.stata.naming import joined, named_overall, named_rows
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    WRITES,
    Table,
    number,
    numlist,
    one_of,
    positional,
    read,
    variable,
)
from did.interop.stata.syntax import Line, legal_name
from did.interop.writing import require, require_defaults
from did.numerics.codes import crossed
from did.report.page import Page
from did.results import Result
from did.results.call import Call, Request
from did.results.regression import Regression
from did.results.requested import requested

METHOD = "imputation"

_OPTIONS: Table = {
    "fe": lambda data, text: [] if text == "." else effects_of(data, text),
    "Controls": Dataset.varlist,
    "UNITControls": Dataset.varlist,
    "TIMEControls": Dataset.varlist,
    "Horizons": numlist,
    "ALLHorizons": FLAG,
    "PREtrends": number,
    "AUTOSample": FLAG,
    "minn": number,
    "delta": one_of("1"),
    **dict.fromkeys(("saveestimates", "saveweights", "saveresid"), WRITES),
    "shift": number,
    "CLUSter": variable,
    "alpha": number,
    **dict.fromkeys(("nose", "tol", "maxit", "verbose"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Estimation:
    options = read("did_imputation", line.options, data, _OPTIONS)
    outcome, individual, time, cohort = positional("did_imputation", data, line.main, "Y i t Ei")
    weights, _ = data.weight(line, "aweight", "iweight")
    if "horizons" in options and ("allhorizons" in options or min(options["horizons"]) < 0):
        raise DidError("Give allhorizons, or horizons() from 0 on; pretrends() gives the leads.")
    if data.delta != 1 and data.panel[1:] == (time,):
        raise DidError(
            "did_imputation would count horizons in steps of xtset's delta(), which is not "
            f"supported. Drop delta(), and give the horizons in units of {time}."
        )
    cohort = _cohort(data, cohort, time, options.get("shift"))
    effects, terms = _first_stage(options, individual, time)
    if options.get("minn", 0) > 0:
        data.notes += (
            Note("minn", "Effects on fewer rows than minn() are shown, not suppressed."),
        )
    if not _has_two_ways(data, effects, individual, time, cohort):
        return Estimation.of(
            _as_written(data, options, (outcome, individual, time, cohort), effects, terms, weights)
        )
    covariates = covariates_of(data, terms)
    source = Columns(data.frame())
    unit = unit_among(effects, source, individual, cohort)
    further = two_way(effects, unit, time)
    result = fit(
        data,
        spec_of(outcome, None, unit=unit, time=time, covariates=covariates, effects=further),
        method=METHOD,
        cohort=cohort,
        never=np.inf if (data.numbers(cohort) == 0).any() else None,
        panel=panel_option(source, unit, time),
        placebos=options.get("pretrends", 0),
        cluster=options.get("cluster", individual),
        weights=weights,
        alpha=options.get("alpha"),
    )
    losses = [note.message for note in result.notes if note.kind == "cannot impute"]
    if losses and "autosample" not in options:
        raise DidError(f"did_imputation needs autosample to go on from this: {' '.join(losses)}")
    horizons = options.get("horizons")
    kind = "event" if horizons or "allhorizons" in options else "simple"
    result = requested(result, Request(kind=kind), lambda e: not horizons or e < 0 or e in horizons)
    return Estimation(output=result, named=partial(_named, result, kind))


def _named(result: Result, kind: str) -> Coefficients:
    """The effects come first, and then the leads from the latest."""
    rows = named_rows(result._main if kind == "event" else result.aggregate("event"), _term)
    n_leads = sum(name.startswith("pre") for name in rows.names)
    order = [*range(n_leads, len(rows.names) if kind == "event" else 0), *range(n_leads)[::-1]]
    names = [rows.names[at] for at in order]
    rows = Coefficients(names, rows.estimates.take(np.array(order, dtype=np.intp)), names)
    return (
        rows if kind == "event" else joined(named_overall(result.aggregate("simple"), "tau"), rows)
    )


def _has_two_ways(
    data: Dataset, effects: list[FixedEffect], unit: str, time: str, cohort: str
) -> bool:
    try:
        two_way(effects, unit_among(effects, Columns(data.frame()), unit, cohort), time)
    except DidError:
        return False
    return True


def _as_written(
    data: Dataset,
    options: dict[str, Any],
    variables: tuple[str, ...],
    effects: list[FixedEffect],
    terms: list[Term],
    weights: str | None,
) -> Regression:
    """Impute from a first stage that lacks the effects of the unit or of the period."""
    outcome, individual, time, cohort = variables
    if options.get("pretrends") or "alpha" in options:
        raise DidError(
            "pretrends() and alpha() need the effects of the unit and the period in fe()."
        )
    for effect in effects:
        slope = (Factor(effect.slope, False),) if effect.slope else ()
        terms = [*terms, (*(Factor(name, True) for name in effect.columns), *slope)]
    cluster = options.get("cluster", individual)
    data.require(time, cluster)
    data[TREATED] = (data.numbers(time) >= data.numbers(cohort)) * 1.0
    first = stages.first_stage(data, outcome, terms, TREATED, weights)
    event, is_treated = data.numbers(time) - data.numbers(cohort), ~first.is_untreated
    horizons = options.get("horizons") or (
        np.unique(event[is_treated]) if "allhorizons" in options else [None]
    )
    marks = np.column_stack([is_treated if h is None else event == h for h in horizons])
    cell = crossed(data.order_of(cohort), data.order_of(time))
    values, influence = first.means(marks, cell, linear.codes(data, [cluster]))
    found = np.where(marks.any(axis=0), values, np.nan), influence
    return stages.result_of(
        "did_imputation", outcome, list(map(_term, horizons)), found, data, cluster
    )


def _cohort(data: Dataset, cohort: str, time: str, shift: float | None) -> str:
    """Return the variable with the dates of treatment, after any shift()."""
    if (data.numbers(cohort) == 0).any() and np.nanmin(data.numbers(time)) > 0:
        raise DidError(
            f"did_imputation reads {cohort} = 0 as always treated. For the never treated, first "
            f"run: replace {cohort} = . if {cohort} == 0"
        )
    if shift is None:
        return cohort
    data.make_numeric(time)
    data[COHORT] = data.numbers(cohort) - shift
    return COHORT


def _first_stage(
    options: dict[str, Any], individual: str, time: str
) -> tuple[list[FixedEffect], list[Term]]:
    effects = options.get("fe", [FixedEffect((individual,)), FixedEffect((time,))])
    effects += [FixedEffect((individual,), slope) for slope in options.get("unitcontrols", ())]
    terms: list[Term] = []
    for name in options.get("controls", ()):
        terms.append((Factor(name, is_categorical=False),))
    for name in options.get("timecontrols", ()):
        terms.append((Factor(time, is_categorical=True), Factor(name, is_categorical=False)))
    return effects, terms


def write(call: Call) -> list[str]:
    require_defaults(call, "did_imputation", bootstrap=None)
    require(call.is_absorbing, "did_imputation needs a treatment that stays on")
    require(call["panel"], "did_imputation needs an id for each row of a cross-section")
    lines, cohort = writing.cohort_variable(call, never=".")
    controls = writing.covariates(call)
    require(all("." not in term for term in controls), "its controls must first be made variables")
    spec = call.spec
    trends = [term for term in spec.fixed_effects if term.slope]
    require(all(term.columns == (spec.unit,) for term in trends), "its only trends are the units'")
    require(
        not call["anticipation"], "its shift() counts anticipation periods in the overall effect"
    )
    writing.require_whole_periods(call)
    numbering, effects = writing.fixed_effects(call)
    estimation = partial(
        writing.command_line,
        "did_imputation",
        [*writing.outcome_unit_time(call), cohort, *writing.weight(call, "aw")],
        fe=[effect for effect in effects if "##" not in effect],
        unitcontrols=legal_name(spec.time) if trends else None,
        controls=controls,
        cluster=legal_name(call.clusters[0]),
        alpha=None if call["alpha"] == 0.05 else call["alpha"],
        autosample=True,
        minn="0",
    )
    return [*lines, *numbering, estimation(), estimation(allhorizons=True, pretrends=call.n_leads)]


def lay_out(call: Call, result: Result) -> Page:
    rows = static_and_dynamic(call, result, always_leads=True)
    is_lead = rows["key"].map(lambda event: event is not None and event < 0).astype(bool)
    rows = pd.concat([rows[~is_lead], rows[is_lead][::-1]])
    rows = rows.assign(term=[_term(event) for event in rows["key"]])
    return layout.page("did_imputation", call, result, with_covariates(call, result, rows), law="z")


def _term(event: float | None) -> str:
    if event is None:
        return "tau"
    return f"pre{show(-event)}" if event < 0 else f"tau{show(abs(event))}"


COMMAND = Command(name="did_imputation", method=METHOD, run=run, write=write, lay_out=lay_out)
