"""The losses and caveats that several methods report, in the same words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from did.data.panel import Panel, not_finite
from did.data.parts import PART_ROWS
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
    return [Note("collinear", message)] if left_out else []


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
    return [Note("collinear", message)] if names else []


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
