"""jwdid: Wooldridge's extended two-way fixed effects."""

from __future__ import annotations

import numpy as np

from did.errors import DidError, Note
from did.interop.fitting import spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.commands import estat
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of, variables_in
from did.interop.stata.options import FLAG, Table, one_of, read, variable
from did.interop.stata.syntax import Line
from did.results import Result

METHOD = "etwfe"

_OPTIONS: Table = {
    **dict.fromkeys(("Ivar", "Tvar", "time", "Gvar", "cluster"), variable),
    **dict.fromkeys(("never", "group"), FLAG),
    "method": one_of("poisson", "logit", "probit", regress="linear"),
}
_ML_FACTOR = Note(
    "small-sample factor",
    "These standard errors have fixest's factor (N − 1)/(N − K), which Stata's likelihood "
    "commands lack, so they are slightly larger than jwdid's.",
)


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS, ("gvar",))
    if ("tvar" in options) == ("time" in options):
        raise DidError("jwdid needs the option tvar().")
    outcome, terms = model_of(data, line.main)
    cohort, cluster, is_panel = options["gvar"], options.get("cluster"), "ivar" in options
    unit, time = options.get("ivar", cohort), options.get("tvar") or options["time"]
    weights, weight_kind = data.weight(line, "pweight", "aweight", "iweight")
    data.require(cohort, outcome, *variables_in(terms), *filter(None, (weights, cluster)))
    if "never" in options and data.numbers(cohort).max() > np.nanmax(data.numbers(time)):
        raise DidError(
            f"With never, jwdid gives leads to cohorts after the last {time}, which is not "
            f"supported. To use them as controls, set their {cohort} to 0."
        )
    is_linear = options.get("method", "linear") == "linear"
    if not is_linear:
        data.notes += (_ML_FACTOR,)
    if is_panel and "group" not in options and "method" not in options:
        fixed = [*variables_in(terms), *filter(None, [weights])]
        _require_cohort_effects_suffice(data, unit, time, fixed)
    is_robust = is_panel or cluster or weight_kind == "pweight" or not is_linear
    return fit(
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
        panel=None if is_panel else False,
    )


def _require_cohort_effects_suffice(data: Dataset, unit: str, time: str, fixed: list[str]) -> None:
    units = data.frame().groupby(unit)
    is_balanced = (units.size() == data[time].nunique()).all()
    if not is_balanced or (units[fixed].nunique() > 1).any(axis=None):
        raise DidError(
            "jwdid's unit effects are supported where they equal its cohort effects: on a "
            "balanced panel with fixed covariates and weights. Add the option group."
        )


COMMAND = Command(name="jwdid", method=METHOD, run=run, average=estat.average)
