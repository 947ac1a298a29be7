"""DIDHAD::did_had, which is written but not read."""

from __future__ import annotations

from did.interop.program import Counterpart
from did.interop.r.writing import FRAME, function_call
from did.interop.shared.did_had import written_options
from did.interop.writing import outcome_name, treatment_name
from did.results.call import Call


def write(call: Call) -> list[str]:
    fit = function_call(
        "DIDHAD::did_had",
        df=FRAME,
        outcome=outcome_name(call),
        group=call.spec.unit,
        time=call.spec.time,
        **written_options(call),
        treatment=treatment_name(call),
    )
    return [fit]


FUNCTION = Counterpart(name="did_had", method="had", write=write)
