"""Who switches, when and in which direction, by the rules of did_multiplegt_dyn.

Units that agree in treatment path, gaps, set and cluster form a *class*. The rules, and later the
estimates, are worked out once per class. With weights that vary over time, each unit is a class.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from did.data.panel import Panel, not_finite
from did.data.timeline import show
from did.engines.notes import cohort_hint
from did.engines.switchers.histories import Histories, has_unit_trends
from did.errors import DidError, Note, counted
from did.numerics import Array, across
from did.numerics.codes import crossed, distinct_rows, group_max


@dataclass(frozen=True)
class Rules:
    """The options that decide which rows are kept, and which way a unit is said to switch."""

    keep_crossing: bool = False
    drop_after_missing: bool = False
    pool_baselines: bool = False
    lags: int | None = None
    discount: float | None = None


@dataclass(frozen=True)
class Paths:
    """Arrays have one entry, or one row of periods, per class; classes are sorted by ``stratum``.

    ``switch`` is the period F of the first change (the number of periods if there is none), and
    ``last`` the stratum's last period with a unit yet to switch. ``dose`` is the treatment less
    the ``baseline``. ``scale`` holds weights that vary over time. ``present`` marks the rows
    with an outcome, and ``seen`` those of them that comparisons may use.
    """

    of_unit: Array
    count: Array
    cluster: Array | None
    stratum: Array
    baseline: Array
    switch: Array
    last: Array
    sign: Array
    dose: Array
    seen: Array
    scale: Array
    present: Array

    @property
    def n_periods(self) -> int:
        return int(self.seen.shape[1])

    @property
    def n_strata(self) -> int:
        return int(self.stratum[-1]) + 1

    @property
    def waiting(self) -> Array:
        """Mark classes × (periods − 1): the changes that are seen before the switch."""
        is_early = np.arange(1, self.n_periods) < self.switch[:, None]
        return np.asarray(self.seen[:, 1:] & self.seen[:, :-1] & is_early)

    def dose_at(self, classes: Array, offset: int) -> Array:
        """Return the dose some periods after each class's switch."""
        period = np.minimum(self.switch[classes] + offset, self.n_periods - 1)
        return np.asarray(self.dose[classes, period])

    def received(self, classes: Array, horizon: int) -> Array:
        """Add up each class's doses over the first periods from its switch on."""
        return np.asarray(sum(self.dose_at(classes, offset) for offset in range(horizon)))

    def seen_at(self, offsets: Array) -> Array:
        """Mark the classes seen in all of the given periods, counted from their switch."""
        periods = self.switch[:, None] + offsets
        inside = periods.clip(0, self.n_periods - 1)
        seen = np.take_along_axis(self.seen, inside, axis=1)
        return np.asarray(np.all(seen & (periods == inside), axis=1))

    def codes(self, classes: Array, length: int) -> Array:
        """Number the distinct paths of the given length from the switch on; 0 gives one for all."""
        if length == 0:
            return np.zeros(len(classes), dtype=np.intp)
        doses = [self.dose_at(classes, offset) for offset in range(length)]
        return distinct_rows(np.column_stack([self.baseline[classes], *doses]))[0]


class _Sample:
    """Applies the rules in order, keeping the classes' arrays and the panel's record in step."""

    def __init__(self, panel: Panel, histories: Histories) -> None:
        self.panel, self.histories = panel, histories
        self.of_unit, self.example = _classes(histories)
        shape = histories.outcome.shape
        self.exists, self.seen, self.treatment = (
            self.by_class(np.broadcast_to(values, shape))
            for values in (histories.exists, histories.seen, histories.treatment)
        )
        self.treatment = self.treatment.astype(float)
        self.period = np.arange(shape[1])
        self.set = self.by_class(histories.set)

    def by_class(self, by_unit: Array) -> Array:
        return across.picked(by_unit[self.example], self.example >= 0)

    @property
    def known(self) -> Array:
        return np.asarray(self.exists & ~np.isnan(self.treatment))

    def first(self, marked: Array) -> Array:
        """Return each class's first marked period, or the number of periods if it has none."""
        return np.where(marked.any(axis=1), marked.argmax(axis=1), len(self.period))

    def final(self, marked: Array) -> Array:
        return len(self.period) - 1 - self.first(marked[:, ::-1])

    def blank(self, marked: Array, kind: str, why: str) -> None:
        """Leave the outcome out on the marked rows."""
        lost = marked & self.seen
        if lost.any():
            rows = self.histories.rows(self.panel, lost[self.of_unit])
            units = self.panel.index.name_units(np.asarray(lost.any(axis=1))[self.of_unit], 3)
            self.panel = self.panel.drop(rows, kind, f"{why} (units {units})")
        self.seen = self.seen & ~marked

    def remove(self, marked: Any, kind: str, why: str) -> None:
        """Leave the marked rows out altogether."""
        self.blank(marked, kind, why)
        self.exists = self.exists & ~marked


def _classes(histories: Histories) -> tuple[Array, Array]:
    """Return each unit's class, and one unit of each: -1 if this partition has none."""
    weights, n_units = histories.weights, len(histories.outcome)
    if weights.shape[1] > 1:
        if across.is_partitioned():
            raise DidError(
                "On Parquet and Spark, did_l needs weights that are fixed for each unit. Use each "
                "unit's first or mean weight, or fit in memory."
            )
        return np.arange(n_units), np.arange(n_units)
    keys = [histories.exists, histories.seen, weights > 0, histories.set[:, None]]
    if histories.cluster is not None:
        keys.append(histories.cluster[:, None])
    varying = (key for key in keys if len(key) > 1 and key.any())
    of_unit, example = distinct_rows(histories.treatment, *varying)
    if not across.is_partitioned():
        return of_unit, example
    keys.append(np.nan_to_num(histories.treatment.astype(float), nan=-np.pi))
    rows = np.hstack([np.broadcast_to(key, (n_units, key.shape[1]))[example] for key in keys])
    what = "combinations of a treatment path, gaps and a cluster"
    of_unit, all_classes = across.numbered(of_unit, rows, what)
    example = np.full(len(all_classes), -1)
    example[of_unit] = np.arange(n_units)
    return of_unit, example


def find_paths(panel: Panel, histories: Histories, rules: Rules) -> tuple[Panel, Paths]:
    """Return the sample that the rules leave, and its paths."""
    sample, weights = _with_data(panel, histories)
    if rules.lags is not None:
        _start_after_lags(sample, rules.lags)
    baseline = _first_treatment(sample)
    dose = np.where(sample.known, sample.treatment - baseline[:, None], 0)
    switch = sample.first(dose != 0)
    if not rules.keep_crossing:
        _drop_after_crossing(sample, dose)
    stratum = crossed(first_treatment_levels(baseline, rules.pool_baselines), sample.set)
    # Rows that the rules below drop still say which doses a unit received.
    exists, present, known = sample.exists, sample.seen, sample.known
    _require_comparisons(sample, stratum, switch)
    switch = _settle_missing_treatment(sample, switch, known, rules.drop_after_missing)
    after = sample.period >= switch[:, None]
    first_dose = np.take_along_axis(dose, switch.clip(max=len(sample.period) - 1)[:, None], axis=1)
    dose = np.where(known, dose, first_dose) * (after & exists)
    last = group_max(stratum, np.where(sample.exists.any(axis=1), switch, 0)) - 1
    sign = _signs(sample, dose, switch, last, weights, rules.discount)
    if has_unit_trends(panel):
        why = "of units that switch in the second period, too early to show a trend"
        sample.remove((switch == 1)[:, None], "unit trends", why)
    cluster = None if histories.cluster is None else sample.by_class(histories.cluster)
    order = np.lexsort((np.zeros_like(stratum) if cluster is None else cluster, stratum))
    paths = Paths(
        of_unit=np.argsort(order)[sample.of_unit],
        count=(across.bincount(sample.of_unit) * sample.exists.any(axis=1))[order],
        cluster=None if cluster is None else cluster[order],
        stratum=stratum[order],
        baseline=baseline[order],
        switch=switch[order],
        last=last[order],
        sign=sign[order],
        dose=dose[order],
        seen=sample.seen[order],
        scale=weights[order] if weights.shape[1] > 1 else np.ones((len(order), 1)),
        present=present[order],
    )
    return sample.panel, paths


def _with_data(panel: Panel, histories: Histories) -> tuple[_Sample, Array]:
    """Return the rows that have what a comparison needs, and the classes' weights."""
    panel = panel.drop(not_finite(panel.outcome), "missing", f"with no {panel.spec.outcome}")
    if not panel.index.is_grid:  # in a panel, such a row can still be a base period
        panel = panel.drop(~(panel.weights > 0), "missing", "with no weight")
    sample = _Sample(panel, histories)
    weights = np.broadcast_to(histories.weights, (len(sample.of_unit), histories.weights.shape[1]))
    weights, term = sample.by_class(weights), panel.spec.treatment
    sample.remove(~sample.known.any(axis=1, keepdims=True), "missing", f"of units with no {term}")
    sample.remove(
        ~np.any(sample.seen & (weights > 0), axis=1, keepdims=True), "missing", "with no weight"
    )
    return sample, weights


def differenced(paths: Paths) -> Paths:
    """Return the paths of the first-differenced outcome."""
    return replace(paths, seen=paths.seen & np.pad(paths.seen[:, :-1], ((0, 0), (1, 0))))


def first_treatment_levels(baseline: Array, pooled: bool) -> Array:
    """Number the distinct first treatments or, if ``pooled``, take them all as one."""
    if pooled:
        return np.zeros(len(baseline), dtype=np.intp)
    return np.asarray(np.unique(baseline, return_inverse=True)[1])


def _first_treatment(sample: _Sample) -> Array:
    """Return each class's first known treatment. A fuzzy design keeps only those at 0 or 1."""
    known = sample.known
    baseline = sample.treatment[np.arange(len(known)), known.argmax(axis=1)]
    baseline = np.where(known.any(axis=1), baseline, 0)
    if sample.panel.design.kind == "fuzzy":
        why = "of groups that start partly treated, for which a fuzzy design has no estimator"
        sample.remove(((baseline > 0) & (baseline < 1))[:, None], "fuzzy", why)
    return baseline


def _drop_after_crossing(sample: _Sample, dose: Array) -> None:
    """Past a crossing, an effect mixes rises with falls and need not have the sign of either."""
    crossing = np.maximum(sample.first(dose > 0), sample.first(dose < 0))
    why = "after the treatment has been both above and below its first value"
    sample.remove(sample.period >= crossing[:, None], "crossing", why)


def _start_after_lags(sample: _Sample, lags: int) -> None:
    """Section 1.4 of the web appendix: start where the last ``lags`` treatments are known."""
    start = sample.first(sample.known)[:, None]
    opening = (sample.period >= start) & (sample.period <= start + lags)
    first = np.take_along_axis(sample.treatment, start.clip(max=len(sample.period) - 1), axis=1)
    is_stable = np.sum(opening & sample.known & (sample.treatment == first), axis=1) == lags + 1
    why = f"of units whose treatment changes, or is missing, in their first {lags + 1} periods"
    sample.remove(~is_stable[:, None], "lags", why)
    why = f"in the first {counted(lags, 'period')}, which earlier treatments may still affect"
    sample.remove(sample.period < start + lags, "lags", why)


def _require_comparisons(sample: _Sample, stratum: Array, switch: Array) -> None:
    """Drop the strata and periods in which no unit is left to compare a switcher with."""
    present, n_periods, panel = sample.exists.any(axis=1), len(sample.period), sample.panel
    latest = group_max(stratum, np.where(present, switch, -1))
    earliest = -group_max(stratum, np.where(present, -switch, -n_periods))
    is_compared, term = present & (earliest < latest), panel.spec.treatment
    hint = ""
    if panel.design.kind == "multi-valued" and 2 * is_compared.sum() < present.sum():
        remedy = "method='twfe'"
        if np.ptp(switch[present]) and not panel.spec.option("continuous"):
            remedy = f"method='did_l' with continuous=1, or {remedy} where it changes all the time"
        hint = f". If {term} (the treatment) is continuous, use {remedy}"
    if not is_compared.any():
        raise _nothing_to_compare(sample, np.unique(switch[present]), hint)
    why = "of units that all switch together, or never, among those with their first treatment"
    sample.remove((earliest >= latest)[:, None], "no comparison", why + hint)
    has_control = np.zeros((stratum.max() + 1, n_periods), dtype=bool)
    waiting, period = np.nonzero(sample.exists & (sample.period < switch[:, None]))
    has_control[stratum[waiting], period] = True
    why = "in periods by which all units with the same first treatment have switched"
    sample.remove(~has_control[stratum], "no comparison", why)


def _nothing_to_compare(sample: _Sample, dates: Array, hint: str) -> DidError:
    panel = sample.panel
    if len(dates) > 1:
        return panel.error(
            "No switcher has a control: a unit with the same first treatment that switches "
            f"later or never{hint}."
        )
    if not len(dates) or dates[0] == len(sample.period):
        return panel.error(f"No unit's treatment ever changes. {cohort_hint(panel.spec)}".strip())
    date = show(panel.index.timeline.labels[sample.histories.periods[dates[0]]])
    return panel.error(
        f"All units switch at once, in {date}, so none is left to compare with{hint}."
    )


def _settle_missing_treatment(sample: _Sample, switch: Array, known: Array, strict: bool) -> Array:
    """Blank outcomes whose treatment history is unknown, and return the switches that are dated."""
    n_periods, term = len(sample.period), sample.panel.spec.treatment
    before = sample.period < switch[:, None]
    last_known = sample.final(known & before)
    if strict:
        since_outcome = sample.period >= sample.first(sample.seen)[:, None]
        gap = sample.first(sample.exists & ~known & since_outcome & before)
        sample.blank(sample.period >= gap[:, None], "missing", f"from a missing {term} on")
    sample.blank(sample.period < sample.first(known)[:, None], "missing", f"before any {term}")
    is_undated = (switch < n_periods) & (last_known < switch - 1)
    unknown = sample.period > last_known[:, None]
    why = f"after a switch whose date a missing {term} hides"
    sample.blank(unknown & is_undated[:, None], "undated switch", why)
    sample.blank(unknown & (switch == n_periods)[:, None], "missing", f"after the last {term}")
    filled = across.total(int(np.sum((sample.seen & ~known)[sample.of_unit])))
    if filled:
        message = (
            f"A missing {term} was filled in for {counted(filled, 'unit-period')}: with the unit's "
            "first value before its switch, and with its value at the switch afterwards."
        )
        sample.panel = sample.panel.noting(Note("imputed treatment", message))
    return np.where(is_undated, n_periods, switch)


def _signs(
    sample: _Sample, dose: Array, switch: Array, last: Array, weights: Array, discount: float | None
) -> Array:
    """Say whether the treatment is on average above its first value, or below it."""
    rows = sample.exists & (sample.period >= switch[:, None]) & (sample.period <= last[:, None])
    share = rows if discount is None else weights * discount**sample.period
    total, size = (np.sum(values * share, axis=1) for values in (dose, np.abs(dose)))
    is_level = rows.any(axis=1) & (np.abs(total) <= 1e-12 * size)
    why = "of units whose treatment, while they have controls, averages its first value"
    sample.remove(is_level[:, None], "crossing", why)
    return np.sign(np.where(size > 0, total, dose.sum(axis=1))) * (switch < len(sample.period))
