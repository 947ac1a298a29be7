"""jwdid's variants of the extended two-way model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from did.data.panel import Panel
from did.engines.base import Fit
from did.engines.comparison import with_comparison_group
from did.engines.notes import failed_cells
from did.engines.regressions import plain
from did.engines.regressions.etwfe import Etwfe
from did.engines.thin_samples import few_changing, few_clusters
from did.errors import DidError
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Sampling
from did.inference.influence import Summed
from did.inference.regression import clustered_factor
from did.numerics import Array
from did.numerics.codes import crossed, dummy_codes, first_positions
from did.numerics.matrices import dense, indicator, ratio


@dataclass(frozen=True, kw_only=True)
class Likelihood(Etwfe):
    """Stata's likelihood commands have only the factor G/(G − 1)."""

    def small_sample_factor(self, panel: Panel, n_parameters: int) -> float:
        n_draws = panel.n_clusters if self.counts_clusters(panel) else panel.n_rows
        return n_draws / (n_draws - 1)


@dataclass(frozen=True, kw_only=True)
class NestedUnits(Etwfe):
    """Unit effects that equal the cohorts' take the cohorts' terms out of the count."""

    def small_sample_factor(self, panel: Panel, n_parameters: int) -> float:
        n_terms = np.count_nonzero(panel.cohort_sizes) * (1 + len(panel.covariates))
        return super().small_sample_factor(panel, n_parameters - int(n_terms) + 1)


@dataclass(frozen=True, kw_only=True)
class WrittenOut(Etwfe):
    """The linear model as one dense regression, which can absorb the units.

    ``is_unconditional`` errors also count the sampling of the cells' sizes and covariates.
    """

    absorbs_units: ClassVar[bool] = True
    is_unconditional: ClassVar[bool] = False

    def estimate(self, panel: Panel) -> Fit:
        panel, dates, stand_in = with_comparison_group(panel.complete(), anticipation=0)
        rows = _Rows.of(panel, dates, has_leads=self.control == "never")
        codes = panel.clusters[0].codes
        cluster = np.arange(panel.n_rows) if codes is None else crossed(panel.on_rows(codes))
        group = crossed(panel.on_rows(panel.index.unit)) if self.absorbs_units else rows.cohort
        effects = [plain.Absorbed(group), plain.Absorbed(rows.period)]
        model = plain.Model(
            outcome=panel.on_rows(panel.outcome),
            weights=rows.weights,
            effects=effects,
            clusters=[cluster],
            counts_nested=not self.absorbs_units,
        )
        solved = plain.solve(model, rows.regressors())
        values = solved.estimates(Sampling(Summed(np.zeros((0, 0))), None)).values
        n_cells, kept = rows.n_cells, solved.fit.kept
        influence = np.zeros((cluster.max() + 1, len(kept)))
        influence[:, kept] = solved.fit.influence(cluster)
        root = np.hstack([influence[:, :n_cells], np.zeros((len(influence), n_cells))])
        factor = clustered_factor(panel.n_rows, solved.n_parameters, len(root))
        if self.is_unconditional:
            root += rows.sampling_of_cells(np.nan_to_num(values), cluster)
        cells = rows.cells(values[:n_cells], panel, dates)
        return Fit(
            panel=panel.noting(
                *failed_cells(panel, cells), *few_changing(panel), *few_clusters(panel)
            ),
            model=CellModel(cells, 2 * n_cells, panel.span),
            sampling=Sampling(Summed(root * np.sqrt(factor)), len(root)),
            facts=self._facts(panel, stand_in),
        )


@dataclass(frozen=True, kw_only=True)
class Unconditional(WrittenOut):
    is_unconditional = True


@dataclass(frozen=True, kw_only=True)
class UnconditionalByCohort(Unconditional):
    absorbs_units = False


@dataclass(frozen=True)
class _Rows:
    """Each used row's codes, with ``cell`` -1 on those that have no effect of their own."""

    cohort: Array
    period: Array
    cell: Array
    weights: Array
    covariates: list[Array]

    @classmethod
    def of(cls, panel: Panel, dates: Array, has_leads: bool) -> _Rows:
        date, period = dates[panel.on_rows(panel.cohort_codes)], panel.on_rows(panel.index.period)
        base = np.append(-1, panel.periods)[np.searchsorted(panel.times, date)]
        has_effect = np.isfinite(date) & ((period != base) if has_leads else (period > base))
        cohort = np.unique(date, return_inverse=True)[1]
        covariates = [panel.on_rows(values) * 1.0 for values in panel.covariates.values()]
        cell = dummy_codes(has_effect, cohort, period)
        return cls(cohort, crossed(period), cell, panel.on_rows(panel.weights) * 1.0, covariates)

    @property
    def n_cells(self) -> int:
        return int(self.cell.max()) + 1

    @property
    def _sizes(self) -> Array:
        return np.asarray(indicator(self.cell, self.n_cells).T @ self.weights)

    def _within_cells(self, values: Array) -> Array:
        means = indicator(self.cell, self.n_cells, self.weights).T @ values / self._sizes
        return np.where(self.cell >= 0, values - means[self.cell], 0)

    def regressors(self) -> list[Array]:
        """The cells, their slopes, and the covariates' slopes by cohort and by period."""
        width = (self.n_cells + self.cohort.max() + self.period.max() + 2) * (
            1 + len(self.covariates)
        )
        if width * len(self.cell) > plain.MAX_VALUES:
            raise DidError(f"jwdid's {width:,} terms are too many for these rows; add group.")
        cells = [self.cell == code for code in range(self.n_cells)]
        others = [
            codes == k for codes in (self.cohort, self.period) for k in range(codes.max() + 1)
        ]
        slopes = [
            rows * within for within in map(self._within_cells, self.covariates) for rows in cells
        ]
        return [*cells, *slopes, *(rows * values for values in self.covariates for rows in others)]

    def sampling_of_cells(self, coefficients: Array, cluster: Array) -> Array:
        """Return clusters × (each cell's mean effect, and its size)."""
        size, sizes = self.n_cells, self._sizes
        spread = np.zeros(len(self.cell))
        for number, values in enumerate(self.covariates, start=1):
            spread += self._within_cells(values) * coefficients[number * size + self.cell]
        by_cluster = indicator(cluster, cluster.max() + 1).T
        on_means = dense(by_cluster @ indicator(self.cell, size, self.weights * spread))
        return np.hstack(
            [ratio(on_means, sizes), dense(by_cluster @ indicator(self.cell, size, self.weights))]
        )

    def cells(self, estimates: Array, panel: Panel, dates: Array) -> Cells:
        has_cell = np.flatnonzero(self.cell >= 0)
        first = has_cell[first_positions(self.cell[has_cell])]
        date, time = (
            dates[panel.on_rows(panel.cohort_codes)[first]],
            panel.times[self.period[first]],
        )
        return Cells.of(
            time - date,
            estimates,
            cohort=date,
            time=time,
            mass=self._sizes,
            mass_parameter=self.n_cells + np.arange(self.n_cells),
            n_treated=np.bincount(self.cell[has_cell]) * 1.0,
            reason=np.where(np.isnan(estimates), "it is collinear", "").astype(object),
        )
