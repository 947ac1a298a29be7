"""Read the treated's observed outcomes from a panel, for effects in proportion to them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from did.data.panel import Panel
from did.engines.strands import Strands
from did.inference.levels import Levels, LevelScores, ShiftedResiduals
from did.numerics import Array
from did.numerics.codes import group_members
from did.numerics.matrices import assemble, indicator, ratio


def levels_of(panel: Panel, strands: Strands | None) -> Levels:
    """With ``strands``, keep each cluster's part in the levels too."""
    dates, times = panel.cohorts.dates, panel.index.timeline.points
    weight, mean = panel.cohort_means
    weight = weight * _adopts(panel)[:, None]
    if strands is None:
        return Levels(dates, times, mean, weight)
    weights, totals = panel.outcome_totals(strands.of_rows, len(strands))
    adopters = np.flatnonzero(np.isfinite(strands.change))
    cohort, weights = np.searchsorted(dates, strands.change[adopters]), weights[adopters]
    scores = ratio(totals[adopters] - mean[cohort] * weights, weight[cohort])
    strand, period = np.nonzero(weights * weight[cohort])
    cluster = strands.cluster_codes[strands.cluster[adopters]]
    entries = cluster[strand], cohort[strand] * len(times) + period
    shape = panel.clusters[0].size, mean.size
    by_cluster = (assemble([(*entries, v[strand, period])], shape) for v in (scores, weights))
    return Levels(dates, times, mean, weight, *by_cluster)


def _adopts(panel: Panel) -> Array:
    """Mark the cohorts whose treatment starts after the first period."""
    dates = panel.cohorts.dates
    return np.asarray(np.isfinite(dates) & (dates > panel.span[0]))


@dataclass(frozen=True)
class PanelLevels:
    """The ``LevelScorer`` of a panel."""

    panel: Panel

    @cached_property
    def _adopts(self) -> Array:
        return _adopts(self.panel)

    def __call__(self, place: tuple[Array, ...]) -> Iterator[LevelScores]:
        panel, units = self.panel, place[0]
        if len(place) == panel.outcome.ndim:
            yield _of_rows(panel, place)
            return
        cohort = panel.cohorts.code.take(units)
        if len(units) and (cohort == cohort[0]).all():
            if self._adopts[cohort[0]]:
                yield _of_units(panel, units, slice(None), cohort[0])
            return
        for code, members in enumerate(group_members(cohort, len(self._adopts))):
            if self._adopts[code] and len(members):
                yield _of_units(panel, units[members], members, code)

    def shifted(self, units: Array, residuals: Array) -> ShiftedResiduals | None:
        """Read the two terms off one period and one unit, if these are whole units of a cohort."""
        panel = self.panel
        outcome, weights = panel.weighed_outcome
        cohort = panel.cohorts.code[units[0]]
        if weights.shape[1] > 1 or not self._adopts[cohort]:
            return None
        if (panel.cohorts.code.take(units) != cohort).any():
            return None
        weight, mean = (values[cohort] for values in panel.cohort_means)
        by_unit = np.empty((2, len(units)))
        unit_terms, unit_weights = by_unit
        unit_weights[:] = weights[units, 0] if len(weights) > 1 else weights[0, 0]
        unit_terms[:] = unit_weights * (outcome[:, 0][units] - mean[0]) - residuals[0]
        at = unit_weights.argmax()
        by_period = np.ones((len(mean), 2))
        explained = ratio(residuals[:, at] + unit_terms[at], unit_weights[at])
        by_period[:, 1] = outcome[units[at]] - mean - explained
        levels = cohort * len(mean) + np.arange(len(mean))
        return ShiftedResiduals(levels, by_period, by_unit, ratio(1.0, weight))


def _of_units(panel: Panel, units: Array, chosen: Array | slice, cohort: int) -> LevelScores:
    weight, mean = (values[cohort] for values in panel.cohort_means)
    outcome, weights = panel.weighed_outcome
    values, levels = outcome.take(units, axis=0), cohort * len(mean) + np.arange(len(mean))
    if len(weights) == 1:
        return LevelScores(chosen, levels, values, mean, ratio(weights[0], weight))
    values -= mean
    values *= weights.take(units, axis=0)
    return LevelScores(chosen, levels, values, scale=ratio(1.0, weight))


def _of_rows(panel: Panel, place: tuple[Array, ...]) -> LevelScores:
    index, (weight, mean) = panel.index, panel.cohort_means
    outcome, weights = (index.full(values)[place] for values in panel.weighed_outcome)
    cohort, period = (index.full(codes)[place] for codes in (panel.cohort_codes, index.period))
    scores = ratio(weights * (outcome - mean[cohort, period]), weight[cohort, period])
    level = np.where(_adopts(panel)[cohort], cohort * mean.shape[1] + period, -1)
    return LevelScores(slice(None), np.arange(mean.size), indicator(level, mean.size, scores))
