"""ATT(g,t) where comparison units are reweighted: by covariates, or by the periods compared.

A comparison unit then counts differently for each cohort, so its scores cannot be compressed.
The fit keeps each unit's outcomes and covariates, and the small nuisance fits, from which
``adjusted_influence`` works out the influence later.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from did.engines.att_gt.adjusted_influence import AdjustedInfluence
from did.engines.att_gt.adjusted_sums import AdjustedSums
from did.engines.att_gt.covariates import change_in
from did.engines.att_gt.groups import CONTROL, TREATED, Group, Inestimable, Stack
from did.engines.att_gt.improved import IMPROVED, improved_two_by_twos
from did.engines.att_gt.learners import CrossFitted, CrossFitting
from did.engines.att_gt.observations import Comparison, Observations, by_observation, observe
from did.engines.att_gt.overlap import weak_overlap
from did.engines.att_gt.plan import Answers, Plan, cell_parameters
from did.engines.att_gt.sample import Sample
from did.engines.att_gt.two_by_two import UNNORMALIZED, TwoByTwo, two_by_twos
from did.engines.base import Summing
from did.engines.notes import centring_advice
from did.engines.strands import Strands
from did.errors import Note, counted, listing
from did.inference.bootstrap import Bootstrap
from did.numerics import Array, across
from did.numerics.codes import crossed, group_members
from did.numerics.threads import on_all_cores
from did.progress import track

QUICK_LOGITS = 2**20  # clusters × observations, up to which logits without each cluster are quick
# From this many cells × observations, the cores share waves of batches. A wave's size is fixed, so
# that no estimate depends on the machine.
_SHARED, _WAVE = 2**21, 8


@dataclass(frozen=True)
class _FittedCells:
    """Per cell. ``treated_mass`` is that of the treated whom the cell uses."""

    estimate: Array
    reason: Array
    n_treated: Array
    n_control: Array
    n_trimmed: Array
    treated_mass: Array
    fits: list[tuple[Comparison, TwoByTwo | CrossFitted]]

    @classmethod
    def blank(cls, n_cells: int) -> _FittedCells:
        return cls(
            estimate=np.zeros(n_cells),
            reason=np.full(n_cells, "", dtype=object),
            n_treated=np.zeros(n_cells),
            n_control=np.zeros(n_cells),
            n_trimmed=np.zeros(n_cells),
            treated_mass=np.ones(n_cells),
            fits=[],
        )

    def count(
        self, batch: Sequence[Comparison], sides: list[tuple[slice | Array, Stack]], mass: Array
    ) -> None:
        cells = np.array([comparison.cells for comparison in batch])
        self.n_treated[cells] = sides[TREATED][1].sizes[:, None]
        self.n_control[cells] = sides[CONTROL][1].sizes[:, None]
        self.treated_mass[cells] = sum(
            (mass[columns] * (stack.w > 0)).sum(axis=1, keepdims=True)
            for columns, stack in sides[TREATED::2]
        )

    def add(self, comparison: Comparison, fit: TwoByTwo | CrossFitted) -> None:
        self.estimate[comparison.cells] = fit.estimates
        self.n_trimmed[comparison.cells] = fit.n_trimmed
        self.fits.append((comparison, fit))


_LIKE = {IMPROVED: "dr", UNNORMALIZED: "ipw"}


def adjusted_effects(
    sample: Sample,
    plan: Plan,
    estimator: str,
    bootstrap: Bootstrap | None,
    learners: CrossFitting | None = None,
) -> Answers:
    data, names = observe(sample)
    cross_fit = learners.on(data, plan, names) if learners else None
    cells = _fit_comparisons(data if learners else data.merged(), plan, names, estimator, cross_fit)
    cohort_sizes = np.bincount(data.cohort, data.mass, data.n_cohorts)
    n_treated, n_control, treated_mass, cohort_sizes = across.total(
        (cells.n_treated, cells.n_control, cells.treated_mass, cohort_sizes)
    )
    # Stata weighs cells by the treated units of their pair of periods; R by whole cohorts.
    if sample.has_cell_masses:
        masses, mass_of_cell = treated_mass, np.arange(len(plan))
    else:
        masses, mass_of_cell = cohort_sizes, plan.cohort
    parameters = cell_parameters(len(plan), len(masses))
    influence = AdjustedInfluence(
        n_clusters=sample.panel.clusters[0].size,
        bootstrap=bootstrap,
        data=data,
        fits=tuple(cells.fits),
        n_cells=len(plan),
        by_pair=sample.has_cell_masses,
    )
    # The improved estimator is refitted, with the loadings of the one that it improves.
    is_improved = estimator == IMPROVED
    summing = Summing(
        gather=partial(_sums, sample, plan, _LIKE.get(estimator, estimator), influence),
        exact=not (is_improved and names),
        quick=estimator == "reg" or not names or len(data) * influence.n_clusters <= QUICK_LOGITS,
    )
    overlaps = [
        fit.overlap
        for comparison, fit in cells.fits
        for cell in comparison.cells
        if fit.overlap and not plan.is_reference[cell]
    ]
    return Answers(
        estimate=cells.estimate,
        reason=cells.reason,
        n_treated=n_treated,
        n_control=n_control,
        mass=masses[mass_of_cell],
        mass_parameter=parameters.positions("masses")[mass_of_cell],
        n_parameters=parameters.size,
        influence=influence,
        notes=(
            *_redundant(sample, names),
            *_trimming(cells.n_trimmed[~plan.is_reference], plan.trim, is_improved),
            *weak_overlap(overlaps),
        ),
        summing=None if learners or (names and estimator == UNNORMALIZED) else summing,
    )


def _sums(
    sample: Sample, plan: Plan, estimator: str, fitted: AdjustedInfluence, strands: Strands
) -> AdjustedSums:
    data = fitted.data
    planned = comparisons(plan, data)
    logit_of_cell = np.full((len(plan), data.x.shape[1]), np.nan)
    for comparison, fit in fitted.fits:
        assert isinstance(fit, TwoByTwo)
        logit_of_cell[comparison.cells] = 0 if fit.logit is None else fit.logit
    return AdjustedSums(
        data=data,
        plan=plan,
        estimator=estimator,
        comparisons=tuple(planned),
        logits=logit_of_cell[[comparison.cells[0] for comparison in planned]],
        by_pair=fitted.by_pair,
        strand=by_observation(sample, strands.of_rows),
        cluster=strands.cluster,
        n_periods=len(sample.panel.index.timeline),
    )


def _fit_comparisons(
    data: Observations,
    plan: Plan,
    names: Sequence[str],
    estimator: str,
    cross_fit: Callable[[Sequence[Group]], CrossFitted] | None,
) -> _FittedCells:
    fitted = _FittedCells.blank(len(plan))
    batches = data.batches(comparisons(plan, data), stacked=cross_fit is None)
    misses = np.zeros((data.n_cohorts, data.x.shape[1]))  # to start a cohort's next logit closer

    def fit_batch(batch: list[Comparison]) -> list[tuple[Comparison, Any]]:
        sides, cohorts = data.stacks(batch), [comparison.cohort for comparison in batch]
        fitted.count(batch, sides, data.mass)
        try:
            if cross_fit:
                return [(batch[0], cross_fit([group for _, group in data.groups(batch[0])]))]
            stacks = [stack for _, stack in sides]
            if estimator == IMPROVED and names:
                fits = improved_two_by_twos(stacks, names, plan.trim)
            else:
                fits = two_by_twos(stacks, estimator, names, misses[cohorts], plan.trim)
        except Inestimable as failure:
            if len(batch) > 1:
                return [pair for comparison in batch for pair in fit_batch([comparison])]
            fitted.reason[batch[0].cells] = str(failure)
            return []
        return list(zip(batch, fits, strict=True))

    shares_cores = not (cross_fit or across.is_partitioned()) and len(data) * len(plan) > _SHARED
    size = _WAVE if shares_cores else 1
    for first in track(range(0, len(batches), size), "ATT(g,t)"):
        for comparison, fit in chain(*on_all_cores(fit_batch, batches[first : first + size])):
            fitted.add(comparison, fit)
            if not across.is_partitioned():  # there, logits that wait for each other cost passes
                misses[comparison.cohort] = fit.miss
    return fitted


def comparisons(plan: Plan, data: Observations) -> list[Comparison]:
    """Gather the cells that can share their nuisance fits."""
    # A cohort is no control for itself, so starting at it or after it is the same.
    first_control = plan.first_control + (plan.first_control == plan.cohort)
    keys = [plan.cohort, first_control]
    if not data.is_paired:  # a fit to rows has one influence, even if the plan repeats a cell
        keys.append(np.arange(len(plan)))
    elif data.seen is not None:
        keys.append(plan.period)
    elif data.vary_by_period:
        keys += [plan.earlier, plan.later] if data.n_changes else [plan.earlier]
    shared = crossed(*keys)
    stop = first_control + 1 if plan.one_control else np.full(len(plan), data.n_cohorts)
    return [
        Comparison(
            cells=cells,
            cohort=plan.cohort[cells[0]],
            controls=(first_control[cells[0]], stop[cells[0]]),
            periods=plan.period[cells],
            bases=plan.base[cells],
        )
        for cells in group_members(shared, int(shared.max()) + 1)
    ]


def _redundant(sample: Sample, names: list[str]) -> list[Note]:
    left_out = [name for name in sample.panel.covariates if not {name, change_in(name)} & {*names}]
    if not left_out:
        return []
    message = f"Left out as constant or collinear within each period: {listing(left_out)}."
    return [Note("collinear", message + centring_advice(left_out))]


def _trimming(trimmed: Array, trim: float, is_improved: bool) -> list[Note]:
    if not trimmed.any():
        return []
    message = (
        f"In {counted(np.count_nonzero(trimmed), 'cell')}, up to "
        f"{counted(int(trimmed.max()), 'comparison unit')} had a propensity score of "
        f"{trim} or more and got no weight."
    )
    if is_improved:
        message += " That undoes the exact balance, which only vcov='jackknife' allows for."
    return [Note("trimmed", message)]
