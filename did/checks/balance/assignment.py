"""What each unit is assigned, and the tests of it against the outcomes before treatment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.checks.shared.orthants import below
from did.data.panel import Panel
from did.data.timeline import show
from did.errors import Note, counted
from did.inference.estimates import Estimates
from did.inference.regression import robust_slopes, slopes_test
from did.inference.wald import JointTest, no_test
from did.numerics import Array
from did.progress import track

SMALL_COHORT = 10
MAX_PERMUTED_UNITS = 5000
_BLOCK = 256


@dataclass(frozen=True)
class Assignment:
    """Per unit: ``value`` is its dose or date, and ``contrasts`` are the regressors for it."""

    kind: str
    value: Array
    contrasts: dict[str, Array]
    meaning: str
    notes: tuple[Note, ...] = ()


def untreated_start(panel: Panel, anticipation: float, groups: str) -> tuple[Panel, Assignment]:
    """Keep the periods before anyone is treated, and read what each unit is assigned later."""
    index, points = panel.index, panel.index.timeline.points
    if panel.design.kind == "fuzzy":
        raise panel.error(f"Whole units must be assigned, but {panel.design.evidence}.")
    time, known = points[index.period], panel.used & np.isfinite(panel.treatment)
    panel, dates = _adoption_dates(panel, known)
    why = "that have no period before treatment"
    panel = panel.drop_units(dates <= panel.span[0] + anticipation, "always treated", why)
    start = dates[panel.rows_by_unit > 0].min()
    if start > points[-1]:
        raise panel.error("No unit starts untreated and is treated later.")
    early = panel.within(time + anticipation < start).complete()

    dates = np.where(dates > points[-1], np.inf, dates)
    row_dates = index.of_units(dates)
    waiting = known & (time >= start) & (time < row_dates) & np.isfinite(row_dates)
    if panel.design.cohorts or waiting.any():
        return early, _timing(early, dates, groups)
    if groups != "auto":
        raise panel.error("groups= sorts adoption dates, but here units differ only by dose.")
    at_start = known & (time == start)
    early = early.drop_units(index.count_by_unit(at_start) == 0, "missing", "with no first dose")
    return early, _dose(panel, at_start, start)


def _adoption_dates(panel: Panel, known: Array) -> tuple[Panel, Array]:
    """Date each unit's first treatment, and drop the units whose date cannot be told."""
    index = panel.index
    if not panel.design.cohorts:
        first = index.first_period(known & (panel.treatment != 0))
        return panel, np.append(index.timeline.points, np.inf)[first]
    dates = panel.cohorts.dates[panel.cohorts.code]
    if panel.spec.option("cohort") is None:
        last = index.period == panel.periods[-1]
        is_unsure = np.isinf(dates) & (index.count_by_unit(known & last) == 0)
        why = "that may have adopted unseen, as their last treatment is unknown"
        panel = panel.drop_units(is_unsure, "missing", why)
    return panel, dates


def _dose(panel: Panel, at_start: Array, start: float) -> Assignment:
    name, timeline = panel.spec.treatment, panel.index.timeline
    dose, varies = panel.index.per_unit(panel.treatment.astype(float), at_start)
    if varies.any():
        raise panel.error(f"{name} varies within units; each must have one dose.")
    meaning = f"{name}, as of {show(timeline.labels[timeline.points == start][0])}"
    return Assignment(
        kind="dose", value=dose, contrasts={"per unit of dose": dose}, meaning=meaning
    )


def _timing(panel: Panel, dates: Array, groups: str) -> Assignment:
    members, in_use = _adoption_groups(panel, dates, groups), panel.rows_by_unit > 0
    sizes = {name: np.sum(units & in_use) for name, units in members.items()}
    notes = []
    if min(sizes.values()) < SMALL_COHORT:
        message = f"A group has under {SMALL_COHORT} units, so the F tests may reject too often."
        notes.append(Note("small group", message))
    *compared, base = (f"{name} ({size})" for name, size in sizes.items())
    members.popitem()  # the last group is the base of the contrasts
    return Assignment(
        kind="timing",
        # The never treated count as adopting in the period after the last.
        value=np.searchsorted(panel.index.timeline.points, dates).astype(float),
        contrasts=members,
        meaning=f"units treated {', '.join(compared)}, against {base}",
        notes=tuple(notes),
    )


def _adoption_groups(panel: Panel, dates: Array, groups: str) -> dict[str, Array]:
    """Mark the units of each cohort, or of each half of the adopters, and the never treated."""
    timeline = panel.index.timeline
    distinct, sizes = np.unique(dates[panel.rows_by_unit > 0], return_counts=True)
    if len(distinct) < 2:
        raise panel.error("All units are first treated at once, so there is no timing to test.")
    adoptions = distinct[np.isfinite(distinct)]
    labels = dict(zip(timeline.points, timeline.labels, strict=True))
    if panel.design.cohorts:
        labels |= panel.cohorts.labels
    by_cohort = groups == "cohort" or (groups == "auto" and sizes.min() >= SMALL_COHORT)
    if by_cohort or len(adoptions) == 1:
        members = {f"in {show(labels[date])}": dates == date for date in adoptions}
    else:
        adopted = np.cumsum(sizes[: len(adoptions)])
        late = adoptions[1 + np.abs(adopted[:-1] - adopted[-1] / 2).argmin()]
        members = {
            f"before {show(labels[late])}": dates < late,
            f"from {show(labels[late])}": np.isfinite(dates) & (dates >= late),
        }
    if np.isinf(distinct[-1]):
        members["never treated"] = np.isinf(dates)
    return members


def _regress(y: Array, x: Array, weights: Array, clusters: Array) -> Estimates | str:
    return robust_slopes(y, x, weights, clusters if len(set(clusters)) < len(y) else None)


def on_assignment(
    panel: Panel, assignment: Assignment, values: Array, rows: Array
) -> Estimates | str:
    """Regress a row array on the assignment, in the marked rows."""
    full = panel.index.full
    rows, codes = full(rows & panel.used), panel.clusters[0].codes
    unit = full(panel.index.unit)[rows]
    x = np.column_stack([contrast[unit] for contrast in assignment.contrasts.values()]).astype(
        float
    )
    clusters = np.arange(len(x)) if codes is None else full(codes)[rows]
    if assignment.kind == "timing":
        groups = [*(x.T == 1), ~x.any(axis=1)]
        if any(len(np.unique(clusters[group])) < 2 for group in groups):
            return "a group has fewer than two clusters, so its variance is unknown"
    return _regress(full(values)[rows], x, full(panel.weights)[rows], clusters)


@dataclass(frozen=True)
class Histories:
    """The units seen in every period: their assignment, and their outcomes and last covariates."""

    assigned: Array
    predictors: Array
    weights: Array
    clusters: Array
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, panel: Panel, assignment: Assignment) -> Histories:
        whole, full = panel.rows_by_unit == len(panel.periods), panel.index.full
        last = panel.periods[-1]
        outcomes = full(panel.outcome)[whole][:, panel.periods]
        weights = full(panel.weights)[whole][:, panel.periods]
        covariates = [full(values)[whole, last] for values in panel.covariates.values()]
        clusters = full(np.asarray(panel.clusters[0].codes))[whole, last]
        notes = []
        lacking = np.count_nonzero(panel.rows_by_unit) - len(outcomes)
        if lacking:
            message = f"Tests on all periods at once omit {counted(lacking, 'unit')} with gaps."
            notes.append(Note("incomplete units", message))
        x = np.column_stack([outcomes, *covariates])
        if len(set(clusters)) < 10 * x.shape[1]:
            message = "The joint test has under ten clusters a predictor, and may reject too often."
            notes.append(Note("few clusters", message))
        return cls(
            assigned=assignment.value[whole],
            predictors=x,
            weights=weights.mean(axis=1),
            clusters=clusters,
            notes=tuple(notes),
        )

    def joint_test(self, hypothesis: str) -> JointTest:
        slopes = _regress(self.assigned, self.predictors, self.weights, self.clusters)
        return slopes_test(slopes, hypothesis)

    def permutation_test(self, hypothesis: str, draws: int, seed: int) -> JointTest:
        """Compare max √n |F(a, y) − F(a) F(y)| over the units' own (a, y) with its permutations."""
        n, rng = len(self.assigned), np.random.default_rng(seed)
        if n < 3:
            return no_test(hypothesis, "too few units are seen in every period")
        order = np.lexsort([self.assigned, *self.predictors.T])  # so that labels cannot matter
        x, assigned = self.predictors[order], self.assigned[order]
        rank = np.searchsorted(np.sort(assigned), assigned, side="right")
        shuffled = [rank, *(rng.permutation(rank) for _ in range(draws))]
        gaps = np.zeros(1 + draws)
        for start in track(range(0, n, _BLOCK), "Permutations"):
            inside = below(x.T, x[start : start + _BLOCK])
            (corner, unit), counts = np.nonzero(inside), inside.sum(axis=1)
            for draw, ranks in enumerate(shuffled):
                limits = ranks[start : start + _BLOCK]
                both = np.bincount(corner, ranks[unit] <= limits[corner])
                gaps[draw] = max(gaps[draw], np.abs(n * both - limits * counts).max())
        p_value = float(np.mean(gaps >= gaps[0]))
        return JointTest(hypothesis, gaps[0] / n**1.5, x.shape[1], p_value, law="KS")
