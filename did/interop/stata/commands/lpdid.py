"""lpdid: local projections with clean controls."""

from __future__ import annotations

from did.formula.tokens import quote
from did.interop.fitting import alpha_of, spec_of
from did.interop.stata import syntax
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, FLAG, Table, number, positional, read, variable
from did.interop.stata.syntax import Line
from did.results import Result

METHOD = "lp_did"

_OPTIONS: Table = {
    **dict.fromkeys(("Unit", "Time", "treat", "cluster"), variable),
    **dict.fromkeys(("PRE_window", "POST_window", "YLags", "DYLags", "Level"), number),
    **dict.fromkeys(("rw", "NEVERtreated"), FLAG),
    "NONABSorbing": number,
    "controls": Dataset.varlist,
    "pmd": lambda data, text: "all" if text == "max" else syntax.number(text),
    **dict.fromkeys(("nograph", "only_event", "only_pooled"), COSMETIC),
}
_REQUIRED = ("unit", "time", "treat", "post_window")


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS, _REQUIRED)
    (outcome,) = positional(line.command, data, line.main, "Y")
    weights, _ = data.weight(line, "pweight", "aweight")
    unit, time, controls = options["unit"], options["time"], options.get("controls", [])
    data.make_numeric(*controls)
    base_periods, n_leads = options.get("pmd", 1), options.get("pre_window", 0)
    if base_periods == 1:  # the window counts the base period, which has no estimate
        n_leads -= 1
    return fit(
        data,
        spec_of(outcome, options["treat"], unit=unit, time=time, covariates=map(quote, controls)),
        method=METHOD,
        effects=options["post_window"] + 1,
        placebos=max(n_leads, 0),
        control="never" if "nevertreated" in options else None,
        reweight=options.get("rw"),
        base_periods=base_periods,
        baseline_outcome=options.get("ylags"),
        lagged_changes=options.get("dylags"),
        lags=options.get("nonabsorbing"),
        weights=weights,
        cluster=options.get("cluster"),
        alpha=alpha_of(options.get("level")),
    )


COMMAND = Command(name="lpdid", method=METHOD, run=run)
