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
from did.numerics.matrices import assemble, placed


def rebased(model: CellModel, sampling: Sampling) -> tuple[CellModel, Sampling]:
    """Return the cells of a universal base. Each cohort has a cell for all periods but one."""
    cells = model.cells
    times = np.append(model.span[0], np.unique(cells.time))
    size = len(times) * len(cohorts := np.unique(cells.cohort))
    later, at = np.arange(1, len(times)), np.arange(len(times))[:, None]
    pieces, entries = [], []
    for number, cohort in enumerate(cohorts):
        own = np.flatnonzero(cells.cohort == cohort)
        base = np.searchsorted(times + model.anticipation, cohort) - 1
        sums = np.where(times[at] < cohort, (later <= at) * 1.0 - (later <= base), later == at)
        sums, like = sparse.csr_array(sums), own[np.maximum(at[:, 0] - 1, 0)]
        entries.append(placed(sums.T, own, number * len(times) + at[:, 0]))
        kept = {name: getattr(cells, name)[like] for name in ("mass", "n_treated", "n_control")}
        mass = np.where(cells.mass_parameter[like] < 0, -1, cells.mass_parameter[like] + size)
        kept |= {"cohort": cohort, "time": times, "reference": at[:, 0] == base}
        pieces.append(
            Cells.of(times - cohort, sums @ cells.estimate[own], mass_parameter=mass, **kept)
        )
    old = np.arange(model.n_parameters)
    matrix = assemble([*entries, (old, old + size, np.ones(1))], (len(old), size + len(old)))
    model = replace(model, cells=Cells.joined(pieces), n_parameters=size + len(old))
    return model, replace(sampling, influence=sampling.influence.mapped(matrix))
