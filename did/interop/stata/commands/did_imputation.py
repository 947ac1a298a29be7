"""did_imputation: Borusyak, Jaravel and Spiess's estimator."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import Table as Columns
from did.data.timeline import show
from did.errors import DidError
from did.formula import FixedEffect
from did.interop.fitting import COHORT, panel_option, spec_of
from did.interop.layout import static_and_dynamic, with_covariates
from did.interop.shared.first_stage import two_way, unit_among
from did.interop.stata import layout, writing
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import Factor, Term, covariates_of, effects_of
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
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
from did.report.page import Page
from did.results import Result
from did.results.call import Call, Request
from did.results.requested import requested

METHOD = "imputation"

_OPTIONS: Table = {
    "fe": effects_of,
    "Controls": Dataset.varlist,
    "UNITControls": Dataset.varlist,
    "TIMEControls": Dataset.varlist,
    "Horizons": numlist,
    "ALLHorizons": FLAG,
    "PREtrends": number,
    "AUTOSample": FLAG,
    "minn": one_of("0"),
    "shift": number,
    "CLUSter": variable,
    "alpha": number,
    **dict.fromkeys(("nose", "tol", "maxit", "verbose"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Result:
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
    if "horizons" in options:
        horizons = options["horizons"]
        return requested(
            result, Request(kind="event"), lambda event: event < 0 or event in horizons
        )
    return requested(result, Request(kind="event" if "allhorizons" in options else "simple"))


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
