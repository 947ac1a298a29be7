"""Turn leads that each span one period into leads against the effects' base period b.

Where all of a cohort's cells compare the same units with the same weights, short differences add
up: the lead at t < b is −Σ_{t < s ≤ b} cell(s), and one at t > b is Σ_{b < s ≤ t} cell(s).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from did.inference.cells import CellModel, Cells
from did.inference.estimates import Sampling
from did.numerics import Array, Matrix
from did.numerics.matrices import assemble, placed


def rebased(model: CellModel, sampling: Sampling) -> tuple[CellModel, Sampling]:
    """Return the cells of a universal base. Each cohort has a cell for all periods but one."""
    cells = model.cells
    times, cohorts = np.append(model.span[0], np.unique(cells.time)), np.unique(cells.cohort)
    n_cells = len(times) * len(cohorts)
    periods = np.arange(len(times))
    pieces, entries = [], []
    for number, cohort in enumerate(cohorts):
        short = np.flatnonzero(cells.cohort == cohort)
        base = int(np.searchsorted(times + model.anticipation, cohort)) - 1
        sums = _sums_of_steps(times < cohort, base)
        entries.append(placed(sums.T, short, number * len(times) + periods))
        # The first period had no cell, and takes its counts from the second.
        alike = short[np.maximum(periods - 1, 0)]
        mass_parameter = cells.mass_parameter[alike]
        pieces.append(
            Cells.of(
                times - cohort,
                sums @ cells.estimate[short],
                cohort=cohort,
                time=times,
                reference=periods == base,
                mass=cells.mass[alike],
                mass_parameter=np.where(mass_parameter < 0, -1, mass_parameter + n_cells),
                n_treated=cells.n_treated[alike],
                n_control=cells.n_control[alike],
            )
        )
    # The old parameters follow the new cells, since the masses are among them.
    old = np.arange(model.n_parameters)
    matrix = assemble([*entries, (old, old + n_cells, np.ones(1))], (len(old), n_cells + len(old)))
    model = replace(model, cells=Cells.joined(pieces), n_parameters=n_cells + len(old))
    return model, replace(sampling, influence=sampling.influence.mapped(matrix))


def _sums_of_steps(is_lead: Array, base: int) -> Matrix:
    """Return new cells × old cells. The old ones begin with the second period."""
    period, step = np.arange(len(is_lead))[:, None], np.arange(1, len(is_lead))
    from_base = (step <= period) * 1.0 - (step <= base)
    return sparse.csr_array(np.where(is_lead[:, None], from_base, step == period))
