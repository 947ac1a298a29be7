"""Draw studies in which each cluster has another's path of residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.checks.power.draws import Draws, untreated_level
from did.checks.shared.errors import Errors
from did.data.panel import Panel
from did.numerics import Array

ENOUGH_CONTROLS = 20  # to draw from them alone


@dataclass(frozen=True)
class GroupPaths(Draws):
    """Each group takes a donor's path of residuals, scaled from the donor's noise to its own.

    Where units are matched by their paths, no path may occur twice, or the match would be perfect.
    """

    errors: Errors
    level: Array
    donors: Array
    noise: Array
    from_controls: bool

    @classmethod
    def of(cls, panel: Panel, is_matched: bool) -> GroupPaths:
        errors = Errors.of(panel)
        controls = errors.donors[~errors.is_treated[errors.donors]]
        from_controls = len(controls) >= ENOUGH_CONTROLS and not is_matched
        donors = controls if from_controls else errors.donors
        return cls(errors, untreated_level(panel), donors, _noise(errors, donors), from_controls)

    @property
    def words(self) -> str:
        whose = "whose treatment never changes" if self.from_controls else "net of any effects"
        return f"each group draws the residuals of one of {len(self.donors):,} groups {whose}"

    def untreated(self, panel: Panel, rng: np.random.Generator) -> Panel:
        errors, cells, n_groups = self.errors, self.errors.cells, len(self.noise)
        donor = rng.permutation(np.resize(rng.permutation(self.donors), n_groups))
        signs = rng.choice([-1, 1], (2, n_groups))
        paths = errors.paths[donor] * (signs[0] * self.noise / self.noise[donor])[:, None]
        drawn = paths[cells.group, cells.period] + signs[1, cells.group] * errors.remainder
        return replace(panel, outcome=self.level + cells.scatter(drawn, np.nan))


def _noise(errors: Errors, donors: Array) -> Array:
    """Fit each group's standard deviation as √(a + b / its size), as Ferman and Pinto (2019) do."""
    cells = errors.cells
    totals = cells.totals(cells.panel.on_rows(cells.panel.weights))
    smallness = np.count_nonzero(totals, axis=1) / totals.sum(axis=1)
    smallness /= smallness[donors].mean()
    if np.ptp(smallness[donors]) < 0.1:
        return np.ones(len(smallness))
    from scipy.optimize import nnls

    terms = np.column_stack([np.ones(len(smallness)), smallness])
    variances, fitted = errors.paths[donors].var(axis=1), terms.sum(axis=1)
    for _ in range(2):  # a variance's own error grows with its size
        scale = 1 / fitted[donors]
        fitted = terms @ nnls(terms[donors] * scale[:, None], variances * scale)[0]
    return np.sqrt(fitted)
