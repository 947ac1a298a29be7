"""did_had's options."""

from __future__ import annotations

from typing import Any

from did.interop.writing import require, require_defaults
from did.results.call import Call


def written_options(call: Call) -> dict[str, Any]:
    require("bias correction" in call.note_kinds, "did_had compares with quasi-stayers")
    require_defaults(call, "did_had", baseline="zero", bandwidth=None, bootstrap=None, cluster=None)
    require(not call.spec.fixed_effects, "did_had's unit trends have not been compared with ours")
    return {
        "effects": call.n_effects,
        "placebo": call.n_leads,
        "level": call["alpha"],
        "kernel": call["kernel"][:3],
        "dynamic": call["normalized"] or None,
    }
