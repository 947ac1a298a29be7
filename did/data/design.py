"""Recognise the design from the treatment's paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from did.data.cohorts import Cohorts, first_treated
from did.data.index import RowIndex
from did.errors import DidError
from did.numerics import Array, across
from did.numerics.codes import crossed

Kind = Literal["classical", "staggered", "on/off", "multi-valued", "dose", "fuzzy"]


@dataclass(frozen=True)
class Design:
    """``cohorts`` date the first treated period wherever the treatment is binary.

    ``treatment`` is a row array, NaN where unknown, or None where the cohorts say it all.
    ``evidence`` tells, for a treatment that is not absorbing, where that shows.
    """

    kind: Kind
    cohorts: Cohorts | None
    treatment: Array | None = None
    evidence: str = ""

    @property
    def is_absorbing(self) -> bool:
        return self.kind in ("classical", "staggered")


def absorbing(cohorts: Cohorts, index: RowIndex, treatment: Array | None = None) -> Design:
    points = index.timeline.points
    adoptions = np.count_nonzero((cohorts.dates > points[0]) & (cohorts.dates <= points[-1]))
    return Design("classical" if adoptions <= 1 else "staggered", cohorts, treatment)


def recognize(treatment: Array, known: Array, index: RowIndex, term: str) -> Design:
    on = treatment == 1
    off = treatment == 0
    if not known.all():
        on, off = on & known, off & known
    if not across.anywhere(known) or index.count(known) in (index.count(on), index.count(off)):
        raise DidError(f"{term} (the treatment) never varies, so there is no effect to estimate.")
    if index.count(on) + index.count(off) < index.count(known):
        ((unit, period, value),) = index.first_rows(known & ~on & ~off, 1, treatment)
        evidence = f"{term} is {value:g} for unit {unit} in {period}"
        is_dose = _is_dose(treatment, known, index)
        return Design("dose" if is_dose else "multi-valued", None, treatment, evidence)
    cohorts = first_treated(on, index)
    reversals = off & cohorts.treated(index)
    if not across.anywhere(reversals):
        return absorbing(cohorts, index, None if across.everywhere(known) else treatment)
    if not index.is_grid:
        cell = crossed(index.unit, index.period)
        mixed = off & (np.bincount(cell, on) > 0)[cell]
        if mixed.any():
            ((unit, period),) = index.first_rows(mixed, 1)
            return Design("fuzzy", None, treatment, f"{term} varies within {unit} in {period}")
    units = index.name_units(index.count_by_unit(reversals) > 0)
    return Design("on/off", cohorts, treatment, f"{term} returns to 0 for units {units}")


def _is_dose(treatment: Array, known: Array, index: RowIndex) -> bool:
    """Say whether all units go from no dose to some dose at one date."""
    dosed = known & (treatment != 0)
    start = int(index.periods_in(dosed)[0])
    return start > 0 and not across.anywhere(known & (index.period >= start) & (treatment <= 0))
