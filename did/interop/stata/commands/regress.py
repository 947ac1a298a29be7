"""regress: least squares with no absorbed effects."""

from __future__ import annotations

from dataclasses import replace

from did.interop.stata import linear, writing
from did.interop.stata.command import Command
from did.interop.stata.commands import areg
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import FLAG, read
from did.interop.stata.syntax import Line, expand
from did.interop.stata.vce import written_vce
from did.interop.writing import require, require_plain_hc2
from did.results.call import Call

_CONVENTIONS = linear.Conventions(title="regress", counts_nested=True, reports=("overall",))


def run(line: Line, data: Dataset) -> Estimation:
    if any(expand(word, ["Absorb"]) for word, _ in line.options):  # which makes it areg
        return areg.run(line, data)
    options = read("regress", line.options, data, {**linear.OPTIONS, "NOConstant": FLAG})
    conventions = replace(_CONVENTIONS, has_constant="noconstant" not in options)
    return linear.regression(conventions, line, data, options, effects=[])


def needs_dummies(call: Call) -> bool:
    """reghdfe has no HC2, and leaves nested effects out of its small-sample factor."""
    return call.vcov == "hc2" or call["small_sample"] == "all"


def write(call: Call) -> list[str]:
    lines, variables = linear.written_variables(call)
    if call.vcov == "hc2":
        require_plain_hc2(call)
    require(len(call.clusters) < 2, "regress clusters on one variable")
    numbering, effects = writing.fixed_effects(call, prefix="i.")
    variables += [*effects, *writing.weight(call, "aw")]
    estimation = writing.command_line(
        "regress", variables, vce=written_vce(call), level=writing.level(call)
    )
    return [*lines, *numbering, estimation]


COMMAND = Command(
    name="REGress",
    method="twfe",
    run=run,
    write=write,
    vcovs=("cluster", "hetero", "iid", "hc2"),
    suits=needs_dummies,
)
