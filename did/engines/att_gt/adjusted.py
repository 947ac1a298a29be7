"""ATT(g,t) where comparison units are reweighted: by covariates, or by the periods compared.

A comparison unit then counts differently for each cohort, so its scores cannot be compressed.
The fit keeps each unit's outcomes and covariates, and the small nuisance fits, and works out the
influence on just the combinations that are asked for, a block of units at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from did.engines.att_gt.adjusted_sums import AdjustedSums
from did.engines.att_gt.learners import CrossFitted, CrossFitting
from did.engines.att_gt.observations import Comparison, Observations, by_observation, observe
from did.engines.att_gt.overlap import weak_overlap
from did.engines.att_gt.plan import TRIM, Answers, Plan, cell_parameters
from did.engines.att_gt.sample import Sample
from did.engines.att_gt.two_by_two import PIECE, Group, Inestimable, TwoByTwo, two_by_two
from did.engines.base import Summing
from did.engines.notes import centring_advice
from did.engines.strands import Strands
from did.errors import Note, counted, listing
from did.inference.bootstrap import Bootstrap
from did.inference.influence import Recomputed
from did.numerics import Array, Matrix, across
from did.numerics.codes import crossed, group_members
from did.numerics.matrices import dense
from did.numerics.threads import streamed_on_all_cores
from did.progress import track

BLOCK_VALUES = 2**23  # combinations × observations held at once
QUICK_LOGITS = 2**20  # clusters × observations, up to which logits without each cluster are quick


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
    summing = Summing(
        gather=partial(_sums, sample, plan, estimator, influence),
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
            *_trimming(cells.n_trimmed[~plan.is_reference]),
            *weak_overlap(overlaps),
        ),
        summing=None if learners else summing,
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
    misses: dict[int, Array | float] = {}  # by cohort, to start its next logit closer
    for comparison in track(comparisons(plan, data), "ATT(g,t)"):
        cells, sides = comparison.cells, data.groups(comparison)
        groups = [group for _, group in sides]
        fitted.n_treated[cells] = groups[0].counts.sum()
        fitted.n_control[cells] = groups[1].counts.sum()
        fitted.treated_mass[cells] = sum(
            data.mass[columns] @ (group.w > 0) for columns, group in sides if group.treated
        )
        miss = misses.get(comparison.cohort, 0.0)
        try:
            fit = cross_fit(groups) if cross_fit else two_by_two(groups, estimator, names, miss)
        except Inestimable as failure:
            fitted.reason[cells] = str(failure)
            continue
        if not across.is_partitioned():  # there, logits that wait for each other cost passes
            misses[comparison.cohort] = fit.miss
        fitted.estimate[cells] = fit.estimates
        fitted.n_trimmed[cells] = fit.n_trimmed
        fitted.fits.append((comparison, fit))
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
        keys.append(plan.earlier)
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
    left_out = [name for name in sample.panel.covariates if name not in names]
    if not left_out:
        return []
    message = f"Left out as constant or collinear within each period: {listing(left_out)}."
    return [Note("collinear", message + centring_advice(left_out))]


def _trimming(trimmed: Array) -> list[Note]:
    if not trimmed.any():
        return []
    message = (
        f"In {counted(np.count_nonzero(trimmed), 'cell')}, up to "
        f"{counted(int(trimmed.max()), 'comparison unit')} had a propensity score of "
        f"{TRIM} or more and got no weight."
    )
    return [Note("trimmed", message)]


@dataclass(frozen=True)
class AdjustedInfluence(Recomputed):
    """Each observation's influence on the cells and masses, from the comparisons' ``fits``.

    With ``by_pair`` there is a mass for each cell, and otherwise one for each cohort.
    """

    data: Observations
    fits: tuple[tuple[Comparison, TwoByTwo | CrossFitted], ...]
    n_cells: int
    by_pair: bool

    def blocks(self, gradient: Matrix) -> Iterator[tuple[Array, Array | None]]:
        rows = sparse.csr_array(gradient)
        chunk_size = min(max(BLOCK_VALUES // rows.shape[1], 1024), PIECE)

        def block(chunk: Observations) -> tuple[Array, Array | None]:
            return self._influence(chunk, rows), chunk.cluster

        chunks = list(self.data.chunks(chunk_size))
        each: Any = streamed_on_all_cores if len(chunks) > 1 else map
        yield from each(block, track(chunks, "Standard errors"))

    def _influence(self, chunk: Observations, gradient: Matrix) -> Array:
        """Return combinations × the chunk's observations."""
        parameters = cell_parameters(self.n_cells, gradient.shape[0] - self.n_cells)
        if self.by_pair:
            total = np.zeros((gradient.shape[1], len(chunk)))
        else:
            on_sizes = dense(gradient[parameters["masses"]])
            total = on_sizes.T.take(chunk.cohort, axis=1) * chunk.mass
        for comparison, fit in track(self.fits, "Standard errors"):
            if not chunk.may_hold(comparison):
                continue
            rows = comparison.cells
            if self.by_pair:
                rows = np.concatenate([rows, parameters.start("masses") + rows])
            combinations, weights = _nonzero_columns(gradient, rows)
            if not len(combinations):
                continue
            for number, (columns, group) in enumerate(chunk.groups(comparison)):
                if not len(group.w):
                    continue
                influence = fit.influence(number, group)
                assert len(influence) == len(comparison.cells)
                if self.by_pair and group.treated:
                    influence = np.vstack([influence, chunk.mass[columns] * (group.w > 0)])
                combined = _product(weights[: len(influence)].T, influence)
                for combination, values in zip(combinations, combined, strict=True):
                    total[combination, columns] += values
        return total


def _product(left: Array, right: Array) -> Array:
    # NumPy's matmul is slow when the inner dimension is 1.
    return np.asarray(left * right if len(right) == 1 else left @ right)


def _nonzero_columns(matrix: Matrix, rows: Array) -> tuple[Array, Array]:
    """Slice some rows of a CSR matrix down to their nonzero columns, without SciPy's overhead."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    row = np.repeat(np.arange(len(rows)), lengths)
    entries = np.arange(len(row)) + (matrix.indptr[rows + 1] - np.cumsum(lengths))[row]
    used, column = np.unique(matrix.indices[entries], return_inverse=True)
    block = np.zeros((len(rows), len(used)))
    block[row, column] = matrix.data[entries]
    return used, block
