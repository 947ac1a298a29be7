"""did_multiplegt_stat: the slopes of switchers, matched exactly with stayers."""

from __future__ import annotations

from functools import partial

from did.errors import DidError
from did.interop.fitting import PERIOD, spec_of
from did.interop.shared import did_multiplegt_stat as shared
from did.interop.stata import layout, writing
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    Table,
    number,
    one_of,
    positional,
    read,
    variable,
)
from did.interop.stata.syntax import Line, legal_name
from did.interop.writing import require, require_defaults
from did.results import Result
from did.results.call import Call

_SWITCHERS = {"up": "in", "down": "out"}
_OPTIONS: Table = {
    "exact_match": FLAG,
    "estimator": one_of("as was", was="wats", **{"as": "ats"}),
    "placebo": number,
    "switchers": one_of(**_SWITCHERS),
    "cluster": variable,
    **dict.fromkeys(("graph_off", "bys_graph_off"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS)
    outcome, unit, time, treatment = positional(line.command, data, line.main, "Y G T D")
    data.refuse_weight(line)
    if "exact_match" not in options:
        raise DidError("did_multiplegt_stat is supported with exact_match only.")
    return fit(
        data,
        spec_of(outcome, treatment, unit=unit, time=time),
        method=shared.METHOD,
        estimand="ats" if options.get("estimator") == "ats" else None,
        placebos=options.get("placebo", 0),
        switchers=options.get("switchers"),
        cluster=options.get("cluster"),
    )


def write(call: Call) -> list[str]:
    require_defaults(call, "did_multiplegt_stat", lags=0, bootstrap=None, weights=None, alpha=0.05)
    require_defaults(
        call, "its exact match", continuous=None, other_treatments=None, instrument=None
    )
    require_defaults(call, "did_multiplegt_stat", estimator=None, threshold=None)
    require(not call.spec.covariates, "its controls have not been compared with ours")
    require(not call.spec.fixed_effects, "did_multiplegt_stat has no further fixed effects")
    lines, treatment = writing.treatment_variable(call)
    outcome, unit, time = writing.outcome_unit_time(call)
    directions = {ours: theirs for theirs, ours in _SWITCHERS.items()}
    estimation = writing.command_line(
        "did_multiplegt_stat",
        [outcome, unit, PERIOD, treatment],
        exact_match=True,
        estimator="as" if call["estimand"] == "ats" else None,
        placebo=call.n_leads,
        switchers=directions.get(call["switchers"]),
        cluster=None if call.clusters[0] == call.spec.unit else legal_name(call.clusters[0]),
    )
    return [*lines, f"egen {PERIOD} = group({time})", estimation]


COMMAND = Command(
    name="did_multiplegt_stat",
    method=shared.METHOD,
    run=run,
    write=write,
    lay_out=partial(shared.lay_out, number=layout.number),
)
