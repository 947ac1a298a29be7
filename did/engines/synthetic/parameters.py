"""The parameters of a fit: its cells, its cohorts' sizes, the ATT and the covariates' slopes."""

from __future__ import annotations

import numpy as np

from did.engines.synthetic.study import Comparison, Study
from did.inference.cells import Cells
from did.numerics import Array
from did.numerics.blocks import Blocks
from did.numerics.matrices import ratio


class Parameters:
    """Lays out a comparison, and its replicates, in named blocks. Replicates may be stacked.

    A cell weighs as its cohort's size or, where the study has gaps, as its own number of rows.
    """

    def __init__(self, study: Study, fit: Comparison) -> None:
        self._study, self._fit = study, fit
        cells = [(task.cohort, period) for task in fit.tasks for period in task.periods]
        self._cohort, self._period = np.transpose(cells)
        self._by_cell = study.has_gaps
        self._size_of_cell = np.arange(len(cells)) if self._by_cell else self._cohort
        self.sizes = self.sizes_in(study)
        self.blocks = Blocks(cells=len(cells), sizes=len(self.sizes), att=1, slopes=len(fit.slopes))
        self.att = float(self.mean_effect(fit.gaps, self.sizes))
        self.values = self.joined(cells=fit.gaps, sizes=self.sizes, att=self.att, slopes=fit.slopes)

    def sizes_in(self, study: Study) -> Array:
        if not self._by_cell:
            return study.sizes
        return np.concatenate([study.predictable(task).sum(axis=0) for task in self._fit.tasks])

    def lacks(self, sizes: Array) -> Array:
        """Mark the cells that have no row."""
        return np.asarray(sizes[self._size_of_cell] == 0)

    def cells(self) -> Cells:
        study, is_empty = self._study, self.lacks(self.sizes)
        date, time = study.dates[self._cohort], study.times[self._period]
        size = self.sizes[self._size_of_cell]
        return Cells.of(
            time - date,
            np.where(is_empty, np.nan, self._fit.gaps),
            cohort=date,
            time=time,
            mass=size.astype(float),
            mass_parameter=self.blocks.start("sizes") + self._size_of_cell,
            n_treated=size,
            n_control=np.isfinite(study.outcome[study.is_control]).sum(axis=0)[self._period],
            reason=np.where(is_empty, "the cohort has no row in that period", "").astype(object),
        )

    def mean_effect(self, gaps: Array, sizes: Array) -> Array:
        """Average the gaps over treated units and periods."""
        is_effect = self._period >= self._study.starts[self._cohort]
        mass = sizes[..., self._size_of_cell] * is_effect
        return ratio(np.sum(mass * gaps, axis=-1), mass.sum(axis=-1), np.nan)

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
        fitted_sizes = self.sizes
        sizes = sizes * (fitted_sizes.sum() / sizes.sum(axis=-1, keepdims=True))
        presence = ratio(sizes, fitted_sizes)[..., self._size_of_cell]
        if not in_proportion:
            presence = presence > 0
        # Only the spread of replicates counts, so cells and sizes are given as their moves.
        return self.joined(
            cells=presence * (gaps - self._fit.gaps),
            sizes=sizes - fitted_sizes,
            att=self.mean_effect(gaps, sizes),
            slopes=slopes,
        )
