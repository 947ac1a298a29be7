"""hdidregress and xthdidregress: Stata's own estimators of each cohort's effect in each period."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from did.errors import DidError, unknown
from did.interop.fitting import COHORT, alpha_of, spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.commands.csdid import fit_untrimmed
from did.interop.stata.commands.didregress import equations_of
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import Term, covariates_of, model_of, variables_in
from did.interop.stata.memory import Estimation
from did.interop.stata.options import (
    COSMETIC,
    DISPLAY,
    FLAG,
    OPTIONAL,
    WRITES,
    Table,
    number,
    numlist,
    one_of,
    read,
    variable,
)
from did.interop.stata.statements.egen import first_treated
from did.interop.stata.syntax import Line, expand
from did.interop.stata.vce import vce
from did.results import Result

_ESTIMATORS = {"ra": "reg", "ipw": "ipw", "aipw": "dr", "twfe": None}
_OPTIONS: Table = {
    **dict.fromkeys(("GRoup", "Time", "USERCOHort"), variable),
    "CONTROLGRoup": one_of("never", notyet="not_yet"),
    "BASEtime": one_of(adaptive="varying", common="universal"),
    "vce": vce,
    "Level": number,
    "COHORTVar": WRITES,
    "NODOTS": COSMETIC,
    **DISPLAY,
}
_KINDS = {"overall": "simple", "cohort": "cohort", "time": "calendar", "dynamic": "event"}


def run(line: Line, data: Dataset) -> Estimation:
    options = read(line.command, line.options, data, _OPTIONS, ("group",))
    kind, _, equations = line.main.replace("(", " (", 1).partition(" ")
    if kind not in _ESTIMATORS:
        raise unknown("estimator", kind, _ESTIMATORS)
    (outcome, terms), (treatment, of_treatment) = (
        model_of(data, text) for text in equations_of(line.command, equations)
    )
    if kind == "aipw" and not (terms and of_treatment):  # one model is then a constant
        kind = "ra" if terms else "ipw"
    terms = _covariates(kind, terms, of_treatment)
    unit, time = _unit_and_time(line, data, options)
    weights, _ = data.weight(line, "pweight", "aweight", "iweight")
    data.require(outcome, treatment, time, options["group"], *variables_in(terms))
    cohort = options.get("usercohort") or _cohorts(data, treatment, options["group"], time)
    errors = options.get("vce")
    if errors and (errors.vcov != "robust" or len(errors.clusters) > 1):
        raise DidError(f"{line.command} takes vce(robust), or vce(cluster) with one variable.")
    spec = spec_of(
        outcome, None, unit=unit or cohort, time=time, covariates=covariates_of(data, terms)
    )
    shared = {
        "cohort": cohort,
        "never": 0,
        "weights": weights,
        "cluster": next(iter(errors.clusters), unit) if errors else options["group"],
        "control": options.get("controlgroup", "never"),
        "alpha": alpha_of(options.get("level")),
        "panel": None if unit else False,
    }
    if kind == "twfe":
        if "basetime" in options:
            raise DidError("twfe takes no basetime().")
        # Its "never" only leaves out the periods that have no never treated, and gives no leads.
        result = fit(data, spec, method="etwfe", **shared | {"control": None})
    else:
        result = fit_untrimmed(
            data,
            spec,
            None,
            method="att_gt",
            estimator=_ESTIMATORS[kind] if terms else "reg",
            base=options.get("basetime"),
            unbalanced="pairs" if unit else None,
            **shared,
        )
    return Estimation(output=result, estat=partial(_estat, result))


def _covariates(kind: str, of_outcome: list[Term], of_treatment: list[Term]) -> list[Term]:
    unused = {"ipw": of_outcome, "aipw": set(of_outcome) ^ set(of_treatment)}.get(
        kind, of_treatment
    )
    if unused:
        where = {"ipw": "the treatment's equation", "aipw": "both equations, the same in each"}
        raise DidError(
            f"{kind} is supported with covariates in {where.get(kind, 'the first equation')}."
        )
    return of_outcome or of_treatment


def _unit_and_time(line: Line, data: Dataset, options: dict[str, Any]) -> tuple[str | None, str]:
    if not line.command.startswith("xt"):
        if "time" not in options:
            raise DidError("hdidregress needs the option time().")
        return None, options["time"]
    if len(data.panel) < 2 or options.get("time", data.panel[1]) != data.panel[1]:
        raise DidError("xthdidregress needs its panel: put xtset id year on an earlier line.")
    unit, time = map(data.variable, data.panel)
    return unit, time


def _cohorts(data: Dataset, treatment: str, group: str, time: str) -> str:
    treated, periods = data.numbers(treatment), data.numbers(time)
    if periods.min() < 0:
        raise DidError(f"{time} may not be negative.")
    dates = first_treated(data, treated, np.ones(len(data), bool), {"tvar": time, "ivar": group})
    if not np.array_equal(treated == 1, (dates > 0) & (periods >= dates)):
        raise DidError(f"{treatment} must start at one time in each {group}, after 0, and stay on.")
    data[COHORT] = dates
    return COHORT


def _estat(result: Result, line: Line, data: Dataset) -> Any:
    subcommand = expand(line.main.partition(" ")[0], ("AGGregation", "PTRends", "atetplot"))
    if subcommand is None:
        raise unknown("estat subcommand", line.main, ("aggregation", "ptrends", "atetplot"))
    if subcommand == "atetplot":
        return result.aggregate("cell").plot()
    table: Table = {
        "overall": FLAG,
        "Cohort": FLAG,
        "Time": FLAG,
        "DYNamic": OPTIONAL,
        "Graph": COSMETIC,
    }
    options = read(
        f"estat {line.main}", line.options, data, table if subcommand == "AGGregation" else {}
    )
    if subcommand == "PTRends":
        return result.pretrend_test(cells=True)
    kinds = [kind for name, kind in _KINDS.items() if name in options] or ["simple"]
    if len(kinds) > 1:
        raise DidError("estat aggregation takes one of overall, cohort, time and dynamic.")
    events = numlist(data, options["dynamic"]) if options.get("dynamic", True) is not True else None
    if not events:
        return Estimation(output=result.aggregate(kinds[0]))
    study = result.aggregate("event", (min(events), max(events)))
    if not study.params.index.isin(events).all():
        raise DidError("dynamic() is supported for event times without gaps, as in -2/3.")
    return Estimation(output=study)


COMMAND = Command(name="hdidregress", aliases=("xthdidregress",), run=run)
