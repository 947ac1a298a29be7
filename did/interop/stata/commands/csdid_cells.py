"""Where csdid's cells differ from R's: gaps in time, and the leads of long gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from did.data.panel import Panel
from did.engines.att_gt import AttGt
from did.engines.att_gt.plan import Plan
from did.engines.att_gt.sample import Sample
from did.engines.base import Fit
from did.errors import Note, counted

_TREATED_CONTROLS = Note(
    "quirk",
    "With asinr and long gaps, csdid compares a lead with cohorts that are treated by the base "
    "period, so their effects enter the leads. Drop asinr to avoid that.",
)
_FLIPPED = Note(
    "quirk",
    "With long, csdid turns the sign of the leads and dates each one period later. These are its "
    "numbers; long2 gives the usual leads.",
)


def step_of(times: Any) -> float:
    return float(np.diff(times).min(initial=np.inf))


@dataclass(frozen=True, kw_only=True)
class Csdid(AttGt):
    """csdid lays its periods on an even grid, and omits the cells whose base period is absent."""

    flips_leads: ClassVar[bool] = False

    def _planned(self, panel: Panel, sizes: str = "cohort") -> tuple[Sample, Plan]:
        sample, plan = super()._planned(panel, sizes)
        times, step = panel.index.timeline.points, step_of(sample.panel.times)
        time, base, date = times[plan.period], times[plan.base], sample.dates[plan.cohort]
        is_lead, notes = time < date, []
        follows = np.where(is_lead & (self.base == "varying"), time, date)
        has_base = follows - base <= step * (1 + 1e-9)
        if not has_base[~is_lead].any():
            raise panel.error("No cohort is seen in the period just before its treatment.")
        if lost := int(np.sum(~has_base & ~plan.is_reference)):
            message = (
                f"As in csdid, {counted(lost, 'cell')} whose base period is absent from the data "
                "are omitted, also from the averages. did.att_gt uses the last period before it."
            )
            notes.append(Note("quirk", message))
        if self.control == "not_yet" and self.base == "universal":
            first = np.searchsorted(sample.dates, time, side="right")
            plan = replace(
                plan,
                first_control=np.where(is_lead & ~plan.is_reference, first, plan.first_control),
            )
            notes.append(_TREATED_CONTROLS)
        if self.flips_leads:
            has_base &= ~plan.is_reference
            period, other = np.where(is_lead, [plan.base, plan.period], [plan.period, plan.base])
            plan = replace(plan, period=period, base=other)
            notes.append(_FLIPPED)
        sample = replace(sample, panel=sample.panel.noting(*notes))
        return sample, plan.take(has_base)

    def _fit(self, sample: Sample, plan: Plan, *others: Any, **named: Any) -> Fit:
        fit = super()._fit(sample, plan, *others, **named)
        if not any(note.kind == "quirk" for note in fit.panel.notes):
            return fit
        assert fit.model is not None
        cells = fit.model.cells
        if self.flips_leads:
            later = sample.panel.index.timeline.points[plan.base] + step_of(sample.panel.times)
            time = np.where(cells.event < 0, later, cells.time)
            cells = replace(cells, time=time, event=np.round(time - cells.cohort, 9))
        # The sums by cluster assume R's cells.
        return replace(fit, model=replace(fit.model, cells=cells, leads_add_up=False), summing=None)


@dataclass(frozen=True, kw_only=True)
class CsdidLong(Csdid):
    flips_leads = True
