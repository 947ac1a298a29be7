"""The losses and caveats that several methods report, in the same words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from did.data.panel import Panel, not_finite
from did.data.parts import PART_ROWS
from did.data.timeline import show
from did.errors import Note, counted, listing
from did.formula import Spec
from did.inference.cells import Cells
from did.numerics import across
from did.numerics.collinearity import independent_columns
from did.numerics.fixed_effects import Solution


def has_always_treated(panel: Panel) -> bool:
    return bool(panel.cohort_sizes[panel.cohorts.dates <= panel.span[0]].any())


def no_carry_over(panel: Panel) -> Note:
    message = (
        f"{panel.design.evidence}. Rows after an exit count as untreated, which assumes that past "
        "treatment has no effect; method='did_l' does not. Event time counts from the first "
        "treated row."
    )
    return Note("no carry-over", message)


def failed_cells(panel: Panel, cells: Cells) -> list[Note]:
    notes = []
    name = panel.cohorts.name
    for reason in dict.fromkeys(cells.reason[np.isnan(cells.estimate)]):
        failed = np.flatnonzero(cells.reason == reason)
        names = [f"({name(cells.cohort[k])}, {name(cells.time[k])})" for k in failed]
        message = (
            f"No estimate for {counted(len(failed), 'cell')} (cohort, period) = {listing(names)}: "
            f"{reason}. Aggregates leave them out."
        )
        notes.append(Note("failed cells", message, cells=len(failed)))
    return notes


def collinear_covariates(names: Sequence[str], solution: Solution) -> list[Note]:
    left_out = [name for name, kept in zip(names, solution.kept, strict=False) if not kept]
    message = f"Left out as collinear with fixed effects or other covariates: {listing(left_out)}."
    return [Note("collinear", message + centring_advice(left_out))] if left_out else []


def centring_advice(names: Sequence[str]) -> str:
    """Whole polynomials are centred by the fit itself, so this is for other powers."""
    if any("**" in name or "^" in name for name in names):
        return " If a variable is far from 0, centre it before taking its powers."
    return ""


def redundant_covariates(panel: Panel) -> list[Note]:
    """For a method that finds the rank in each of many small regressions, and so cannot name what
    it leaves out. The threshold is wider than theirs.
    """
    if not panel.covariates:
        return []
    for values in panel.covariates.values():
        panel = panel.within(~not_finite(values))
    covariates = panel.covariates.values()
    columns = [(panel.index.full(values), panel.origin(values)) for values in covariates]
    used, gram = panel.index.full(panel.used), np.zeros((len(columns) + 1,) * 2)
    step = PART_ROWS // used[0].size + 1
    for rows in (slice(at, at + step) for at in range(0, len(used), step)):
        x = [values[rows][used[rows]] - origin for values, origin in columns]
        block = np.array([np.ones(len(x[0])), *x])
        gram += block @ block.T
    gram = across.total(gram)
    kept = independent_columns(gram, 100 * np.diag(gram))[1:]
    names = [name for name, keep in zip(panel.covariates, kept, strict=True) if not keep]
    message = f"Constant or all but collinear, and so likely left out: {listing(names)}."
    return [Note("collinear", message + centring_advice(names))] if names else []


def shortfall(noun: str, wanted: int | None, found: int, cause: str) -> list[Note]:
    """Tell that there are fewer effects, placebos or lags than were asked for."""
    if wanted is None or found >= wanted:
        return []
    message = f"Of the {counted(wanted, noun)} asked for, {found} can be estimated: {cause}."
    return [Note(f"too many {noun}s", message, cells=wanted - found)]


def cohort_hint(spec: Spec) -> str:
    if spec.option("cohort"):
        return ""
    return f"If {spec.treatment} is fixed for each unit, give the adoption dates with cohort=."


def changing_groups(panel: Panel) -> list[Note]:
    """For a method that pools cross-sections by cohort, and so has no effect for each group."""
    index, way = panel.index, panel.clusters[0]
    if index.is_grid:
        return []
    name, codes, labels = panel.spec.unit, index.unit, index.units
    are_groups = len(labels) > len(panel.cohorts.dates) and 2 * len(labels) < panel.n_rows
    if not are_groups and way.codes is not None and way.labels is not None:
        name, codes, labels = way.name, way.codes, way.labels
    n_periods = len(index.timeline)
    if 2 * len(labels) * n_periods > panel.n_rows:  # these are people, who come and go by design
        return []
    cell = panel.on_rows(codes) * n_periods + panel.on_rows(index.period)
    is_seen = np.bincount(cell, minlength=len(labels) * n_periods).reshape(-1, n_periods) > 0
    is_partial = is_seen.any(axis=1) & ~is_seen[:, panel.periods].all(axis=1)
    if not is_partial.any():
        return []
    names = listing([show(label) for label in labels[is_partial]])
    message = (
        f"Not every {name} is seen in every period ({names}). This method pools each cohort's "
        "rows, so a change in its composition passes for an effect. Keep those seen throughout, or "
        f"use method='imputation' with {name} as the unit."
    )
    return [Note("composition", message)]
