"""xtreg, fe: least squares within the panel's units."""

from __future__ import annotations

from dataclasses import replace

from did.errors import DidError
from did.formula import FixedEffect
from did.interop.stata import linear
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import FLAG, Table, read, variable
from did.interop.stata.syntax import Line
from did.interop.stata.vce import errors_of
from did.numerics.codes import is_nested

_OPTIONS: Table = {**linear.OPTIONS, "fe": FLAG, "i": variable}
_CONVENTIONS = linear.Conventions(title="xtreg", counts_nested=False, reports=("within",))


def run(line: Line, data: Dataset) -> Estimation:
    options = read("xtreg", line.options, data, _OPTIONS)
    if "fe" not in options:
        raise DidError("xtreg is supported with fe only; its default is random effects.")
    unit = options.get("i") or next(iter(data.panel), None)
    if unit is None:
        raise DidError("xtreg needs its panel: put xtset id year on the line before, or add i(id).")
    _, weight_kind = data.weight(line, *linear.WEIGHTS)
    errors = errors_of(options, weight_kind)
    if errors.vcov != "iid" and not errors.clusters:  # for xtreg, robust means clustered
        errors = replace(errors, clusters=(unit,))
    for name in errors.clusters:
        data.require(unit, name)
        if not is_nested(linear.codes(data, [unit]), linear.codes(data, [name])):
            raise DidError(f"For xtreg, each {unit} must lie within one {name}; use reghdfe.")
    options = {"vce": errors, "level": options.get("level")}
    return linear.regression(_CONVENTIONS, line, data, options, [FixedEffect((unit,))])


COMMAND = Command(name="xtreg", method="twfe", run=run)
