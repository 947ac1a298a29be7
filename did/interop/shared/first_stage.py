"""Tell the unit, the period and the cohorts from a first stage: did_imputation's or did2s's."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import Table, numbers
from did.errors import DidError, listing
from did.formula import FixedEffect
from did.interop.fitting import codes
from did.numerics import Array
from did.numerics.codes import is_nested


def two_way(effects: Sequence[FixedEffect], unit: str, time: str) -> tuple[FixedEffect, ...]:
    """Return the effects beyond those of the unit and the period, which must be among them."""
    if not any(time in term.columns for term in effects):
        raise DidError(f"The first stage needs period effects: add {time} to its fixed effects.")
    further = [term for term in effects if term not in (FixedEffect((unit,)), FixedEffect((time,)))]
    for term in further:
        if term.slope not in (None, time):
            raise DidError(f"The first stage's trends must be linear in {time}, unlike {term}.")
    return tuple(dict.fromkeys(further))


def unit_among(effects: Sequence[FixedEffect], table: Table, unit: str, cohort: str) -> str:
    """Return the effect that plays the unit: its own, or that of a group with one cohort."""
    single = [term.columns[0] for term in effects if len(term.columns) == 1]
    if unit in single:
        return unit
    for name in single:
        if is_nested(codes(table, name), codes(table, cohort)):
            return name
    raise DidError(
        f"The first stage needs effects of {unit}, or of groups within which {cohort} is fixed."
    )


def unit_and_time(
    effects: Sequence[FixedEffect], table: Table, treatment: str, cluster: str
) -> tuple[str, str]:
    """Tell which of did2s's effects are the unit's and the period's, since it is never told.

    Over time the treatment rises more than it falls, and a unit tends to lie in one cluster.
    """
    units = [term.columns[0] for term in effects if len(term.columns) == 1]
    times = dict.fromkeys(name for term in effects for name in term.columns)
    treated = pd.Series(numbers(table.column(treatment, "the treatment"), "the treatment") * 1.0)

    def plausibility(pair: tuple[str, str]) -> tuple[Any, ...]:
        unit, time = (codes(table, name) for name in pair)
        cells = treated.groupby([unit, time]).mean()
        steps = cells.groupby(level=0).diff()
        is_sharp = cells.dropna().isin([0, 1]).all()
        rises, falls = (steps > 0).any(), (steps < 0).any()
        return is_sharp, rises, is_nested(unit, clusters), not falls

    clusters = codes(table, cluster)
    pairs = [pair for pair in product(units, times) if pair[0] != pair[1]]
    if not pairs:
        raise DidError("did2s's first stage needs two fixed effects: the unit's and the period's.")
    return max(pairs, key=plausibility)


def cohorts_from_events(table: Table, unit: str, time: str, treatment: str, event: Array) -> Array:
    """Date each unit by its event times, which gaps cannot hide. Infinity is never."""
    periods = numbers(table.column(time, "the time"), "the time")
    treated = numbers(table.column(treatment, "the treatment"), "the treatment") == 1
    rows = pd.DataFrame({"date": periods - event, "event": event, "treated": treated})
    units = rows.replace([np.inf, -np.inf], np.nan).groupby(codes(table, unit))
    # The never treated carry one code in all periods, or none.
    is_never = ~units["treated"].transform("any") & (units["event"].transform("nunique") < 2)
    uneven = (units["date"].transform("nunique") != 1) & ~is_never
    if uneven.any():
        names = table.column(unit, "the unit")[uneven.to_numpy()].unique()
        raise DidError(
            f"The second stage's event time is not {time} less an adoption date for {unit} "
            f"{listing(names)}. Binned ends are not supported: give the plain event time, and "
            "average with aggregate('simple', window=(lo, hi))."
        )
    return np.where(is_never, np.inf, units["date"].transform("first"))
