"""ATT(g,t) as a contrast of four means, for all cells at once.

With μ and N the mean outcome and the weight of a cohort in a period, and b the base period,

    ATT(g,t) = (μ_gt − μ_Ct) − (μ_gb − μ_Cb),    μ_Ct = Σ_c N_ct μ_ct / Σ_c N_ct,

where c runs over the comparison cohorts. A unit has three scores in each *slot* (a cohort in a
period): its weighted residual, which moves μ; its weight, which moves N; and its share in the
size of its cohort.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from did.data.panel import Panel
from did.data.parts import Split, split
from did.engines.att_gt.mean_sums import MeanSums
from did.engines.att_gt.plan import EMPTY, OVERLAP, Answers, Plan, cell_parameters, lacks_overlap
from did.engines.att_gt.sample import Sample
from did.engines.base import Summing
from did.inference.influence import Link
from did.inference.scores import ScoreCollector
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.layout import slot_dots, slot_totals
from did.numerics.matrices import assemble, ratio

Derivatives = tuple[Array, Array, Array]  # scores, parameters, and the slopes that tie them


@dataclass(frozen=True)
class _Means:
    """Cohorts × periods. ``slot`` numbers the entries that have rows."""

    slot: Array
    count: Array
    weight: Array
    mean: Array


@dataclass(frozen=True)
class _Gap:
    """Treated minus comparison mean in one of each cell's periods, with the cell's sign for it.

    ``count`` and ``weight`` have a row for the treated and a row for the comparison group.
    """

    value: Array
    count: Array
    weight: Array
    derivatives: list[Derivatives]


def mean_contrasts(
    sample: Sample, plan: Plan, estimator: str, collector: Callable[[Panel, int], ScoreCollector]
) -> Answers:
    panel = sample.panel
    slots = split(panel, [panel.cohort_codes])
    features = Blocks(residuals=slots.n_slots, weights=slots.n_slots, shares=slots.n_slots)
    parameters = cell_parameters(len(plan), n_masses=len(sample.dates))
    scores = collector(panel, features.size)
    means, cohort_sizes = _cohort_means(sample, slots, scores)
    now = _gap(plan, means, plan.period, features, sign=1)
    before = _gap(plan, means, plan.base, features, sign=-1)
    size_parameter = parameters.positions("masses")
    on_sizes = features.positions("shares"), size_parameter[slots.cohort], np.array(1.0)
    loading = assemble(
        [*now.derivatives, *before.derivatives, on_sizes], (features.size, parameters.size)
    )
    return Answers(
        estimate=now.value + before.value,
        reason=_reasons(now, before, needs_overlap=estimator != "reg"),
        n_treated=now.count[0],
        n_control=now.count[1],
        mass=cohort_sizes[plan.cohort],
        mass_parameter=size_parameter[plan.cohort],
        n_parameters=parameters.size,
        influence=scores.influence(Link(0, 0, (loading,))),
        summing=Summing(partial(MeanSums.of, sample, plan, estimator)),
    )


def _cohort_means(sample: Sample, slots: Split, scores: ScoreCollector) -> tuple[_Means, Array]:
    """Return the means and the cohorts' sizes, and feed the scores to the collector."""
    parts, n_slots, panel = slots.parts, slots.n_slots, sample.panel
    outcomes = [part.outcome for part in parts]
    if sample.is_paired:  # units' levels cancel in every contrast, so keep them out of the rounding
        for part, outcome in zip(parts, outcomes, strict=True):
            outcome -= part.layout.unit_total(outcome) / len(panel.periods)
    weights = [part.weights for part in parts]
    weight = slot_totals(parts, weights, n_slots)
    mean = ratio(slot_dots(parts, weights, outcomes, n_slots), weight)
    shares = slots.gather(sample.mass_shares())
    for part, residual, share in zip(parts, outcomes, shares, strict=True):
        residual -= part.spread(mean)
        residual *= part.weights
        scores.add_part(part, [residual, part.weights, share])

    def table(by_slot: Array) -> Array:
        whole = np.zeros((len(sample.dates), len(panel.index.timeline)), dtype=by_slot.dtype)
        whole[slots.cohort, slots.period] = by_slot
        return whole

    means = _Means(
        slot=table(np.arange(n_slots)),
        count=table(slots.counts),
        weight=table(weight),
        mean=table(mean),
    )
    return means, table(slot_totals(parts, shares, n_slots)).sum(axis=1)


def _gap(plan: Plan, means: _Means, period: Array, features: Blocks, sign: int) -> _Gap:
    """Return sign × (μ_g − μ_C) in the given period of each cell."""
    has_rows = means.count.T[period] > 0
    cell, control_cohort = np.nonzero(plan.controls(len(means.count)) & has_rows)
    treated, control = (plan.cohort, period), (control_cohort, period[cell])

    def pooled(values: Array) -> Array:
        return np.bincount(cell, values, len(plan))

    pooled_weight = pooled(means.weight[control])
    pooled_mean = ratio(pooled(means.weight[control] * means.mean[control]), pooled_weight)
    per_weight = -sign / pooled_weight[cell]
    excess = means.mean[control] - pooled_mean[cell]
    residual, weight = features.positions("residuals"), features.positions("weights")
    every_cell = np.arange(len(plan))
    return _Gap(
        value=sign * (means.mean[treated] - pooled_mean),
        count=np.array([means.count[treated], pooled(means.count[control])]),
        weight=np.array([means.weight[treated], pooled_weight]),
        derivatives=[
            (residual[means.slot[treated]], every_cell, ratio(sign, means.weight[treated])),
            (residual[means.slot[control]], cell, per_weight),
            (weight[means.slot[control]], cell, per_weight * excess),
        ],
    )


def _reasons(now: _Gap, before: _Gap, needs_overlap: bool) -> Array:
    reason = np.full(len(now.value), "", dtype=object)
    if needs_overlap:
        count, weight = now.count + before.count, now.weight + before.weight
        share_of_rows = ratio(count[0], count.sum(axis=0))
        share_of_weight = ratio(weight[0], weight.sum(axis=0))
        reason[lacks_overlap(share_of_rows, share_of_weight)] = OVERLAP
    reason[np.minimum(now.count, before.count).min(axis=0) == 0] = EMPTY
    return reason
