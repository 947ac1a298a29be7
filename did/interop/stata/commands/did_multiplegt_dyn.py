"""did_multiplegt_dyn: de Chaisemartin and D'Haultfœuille's event study of switchers."""

from __future__ import annotations

from functools import partial

from did.errors import DidError
from did.interop.shared import did_multiplegt_dyn as shared
from did.interop.stata import layout, syntax, writing
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    OPTIONAL,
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
from did.interop.writing import columns
from did.results import Result
from did.results.call import Call


def _design(data: Dataset, text: str) -> float:
    share, _, target = text.partition(",")
    if target.strip() == "console":
        value = syntax.number(share.strip() or "1")
        if 0 < value <= 1:
            return value
    raise DidError("write design(0.8, console); details('paths') then has the table")


def _predictors(data: Dataset, text: str) -> list[str]:
    names, _, effects = text.partition(",")
    if effects.strip() not in ("", "all"):
        raise DidError("it covers all effects: write predict_het(varlist, all)")
    return data.varlist(names)


_OPTIONS: Table = {
    **dict.fromkeys(("effects", "placebo", "CONTinuous", "ci_level"), number),
    **dict.fromkeys(("weight", "cluster", "by"), variable),
    **dict.fromkeys(("controls", "trends_nonparam"), Dataset.varlist),
    **dict.fromkeys(("normalized", "normalized_weights", "trends_lin"), FLAG),
    **dict.fromkeys(("same_switchers", "same_switchers_pl", "only_never_switchers"), FLAG),
    **dict.fromkeys(("dont_drop_larger_lower", "drop_if_d_miss_before_first_switch"), FLAG),
    "less_conservative_se": FLAG,
    "switchers": one_of("in", "out"),
    "effects_equal": OPTIONAL,
    "design": _design,
    "by_path": lambda data, text: -1 if text == "all" else syntax.number(text),
    "predict_het": _predictors,
    "bootstrap": numlist,
    **dict.fromkeys(("graph_off", "graphoptions", "_no_updates"), COSMETIC),
    **dict.fromkeys(("save_results", "save_sample"), WRITES),
}


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS)
    names = positional(line.command, data, line.main, "Y G T D")
    data.refuse_weight(line)
    if options.get("effects_equal", True) not in (True, "all", '"all"'):
        raise DidError("effects_equal() tests all effects; for some, use aggregate().test_equal().")
    # The option is bootstrap(reps[, seed]).
    options |= zip(("bootstrap", "seed"), options.get("bootstrap", ()), strict=False)
    data.make_numeric(*options.get("controls", ()), *options.get("predict_het", ()))
    return shared.fit(names, data.frame(), options, data.notes)


def write(call: Call) -> list[str]:
    lines, treatment = writing.treatment_variable(call)
    variables = [*writing.outcome_unit_time(call), treatment]
    options = shared.written_options(call, spell=legal_name)
    if call["bootstrap"]:
        options["bootstrap"] = f"{call['bootstrap']},{call['seed']}"
    if call["predictors"]:
        options["predict_het"] = " ".join(map(legal_name, columns(call["predictors"]))) + ", all"
    return [*lines, writing.command_line("did_multiplegt_dyn", variables, **options)]


COMMAND = Command(
    name="did_multiplegt_dyn",
    method=shared.METHOD,
    run=run,
    write=write,
    vcovs=shared.VCOVS,
    lay_out=partial(shared.lay_out, number=layout.number),
)
