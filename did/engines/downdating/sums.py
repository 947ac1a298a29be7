"""The sums by cluster of one or more regressions on the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from did.engines.downdating.products import Products
from did.engines.downdating.readouts import Readout
from did.engines.downdating.samples import Totals, runs
from did.engines.downdating.solving import RunFit, WholeFit
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.matrices import assemble

_RUNS_KEPT = 4  # more than these are solved again when needed, to save memory


@dataclass(frozen=True)
class Equation:
    """``design`` is features × regressors. ``readouts`` go by CELLS, OVERALL or a table's name."""

    design: Matrix
    readouts: dict[str, Readout]


@dataclass(frozen=True)
class DowndatedSums(ClusterSums):
    """Where several ``equations`` read out the same block, their numbers follow each other.

    A method refuses a sample that has no effect to estimate, and such a sample has no numbers
    here either. It needs the overall effect if there is one, or else one of the cells that
    ``is_effect`` marks. If ``comparison`` marks slots, it also needs a row in one of them.

    ``watched`` marks slots × some sets of them. A deletion is doubtful if it leaves one of the sets
    with just ``critical_count`` rows, since the method would then fit something else.
    """

    products: Products
    equations: tuple[Equation, ...]
    is_effect: Array | None = None
    comparison: Array | None = None
    watched: Matrix | None = None
    critical_count: int = 0

    def deletions(self) -> Deletions:
        n_samples = self.products.places.n_clusters + 1
        values = {name: np.empty((n_samples, size)) for name, size in self._sizes().items()}
        masses, doubtful = np.empty(values[CELLS].shape), np.zeros(n_samples, dtype=bool)
        for fits in self._fits():
            samples = fits[0].run.samples
            for name, numbers in values.items():
                for readout, fit, columns in self._readouts(name, fits):
                    found = readout.read(fit)
                    numbers[samples, columns] = found.values
                    doubtful[samples] |= found.doubtful
                    if name == CELLS:
                        masses[samples, columns] = found.masses
            if self.watched is not None:
                counts = fits[0].slot_counts @ self.watched
                doubtful[samples] |= np.any(counts == self.critical_count, axis=1)
        is_refused = self._is_refused(values)
        masses[is_refused] = 0
        for numbers in values.values():
            numbers[is_refused] = np.nan
        tables = {name: numbers[:-1] for name, numbers in values.items()}
        cells, overall = tables.pop(CELLS), tables.pop(OVERALL, None)
        if overall is not None:
            overall = overall[:, 0]
        return Deletions(cells, masses[:-1], overall, tables, (doubtful | is_refused)[:-1])

    def _sizes(self) -> dict[str, int]:
        sizes = {CELLS: 0}
        for equation in self.equations:
            for name, readout in equation.readouts.items():
                sizes[name] = sizes.get(name, 0) + len(readout)
        return sizes

    def _is_refused(self, values: dict[str, Array]) -> Array:
        effects = values.get(OVERALL, values[CELLS])
        if OVERALL not in values and self.is_effect is not None:
            effects = effects[:, self.is_effect]
        is_refused = np.asarray(np.isnan(effects).all(axis=1))
        is_refused &= ~is_refused[-1]  # the whole sample was fitted, whatever came of it
        if self.comparison is not None:
            places = self.products.places
            compares = np.any(self.comparison[places.slot] & (places.counts > 0), axis=1)
            clusters = np.unique(places.cluster[compares])
            if len(clusters) == 1:
                is_refused[clusters] = True
        return is_refused

    def exposure(self) -> Matrix:
        places = self.products.places
        n_strands, width = places.slot.shape
        rows = np.arange(n_strands)[:, None] * places.n_periods + places.period[places.slot]
        entries = [
            (rows[run.strands, None, :], run.features[:, :, None], run.cross[:, :, :width])
            for run in runs(self.products, rank=0)
        ]
        exposure = assemble(entries, (n_strands * places.n_periods, self.products.n_features))
        exposure.eliminate_zeros()
        return exposure

    def loadings(self, block: str, weights: Array) -> Array:
        loadings = np.zeros((len(weights), self.products.n_features, weights.shape[2]))
        for fits in self._fits():
            samples = fits[0].run.samples
            for readout, fit, columns in self._readouts(block, fits):
                if weights[samples, columns].any():
                    loadings[samples] += readout.loadings(fit, weights[samples, columns])
        return loadings

    def _readouts(self, block: str, fits: list[RunFit]) -> Iterator[tuple[Readout, RunFit, slice]]:
        """Yield a block's readouts, each with its regression and its place among the numbers."""
        start = 0
        for equation, fit in zip(self.equations, fits, strict=True):
            if readout := equation.readouts.get(block):
                yield readout, fit, slice(start, start + len(readout))
                start += len(readout)

    @cached_property
    def _wholes(self) -> list[WholeFit]:
        totals, is_fitted = Totals.of(self.products), self.products.is_fitted
        return [WholeFit.of(totals, each.design, is_fitted) for each in self.equations]

    def _fits(self) -> Iterable[list[RunFit]]:
        """List each run's regressions."""
        return self._kept_fits or self._fresh_fits()

    def _fresh_fits(self) -> Iterator[list[RunFit]]:
        for run in runs(self.products, max(whole.rank for whole in self._wholes)):
            yield [RunFit(whole, run) for whole in self._wholes]

    @cached_property
    def _kept_fits(self) -> list[list[RunFit]]:
        fits = list(islice(self._fresh_fits(), _RUNS_KEPT + 1))
        return fits if len(fits) <= _RUNS_KEPT else []
