"""did_had, stute_test, sdid, jwdid and lpdid."""

from __future__ import annotations

import numpy as np
import pandas as pd

from did.bridges.stata import syntax
from did.bridges.stata.dataset import Dataset
from did.bridges.stata.factors import covariates_of, model_of, variables_in
from did.bridges.stata.options import (
    COSMETIC,
    FLAG,
    Table,
    number,
    one_of,
    positional,
    read,
    variable,
)
from did.bridges.stata.weights import noted
from did.bridges.translation import alpha_of, fitted
from did.checks.findings import Findings
from did.checks.linearity import LinearityStudy
from did.checks.study import study_function
from did.errors import DidError, Note
from did.formula import FixedEffect, Spec
from did.formula.tokens import quote
from did.results import Result


def _projected(data: Dataset, text: str) -> list[str]:
    names, _, how = text.partition(",")
    if how.strip() != "projected":
        raise DidError("only covariates(varlist, projected) is supported")
    return data.varlist(names)


_ML_FACTOR = Note(
    "small-sample factor",
    "These standard errors have fixest's factor (N − 1)/(N − K), which Stata's likelihood "
    "commands lack, so they are slightly larger than jwdid's.",
)
_KERNELS = ("triangular", "epanechnikov", "uniform")
_HAD: Table = {
    **dict.fromkeys(("effects", "placebo", "level"), number),
    **dict.fromkeys(("dynamic", "trends_lin"), FLAG),
    "kernel": one_of(*_KERNELS, **{name[:3]: name for name in _KERNELS}),
    **dict.fromkeys(("graph_off", "graph_opts", "_no_updates"), COSMETIC),
}
_STUTE: Table = {**dict.fromkeys(("order", "seed", "brep"), number), "no_updates": COSMETIC}
_SDID: Table = {
    "vce": one_of("bootstrap", "jackknife", "placebo", noinference="none"),
    "method": one_of(sdid="synthetic_did", sc="synthetic_control"),
    "covariates": _projected,
    **dict.fromkeys(("reps", "seed", "level"), number),
    **dict.fromkeys(("graph", "g1on", "g1_opt", "g2_opt", "msize", "mattitles"), COSMETIC),
}
_JWDID: Table = {
    **dict.fromkeys(("Ivar", "Tvar", "time", "Gvar", "cluster"), variable),
    **dict.fromkeys(("never", "group"), FLAG),
    "method": one_of("poisson", "logit", "probit", regress="linear"),
}
_LPDID: Table = {
    **dict.fromkeys(("Unit", "Time", "treat", "cluster"), variable),
    **dict.fromkeys(("PRE_window", "POST_window", "YLags", "DYLags", "Level"), number),
    **dict.fromkeys(("rw", "NEVERtreated"), FLAG),
    "NONABSorbing": number,
    "controls": Dataset.varlist,
    "pmd": lambda data, text: "all" if text == "max" else syntax.number(text),
    **dict.fromkeys(("nograph", "only_event", "only_pooled"), COSMETIC),
}


def did_had(line: syntax.Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _HAD)
    outcome, unit, time, dose = positional(line.command, data, line.main, "Y G T D")
    data.weight(line)
    trends = (FixedEffect((unit,), time),) if "trends_lin" in options else ()
    return fitted(
        Spec(quote(outcome), quote(dose), (), unit, time, trends),
        data.frame(),
        notes=data.notes,
        method="had",
        control="quasi_stayers",
        effects=options.get("effects", 1),
        placebos=options.get("placebo", 0),
        normalized=options.get("dynamic"),
        kernel=options.get("kernel"),
        alpha=options.get("level"),
    )


def stute_test(line: syntax.Line, data: Dataset) -> Findings:
    """Its outcome is already a change, so it is put after a base period of zeros."""
    options = read(line.command, line.options, data, _STUTE)
    outcome, dose, *panel = positional(line.command, data, line.main, "Y D [G] [T]")
    if len(panel) == 1:
        raise DidError("stute_test takes both G and T, or neither.")
    data.weight(line)
    data.require(outcome, dose, *panel)
    unit, time = panel or ("did_unit", "did_period")
    if not panel:
        data[unit], data[time] = np.arange(len(data)), 1
    rows = data.frame().assign(**{time: data.numbers(time)})
    base = rows.drop_duplicates(unit).assign(**{outcome: 0, dose: 0, time: rows[time].min() - 1})
    chosen = {"degree": options.get("order", 1), "bootstrap": options.get("brep", 500)}
    spec = Spec(quote(outcome), quote(dose), (), unit, time)
    found = study_function(LinearityStudy)(
        spec, pd.concat([base, rows]), seed=options.get("seed", 0), **chosen
    )
    return noted(found, data)


def sdid(line: syntax.Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _SDID, ("vce",))
    outcome, unit, time, treatment = positional(line.command, data, line.main, "Y S T D")
    data.weight(line)
    covariates = tuple(map(quote, options.get("covariates", ())))
    draws = 50 if options["vce"] in ("bootstrap", "placebo") else None
    return fitted(
        Spec(quote(outcome), quote(treatment), covariates, unit, time),
        data.frame(),
        notes=data.notes,
        method=options.get("method", "synthetic_did"),
        vcov=options["vce"],
        placebos=0,
        bootstrap=options.get("reps", draws),
        seed=options.get("seed"),
        alpha=alpha_of(options.get("level")),
    )


def jwdid(line: syntax.Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _JWDID, ("gvar",))
    if ("tvar" in options) == ("time" in options):
        raise DidError("jwdid needs the option tvar().")
    (outcome, terms), cohort = model_of(data, line.main), options["gvar"]
    unit, time = options.get("ivar", cohort), options.get("tvar") or options["time"]
    weights, kind = data.weight(line, "pweight", "aweight", "iweight")
    cluster, is_linear = options.get("cluster"), options.get("method", "linear") == "linear"
    data.require(cohort, outcome, *variables_in(terms), *filter(None, (weights, cluster)))
    if "never" in options and data.numbers(cohort).max() > np.nanmax(data.numbers(time)):
        raise DidError(
            f"With never, jwdid gives leads to cohorts after the last {time}, which is not "
            f"supported. To use them as controls, set their {cohort} to 0."
        )
    if not is_linear:
        data.notes += (_ML_FACTOR,)
    if "ivar" in options and not {"group", "method"} & set(options):
        fixed, units = [*variables_in(terms), *filter(None, [weights])], data.frame().groupby(unit)
        is_balanced = (units.size() == data[time].nunique()).all()
        if not is_balanced or (units[fixed].nunique() > 1).any(axis=None):
            raise DidError(
                "jwdid's unit effects are supported where they equal its cohort effects: on a "
                "balanced panel with fixed covariates and weights. Add the option group."
            )
    return fitted(
        Spec(quote(outcome), None, covariates_of(data, terms), unit, time),
        data.frame(),
        notes=data.notes,
        method="etwfe",
        cohort=cohort,
        never=0,
        weights=weights,
        cluster=cluster,
        vcov=None if "ivar" in options or cluster or kind == "pweight" or not is_linear else "iid",
        control="never" if "never" in options else None,
        family=options.get("method"),
        panel=None if "ivar" in options else False,
    )


def lpdid(line: syntax.Line, data: Dataset) -> Result:
    options = read(
        line.command, line.options, data, _LPDID, ("unit", "time", "treat", "post_window")
    )
    (outcome,) = positional(line.command, data, line.main, "Y")
    weights = data.weight(line, "pweight", "aweight")[0]
    for name in (controls := options.get("controls", [])):
        data[name] = data.numbers(name)
    roles = quote(outcome), quote(options["treat"]), tuple(map(quote, controls))
    base = options.get("pmd", 1)
    return fitted(
        Spec(*roles, options["unit"], options["time"]),
        data.frame(),
        notes=data.notes,
        method="lp_did",
        effects=options["post_window"] + 1,
        placebos=max(options.get("pre_window", 0) - (base == 1), 0),
        control="never" if "nevertreated" in options else None,
        reweight=options.get("rw"),
        base_periods=base,
        baseline_outcome=options.get("ylags"),
        lagged_changes=options.get("dylags"),
        lags=options.get("nonabsorbing"),
        weights=weights,
        cluster=options.get("cluster"),
        alpha=alpha_of(options.get("level")),
    )
