"""Choose the rows that another program's plot would draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from did.errors import DidError
from did.numerics import Array
from did.results import Effects
from did.results.regression import Regression

Shown = TypeVar("Shown", bound=Effects)


def rows_of(effects: Shown, kept: Array) -> Shown:
    if not kept.any():
        raise DidError("No row is left to draw.")
    rows, names = effects._rows, ("at", "reference", "n_treated", "n_control")
    keys = {name: values[kept] for name, values in rows.keys.items()}
    kept_rows = replace(rows, keys=keys, **{name: getattr(rows, name)[kept] for name in names})
    return replace(effects, _rows=kept_rows)


def as_event_study(fit: Regression, events: Mapping[str, float]) -> Effects:
    """Put these coefficients at their event times."""
    rows = rows_of(fit, np.isin(fit._rows.keys["term"], list(events)))._rows
    times = pd.Index([float(events[name]) for name in rows.keys["term"]])
    rows = replace(rows, keys={"event": times}, overall_at=rows.at[:1])
    return Effects("event", fit.nobs, fit.notes, fit._estimates, rows, fit._context, "", "")
