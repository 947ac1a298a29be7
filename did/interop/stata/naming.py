"""Give an aggregation's rows the names of a command's coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from did.data.timeline import show
from did.interop.stata.memory import Coefficients
from did.results import Effects


def named_rows(effects: Effects, name: Callable[[Any], str]) -> Coefficients:
    """Name the estimated rows by their first key."""
    is_estimated = effects._estimated
    names = [name(key) for key in next(iter(effects._rows.keys.values()))[is_estimated]]
    return Coefficients(names, effects._estimates.take(effects._rows.at[is_estimated]), names)


def named_overall(effects: Effects, name: str) -> Coefficients:
    return Coefficients([name], effects._estimates.take(effects._rows.overall_at), [name])


def joined(first: Coefficients, second: Coefficients) -> Coefficients:
    names = first.names + second.names
    return Coefficients(names, first.estimates.followed_by(second.estimates), names)


def as_in_csdid(effects: Effects) -> Coefficients:
    if effects.kind == "simple":
        return named_overall(effects, "ATT")
    if effects.kind != "event":
        overall, letter = ("GAverage", "G") if effects.kind == "cohort" else ("CAverage", "T")
        rows = named_rows(effects, lambda key: letter + show(key))
        return joined(named_overall(effects, overall), rows)
    rows = named_rows(effects, lambda event: f"T{'m' if event < 0 else 'p'}{show(abs(event))}")
    is_lead = np.char.startswith(rows.names, "Tm")
    before = rows.estimates.combine(is_lead[:, None] / max(is_lead.sum(), 1))
    averages = joined(Coefficients(["Pre_avg"], before, []), named_overall(effects, "Post_avg"))
    return joined(averages, rows)
