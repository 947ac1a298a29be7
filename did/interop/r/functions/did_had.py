"""DIDHAD::did_had, which is written but not read."""

from __future__ import annotations

from did.interop.program import Counterpart
from did.interop.r.writing import (
    FRAME,
    function_call,
)
from did.interop.shared.did_had import written_options
from did.interop.writing import column
from did.results.call import Call


def write(call: Call) -> list[str]:
    fit = function_call(
        "DIDHAD::did_had",
        df=FRAME,
        outcome=column(call.spec.outcome),
        group=call.spec.unit,
        time=call.spec.time,
        **written_options(call),
        treatment=column(call.spec.treatment),
    )
    return [fit]


FUNCTION = Counterpart(name="did_had", method="had", write=write)
