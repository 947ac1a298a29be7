"""Caveats where dates of adoption or anticipation do not line up with the periods."""

from __future__ import annotations

import numpy as np

from did.data.panel import Panel
from did.errors import Note, listing
from did.inference.cells import CellModel
from did.numerics import Array

BETWEEN_PERIODS = "between periods"


def timing_notes(panel: Panel, model: CellModel | None) -> list[Note]:
    if model is None or model.counts_periods is not None or panel.design.cohorts is None:
        return []
    dates, points = panel.cohorts.dates, panel.index.timeline.points
    dates = dates[(dates > points[0]) & (dates <= points[-1]) & (panel.cohort_sizes > 0)]
    return [*_between_periods(panel, dates), *_idle_anticipation(panel, dates, model.anticipation)]


def _between_periods(panel: Panel, dates: Array) -> list[Note]:
    between = dates[~np.isin(dates, panel.index.timeline.points)]
    if not len(between):
        return []
    message = (
        f"These cohorts adopt between periods: {listing(list(map(panel.cohorts.name, between)))}. "
        "Event time counts from the date, so their first treated period is not event 0. "
        "event_time='periods' counts from that period."
    )
    return [Note(BETWEEN_PERIODS, message)]


def _idle_anticipation(panel: Panel, dates: Array, anticipation: float) -> list[Note]:
    timeline = panel.index.timeline
    gaps = dates - timeline.points[np.searchsorted(timeline.points, dates) - 1]
    is_idle = gaps > anticipation
    if not anticipation or not is_idle.any():
        return []
    names = listing(list(map(panel.cohorts.name, dates[is_idle])))
    message = (
        f"anticipation= counts {timeline.unit}, and {round(anticipation, 7):g} reaches no period "
        f"before these cohorts adopt: {names}. anticipation={gaps.max():g} does; with "
        "event_time='periods', it counts periods."
    )
    return [Note("idle anticipation", message)]
