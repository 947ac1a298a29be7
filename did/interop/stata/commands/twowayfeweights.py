"""twowayfeweights, whose options are the arguments of R's."""

from __future__ import annotations

from did.checks.findings import Findings
from did.interop.r.functions.twowayfeweights import twowayfeweights
from did.interop.stata.command import Command, noted
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import FLAG, Table, one_of, positional, read, variable
from did.interop.stata.syntax import Line

_OPTIONS: Table = {
    "type": one_of("feTR", "feS", "fdTR", "fdS"),
    "summary_measures": FLAG,
    "weight": variable,
    **dict.fromkeys(("controls", "other_treatments", "test_random_weights"), Dataset.varlist),
}


def run(line: Line, data: Dataset) -> Findings:
    options = read(line.command, line.options, data, _OPTIONS, ("type",))
    names = positional(line.command, data, line.main, "Y G T D [D0]")
    data.refuse_weight(line)
    data.make_numeric(*options.get("controls", ()), *options.get("test_random_weights", ()))
    options["weights"] = options.pop("weight", None)
    options |= zip(("Y", "G", "T", "D", "D0"), names, strict=False)
    return noted(twowayfeweights(data.frame(), **options), data)


COMMAND = Command(name="twowayfeweights", run=run)
