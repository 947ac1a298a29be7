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
from did.numerics import Array, across
from did.numerics.blocks import Blocks
from did.numerics.layout import slot_totals
from did.numerics.matrices import assemble, ratio
from did.numerics.unexpanded import RunningSums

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
    on_cohort: list[Derivatives]
    on_pools: list[Derivatives]


@dataclass(frozen=True)
class _Pools:
    """A pool is a cohort, from the ``first`` on, together with all later ones.

    ``sums`` holds each one's count, weight and total in each period. Totals are measured from the
    period's ``centre``.
    """

    first: int
    centre: Array
    sums: Array


def mean_contrasts(
    sample: Sample, plan: Plan, estimator: str, collector: Callable[[Panel, int], ScoreCollector]
) -> Answers:
    panel = sample.panel
    slots = split(panel, [panel.cohort_codes])
    features = Blocks(residuals=slots.n_slots, weights=slots.n_slots, shares=slots.n_slots)
    parameters = cell_parameters(len(plan), n_masses=len(sample.dates))
    scores = collector(panel, features.size)
    means, cohort_sizes = _cohort_means(sample, slots, scores)
    pools = _pools(means, first=min(int(plan.first_control.min()), len(sample.dates) - 1))
    now = _gap(plan, means, pools, plan.period, features, sign=1)
    before = _gap(plan, means, pools, plan.base, features, sign=-1)
    controls = _through_pools(means, pools, now.on_pools + before.on_pools, features, len(plan))
    size_parameter = parameters.positions("masses")
    on_sizes = features.positions("shares"), size_parameter[slots.cohort], np.array(1.0)
    loading = assemble(
        [*now.on_cohort, *before.on_cohort, on_sizes], (features.size, parameters.size)
    )
    return Answers(
        estimate=now.value + before.value,
        reason=_reasons(now, before, needs_overlap=estimator != "reg", trim=plan.trim),
        n_treated=now.count[0],
        n_control=now.count[1],
        mass=cohort_sizes[plan.cohort],
        mass_parameter=size_parameter[plan.cohort],
        n_parameters=parameters.size,
        influence=scores.influence(Link(0, 0, (loading,)), controls),
        summing=Summing(partial(MeanSums.of, sample, plan, estimator), on_partitions=True),
    )


def _cohort_means(sample: Sample, slots: Split, scores: ScoreCollector) -> tuple[_Means, Array]:
    """Return the means and the cohorts' sizes, and feed the scores to the collector."""
    parts, n_slots, panel = slots.parts, slots.n_slots, sample.panel
    weight, total = np.zeros((2, n_slots))
    for part in parts:  # each is read once, while it is in the processor's cache
        outcome, layout = part.outcome, part.layout
        if sample.is_paired:  # units' levels cancel in every contrast, and would cost digits
            outcome -= layout.unit_total(outcome) / len(panel.periods)
        weight[part.slots] += layout.by_slot(part.weights)
        total[part.slots] += layout.slot_dot(part.weights, outcome)
    weight, total = across.total((weight, total))
    mean, shares = ratio(total, weight), slots.gather(sample.mass_shares())
    for part, share in zip(parts, shares, strict=True):
        residual = part.outcome
        residual -= part.spread(mean)
        if part.weights.size > 1 or part.weights.item() != 1:
            residual *= part.weights
        scores.add_part(part, [residual, part.weights, share], is_two_way=True)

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


def _pools(means: _Means, first: int) -> _Pools:
    count, weight, mean = means.count[first:], means.weight[first:], means.mean[first:]
    centre = ratio(np.sum(weight * mean, axis=0), weight.sum(axis=0))
    own = np.array([count, weight, weight * (mean - centre)])
    return _Pools(first, centre, np.cumsum(own[:, ::-1], axis=1)[:, ::-1])


def _gap(
    plan: Plan, means: _Means, pools: _Pools, period: Array, features: Blocks, sign: int
) -> _Gap:
    """Return sign × (μ_g − μ_C) in the given period of each cell."""
    treated, every_cell = (plan.cohort, period), np.arange(len(plan))
    count, weight, mean = means.count[treated], means.weight[treated], means.mean[treated]
    excess = mean - pools.centre[period]
    # A cohort that is yet to be treated lies in its own pool, and must be taken out again.
    is_pooled = plan.cohort >= plan.first_control
    pool = np.minimum(plan.first_control, len(means.count) - 1) - pools.first, period
    pooled = pools.sums[:, *pool] * (plan.first_control < len(means.count))
    pooled -= is_pooled * np.array([count, weight, weight * excess])
    pooled_count, pooled_weight, pooled_total = pooled * (pooled[0] > 0)
    pooled_excess, per_weight = ratio(pooled_total, pooled_weight), ratio(-sign, pooled_weight)

    slot, own = means.slot[treated], np.flatnonzero(is_pooled & (count > 0))
    residuals, weights = features.start("residuals") + slot, features.start("weights") + slot
    place = np.ravel_multi_index(pool, pools.sums.shape[1:])
    return _Gap(
        value=sign * (excess - pooled_excess),
        count=np.array([count, pooled_count]),
        weight=np.array([weight, pooled_weight]),
        on_cohort=[
            (residuals, every_cell, ratio(sign, weight)),
            (residuals[own], own, -per_weight[own]),
            (weights[own], own, (per_weight * (pooled_excess - excess))[own]),
        ],
        on_pools=[
            (place, every_cell, per_weight),
            (place + pools.sums[0].size, every_cell, -per_weight * pooled_excess),
        ],
    )


def _through_pools(
    means: _Means, pools: _Pools, on_pools: list[Derivatives], features: Blocks, n_cells: int
) -> Link:
    """A cell moves with its pool's total and weight, and so with every cohort in the pool."""
    has_rows = means.count[pools.first :] > 0
    slot, place = means.slot[pools.first :][has_rows], np.flatnonzero(has_rows)
    excess = (means.mean[pools.first :] - pools.centre)[has_rows]
    residuals, weights = features.start("residuals") + slot, features.start("weights") + slot
    one, size = np.array(1.0), 2 * has_rows.size
    members = [
        (residuals, place, one),
        (weights, place, excess),
        (weights, has_rows.size + place, one),
    ]
    matrices = (
        assemble(members, (features.size, size)),
        RunningSums(2, *has_rows.shape),
        assemble(on_pools, (size, n_cells)),
    )
    return Link(0, 0, matrices)


def _reasons(now: _Gap, before: _Gap, needs_overlap: bool, trim: float) -> Array:
    reason = np.full(len(now.value), "", dtype=object)
    if needs_overlap:
        count, weight = now.count + before.count, now.weight + before.weight
        share_of_rows = ratio(count[0], count.sum(axis=0))
        share_of_weight = ratio(weight[0], weight.sum(axis=0))
        reason[lacks_overlap(share_of_rows, share_of_weight, trim)] = OVERLAP
    reason[np.minimum(now.count, before.count).min(axis=0) == 0] = EMPTY
    return reason
