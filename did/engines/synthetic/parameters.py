"""The parameters of a fit: its cells, its cohorts' sizes, the ATT and the covariates' slopes."""

from __future__ import annotations

import numpy as np

from did.engines.synthetic.study import Comparison, Study
from did.inference.cells import Cells
from did.numerics import Array
from did.numerics.blocks import Blocks


class Parameters:
    """Lays out a comparison, and its replicates, in named blocks. Replicates may be stacked."""

    def __init__(self, study: Study, fit: Comparison) -> None:
        self._study, self._fit = study, fit
        cells = [(task.cohort, period) for task in fit.tasks for period in task.periods]
        self._cohort, self._period = np.transpose(cells)
        self.blocks = Blocks(
            cells=len(cells), sizes=len(study.dates), att=1, slopes=len(fit.slopes)
        )
        self.att = float(self.mean_effect(fit.gaps, study.sizes))
        self.values = self.joined(
            cells=fit.gaps, sizes=study.sizes, att=self.att, slopes=fit.slopes
        )

    def cells(self) -> Cells:
        study = self._study
        date, time = study.dates[self._cohort], study.times[self._period]
        size = study.sizes[self._cohort]
        return Cells.of(
            time - date,
            self._fit.gaps,
            cohort=date,
            time=time,
            mass=size.astype(float),
            mass_parameter=self.blocks.start("sizes") + self._cohort,
            n_treated=size,
            n_control=study.is_control.sum(),
        )

    def mean_effect(self, gaps: Array, sizes: Array) -> Array:
        """Average the gaps over treated units and periods."""
        is_effect = self._period >= self._study.starts[self._cohort]
        mass = sizes[..., self._cohort] * is_effect
        return np.asarray(np.sum(mass * gaps, axis=-1) / mass.sum(axis=-1))

    def joined(
        self, *, cells: Array, sizes: Array | float, att: Array | float, slopes: Array | float
    ) -> Array:
        values = np.empty((*cells.shape[:-1], self.blocks.size))
        values[..., self.blocks["cells"]] = cells
        values[..., self.blocks["sizes"]] = sizes
        values[..., self.blocks.start("att")] = att
        values[..., self.blocks["slopes"]] = slopes
        return values

    def replicate(self, gaps: Array, sizes: Array, slopes: Array, in_proportion: bool) -> Array:
        """Return the parameters of another sample, scaled to the same number of treated units.

        If a cell's move counts ``in_proportion`` to its cohort's share in the replicate, averages
        of cells move as if recomputed, even when the replicate lacks a cohort. In a jackknife that
        would shrink every move of a small cohort.
        """
        fitted_sizes = self._study.sizes
        sizes = sizes * (fitted_sizes.sum() / sizes.sum(axis=-1, keepdims=True))
        presence = (sizes / fitted_sizes)[..., self._cohort]
        if not in_proportion:
            presence = presence > 0
        # Only the spread of replicates counts, so cells and sizes are given as their moves.
        return self.joined(
            cells=presence * (gaps - self._fit.gaps),
            sizes=sizes - fitted_sizes,
            att=self.mean_effect(gaps, sizes),
            slopes=slopes,
        )
