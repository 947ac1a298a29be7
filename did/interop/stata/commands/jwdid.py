"""jwdid: Wooldridge's extended two-way fixed effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import Table as Columns
from did.engines.regressions.etwfe import Etwfe
from did.errors import DidError
from did.interop.fitting import COHORT, panel_option, spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.commands import estat
from did.interop.stata.commands.jwdid_models import (
    Likelihood,
    NestedUnits,
    Unconditional,
    UnconditionalByCohort,
    WrittenOut,
)
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of, variables_in
from did.interop.stata.memory import Estimation
from did.interop.stata.options import FLAG, Table, one_of, read, variable
from did.interop.stata.statements.egen import first_treated
from did.interop.stata.syntax import Line
from did.results import Effects, Result

METHOD = "etwfe"

_OPTIONS: Table = {
    **dict.fromkeys(("Ivar", "Tvar", "time", "Gvar", "trtvar", "cluster"), variable),
    **dict.fromkeys(("never", "group"), FLAG),
    "method": one_of("poisson", "logit", "probit", regress="linear", reg="linear"),
    "hettype": one_of("timecohort"),
}


def run(line: Line, data: Dataset) -> Estimation:
    options = read(line.command, line.options, data, _OPTIONS)
    if ("tvar" in options) == ("time" in options):
        raise DidError("jwdid needs the option tvar().")
    options["tvar"] = time = options.get("tvar") or options["time"]
    outcome, terms = model_of(data, line.main)
    cohort, cluster, is_panel = _cohort(options, data), options.get("cluster"), "ivar" in options
    unit = options.get("ivar", cohort)
    weights, weight_kind = data.weight(line, "pweight", "aweight", "iweight")
    data.require(cohort, outcome, *variables_in(terms), *filter(None, (weights, cluster)))
    if "never" in options and data.numbers(cohort).max() > np.nanmax(data.numbers(time)):
        raise DidError(
            f"With never, jwdid gives leads to cohorts after the last {time}, which is not "
            f"supported. To use them as controls, set their {cohort} to 0."
        )
    is_linear = options.get("method", "linear") == "linear"
    absorbs_units = is_panel and not options.keys() & {"group", "method"}
    variant: type[Etwfe] = Etwfe if is_linear else Likelihood
    if absorbs_units:
        _drop_the_always_treated(data, unit, time, cohort)
        fixed = [*variables_in(terms), *filter(None, [weights, cluster])]
        variant = NestedUnits if _cohort_effects_suffice(data, unit, time, fixed) else WrittenOut
    is_robust = is_panel or cluster or weight_kind == "pweight" or not is_linear
    fitted = partial(
        fit,
        data,
        spec_of(outcome, None, unit=unit, time=time, covariates=covariates_of(data, terms)),
        method=METHOD,
        cohort=cohort,
        never=0,
        weights=weights,
        cluster=cluster,
        vcov=None if is_robust else "iid",
        control="never" if "never" in options else None,
        family=options.get("method"),
        panel=panel_option(Columns(data.frame()), unit, time) if is_panel else False,
    )
    result = fitted(variant=variant)

    def unconditional() -> Result:
        if not (is_linear and is_robust):
            raise DidError(
                "vce(unconditional) is supported for linear models with ivar() or cluster()."
            )
        return fitted(variant=Unconditional if absorbs_units else UnconditionalByCohort)

    return Estimation(output=result, estat=partial(_estat, result, unconditional))


def _cohort(options: dict[str, Any], data: Dataset) -> str:
    if ("gvar" in options) == ("trtvar" in options):
        raise DidError("jwdid needs either the option gvar() or trtvar().")
    if "gvar" in options:
        return str(options["gvar"])
    treatment = data.numbers(options["trtvar"])
    data[COHORT] = dates = first_treated(data, treatment, np.ones(len(data), bool), options)
    if np.any((treatment == 0) & (dates > 0) & (data.numbers(options["tvar"]) > dates)):
        raise DidError("jwdid's trtvar() is supported for a treatment that stays on.")
    return COHORT


def _drop_the_always_treated(data: Dataset, unit: str, time: str, cohort: str) -> None:
    first = pd.Series(data.numbers(time)).groupby(data.order_of(unit)).transform("min")
    dates = data.numbers(cohort)
    data.keep((dates == 0) | (first.to_numpy() < dates), "of units never seen untreated")


def _cohort_effects_suffice(data: Dataset, unit: str, time: str, fixed: list[str]) -> bool:
    frame = data.frame()
    units = frame.groupby(unit)
    is_balanced = (units.size() == frame[time].nunique()).all() and not frame.duplicated(
        [unit, time]
    ).any()
    return bool(is_balanced and not (units[list(set(fixed) - {unit})].nunique() > 1).any(axis=None))


def _estat(result: Result, unconditional: Callable[[], Result], line: Line, data: Dataset) -> Any:
    options = estat.options_of(line, data, result, {"vce": one_of("unconditional")})
    result, window = unconditional() if "vce" in options else result, options.get("window")

    def average() -> Effects:
        return result.aggregate(estat.KINDS[line.main], window)

    output = estat.answer(result, line.main, window, average)
    return Estimation(output=output) if isinstance(output, Effects) else output


COMMAND = Command(name="jwdid", method=METHOD, run=run)
