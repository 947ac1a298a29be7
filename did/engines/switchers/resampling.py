"""DID_ℓ on redrawn clusters, as in did_multiplegt_dyn's bootstrap.

A draw may lack some dates of switching, so the parameters are the rows and ratios, not the cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from did.engines.base import REFITS, Fit
from did.engines.switchers.estimated import Estimated
from did.engines.switchers.histories import Histories
from did.errors import DidError
from did.inference.aggregation import pooled
from did.inference.estimates import Estimates
from did.inference.evidence import Uncertainty
from did.inference.variances.bootstrap import Redraws
from did.numerics import Array
from did.numerics.codes import renumber


@dataclass(frozen=True)
class Redrawn:
    """Evidence for the bootstrap. ``refit`` repeats the estimates on reweighted histories."""

    estimated: Estimated
    refit: Callable[[Histories], Estimated]

    @cached_property
    def _numbers(self) -> pd.Series:
        return self.estimated.numbers()

    def redraws(self) -> Redraws:
        panel, histories = self.estimated.panel, self.estimated.histories
        in_use = panel.rows_by_unit > 0
        codes = np.arange(len(in_use)) if histories.cluster is None else histories.cluster
        cluster, clusters = renumber(codes[in_use])

        def replicate(counts: Array) -> Array:
            times = np.ones(len(in_use))
            times[in_use] = counts[cluster]
            return self._refitted(replace(histories, weights=histories.weights * times[:, None]))

        return Redraws(
            refit=lambda draws: np.array([replicate(counts) for counts in draws]),
            n_weights=len(clusters),
            column=panel.clusters[0].name,
            n_clusters=len(clusters),
            default_draws=REFITS,
        )

    def _refitted(self, histories: Histories) -> Array:
        try:
            numbers = self.refit(histories).numbers().reindex(self._numbers.index)
        except DidError:
            return np.full(len(self._numbers), np.nan)
        return np.where(self._numbers.notna(), numbers, np.nan)

    def applied_to(self, fit: Fit, uncertainty: Uncertainty) -> Fit:
        """Give a fit's rows and ratios the covariance of the refitted ones."""
        assert fit.model is not None
        labels, sampling = self._numbers.index, uncertainty.sampling
        parameters = Estimates.of_parameters(self._numbers.to_numpy(), len(labels), sampling)
        extras = dict(fit.extras)
        if self.estimated.ratios:
            sides = [ratio.side for ratio in self.estimated.ratios]
            ratios = parameters.take(labels.get_indexer(sides))
            extras["cost_benefit"] = replace(extras["cost_benefit"], estimates=ratios)
        model, _ = pooled(fit.model, fit.sampling)
        return replace(
            fit,
            panel=fit.panel.noting(*uncertainty.notes),
            model=replace(model, n_parameters=len(labels)),
            sampling=sampling,
            facts=fit.facts | uncertainty.facts,
            overall=parameters.take(labels.get_indexer(["overall"])),
            extras=extras,
        )
