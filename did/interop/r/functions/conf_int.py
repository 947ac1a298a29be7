"""clubSandwich::conf_int, which is written for the clustered HC2 that fixest lacks."""

from __future__ import annotations

from did.interop.program import Counterpart
from did.interop.r.writing import Code, covariates, function_call, in_frame, quote, treatment_column
from did.interop.writing import (
    outcome_name,
    require,
    require_known_units,
    require_plain_hc2,
)
from did.results.call import Call


def write(call: Call) -> list[str]:
    lines, treatment = treatment_column(call)
    require_plain_hc2(call)
    require(bool(call.clusters), "clubSandwich needs a cluster column")
    require_known_units(call)
    spec = call.spec
    dummies = [f"factor({quote(name)})" for name in (spec.unit, spec.time)]
    right = " + ".join(filter(None, [quote(treatment), covariates(call), *dummies]))
    intervals = function_call(
        "clubSandwich::conf_int",
        obj=Code("fit"),
        vcov="CR2",
        cluster=Code(in_frame(call.clusters[0])),
        level=None if call["alpha"] == 0.05 else 1 - call["alpha"],
    )
    fit = f"fit <- lm({quote(outcome_name(call))} ~ {right}, data = df)"
    return [*lines, fit, f"{intervals}[2, ]"]


FUNCTION = Counterpart(name="conf_int", method="twfe", write=write, vcovs=("hc2",))
