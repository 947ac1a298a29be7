"""Event-time dummies: which periods are the reference, and which ends are binned."""

from __future__ import annotations

import numpy as np

from did.data.panel import Panel
from did.engines.downdating import Coefficients, coefficients_of
from did.engines.linear import LinearModel
from did.engines.regressions.least_squares import Regression
from did.errors import DidError, Note, counted, listing
from did.inference.cells import Cells
from did.inference.estimates import Sampling
from did.numerics import Array
from did.numerics.codes import crossed, dummy_codes, first_positions, group_max, group_totals
from did.numerics.fixed_effects import Solution
from did.numerics.matrices import assemble, dense

Ends = tuple[float | None, float | None]
References = float | tuple[float, ...]


def cohort_keys(panel: Panel) -> list[Array]:
    """Return what slots must tell apart: cohorts, and the rows after a treatment has ended."""
    if panel.design.is_absorbing:
        return [panel.cohort_codes]
    return [panel.cohort_codes, (panel.treatment == 1).astype(np.intp)]


def has_left(model: LinearModel, event: Array) -> Array:
    """Mark the untreated slots after adoption, in a model on ``cohort_keys``."""
    if model.panel.design.is_absorbing:
        return np.zeros(len(event), dtype=bool)
    is_treated = model.pieces.by_slot((model.panel.treatment == 1).astype(np.intp)) == 1
    return np.asarray((event >= 0) & ~is_treated)


def binned(event: Array, ends: Ends | None) -> Array:
    low, high = ends or (None, None)
    clipped = np.clip(event, -np.inf if low is None else low, np.inf if high is None else high)
    return np.round(np.where(np.isfinite(event), clipped, np.nan), 9)


def chosen_references(event: Array, reference: References) -> Array:
    """Mark the slots at the event times that the user named."""
    wanted = np.round(np.atleast_1d(reference), 9)
    marked = np.isin(event, wanted)
    if not np.isin(wanted, event[event < 0]).all():
        leads = [f"{lead:g}" for lead in np.unique(event[event < 0])[::-1]]
        raise DidError(f"reference must be among the leads ({listing(leads, 8)}); got {reference}.")
    return marked


def last_leads(cohort: Array, event: Array) -> Array:
    """Mark the slots of each cohort's last period before adoption."""
    return np.asarray(event == group_max(cohort, np.where(event < 0, event, -np.inf)))


def base_period_fact(cells: Cells, ends: Ends | None) -> str:
    events = [f"{event:g}" for event in np.unique(cells.event[cells.reference])]
    fact = f"fixed: event {listing(events)}" if events else "all untreated periods"
    low, high = ends or (None, None)
    if low is not None:
        fact += f"; event {low:g} includes all earlier ones"
    if high is not None:
        fact += f"; event {high:g} includes all later ones"
    return fact


def unidentified(cells: Cells) -> list[Note]:
    failed = np.isnan(cells.estimate)
    events = [f"{event:g}" for event in np.unique(cells.event[failed])]
    message = (
        f"No estimate for {counted(failed.sum(), 'cell')} at events {listing(events)}: their "
        "dummies are collinear with the fixed effects or covariates. Bin the ends, or add a "
        "reference."
    )
    return [Note("failed cells", message, cells=int(failed.sum()))] if failed.any() else []


def event_cells(
    model: LinearModel, event: Array, regressor: Array, dynamic: Regression
) -> tuple[Cells, Sampling]:
    """Make one cell of each event time, the reference ones included."""
    row = dummy_codes(np.isfinite(event), event)
    first = first_positions(row)
    values, sampling = dynamic.as_cells(regressor[first])
    cohort = model.pieces.cohort
    # A binned end holds each unit several times, so count its fullest period in each cohort.
    pair, period = crossed(row + 1, cohort), model.pieces.period
    by_period = assemble([(pair, period, model.pieces.counts)], (pair.max() + 1, period.max() + 1))
    counts = group_totals(row[first_positions(pair)], dense(by_period.max(axis=1)).ravel())
    cells = Cells.of(event[first], values, reference=regressor[first] < 0, n_treated=counts)
    return cells, sampling


def event_readout(event: Array, regressor: Array, solution: Solution) -> Coefficients:
    """Read the cells of ``event_cells`` from a downdated regression."""
    return cell_readout(dummy_codes(np.isfinite(event), event), regressor, solution, weighted=False)


def cell_readout(cell: Array, regressor: Array, solution: Solution, weighted: bool) -> Coefficients:
    """Read each cell as the coefficient of its slots' ``regressor``."""
    dummy = regressor[first_positions(cell)]
    positions = np.where(dummy < 0, -1, solution.n_covariates + dummy)
    return coefficients_of(solution, positions, cell, weighted)
