"""IV-DID without each cluster: the two stages are downdated, and then divided."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from did.data.panel import Panel
from did.engines.downdating import DowndatedSums, WithinProducts, coefficients_of, equation_of
from did.engines.instruments import STAGES
from did.engines.linear import LinearModel
from did.engines.strands import Strands
from did.inference.sums import OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.matrices import ratio

_VANISHED = 1e-6  # of the whole first stage; below this a refit must judge what is left


@dataclass(frozen=True)
class IvSums(ClusterSums):
    """Each stage's overall number is its coefficient on the instrument.

    Given the treatment, the estimates are linear in the outcome through the reduced form alone.
    """

    reduced_form: DowndatedSums
    first_stage: DowndatedSums
    whole_first_stage: float

    @classmethod
    def of(cls, panel: Panel, whole_first_stage: float, strands: Strands) -> IvSums:
        treatment = panel.index.full(panel.treatment.astype(float))
        first_stage = _on_instrument(replace(panel, outcome=treatment), strands)
        return cls(_on_instrument(panel, strands), first_stage, whole_first_stage)

    @cached_property
    def _first_stages(self) -> Array:
        """One for each sample, and NaN where the instrument no longer moves the treatment."""
        slopes = np.append(_slopes(self.first_stage.deletions()), self.whole_first_stage)
        return np.where(np.abs(slopes) > _VANISHED * abs(self.whole_first_stage), slopes, np.nan)

    def deletions(self) -> Deletions:
        deletions, first_stage = self.reduced_form.deletions(), self._first_stages[:-1]
        is_lost = np.isnan(first_stage)
        reduced_form = np.where(is_lost, np.nan, _slopes(deletions))
        return replace(
            deletions,
            overall=reduced_form / first_stage,
            tables={STAGES: np.column_stack([reduced_form, first_stage])},
            doubtful=is_lost,
        )

    def exposure(self) -> Matrix:
        return self.reduced_form.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        if block == OVERALL:
            weights = ratio(weights, np.nan_to_num(self._first_stages)[:, None, None])
        return self.reduced_form.loadings(OVERALL, weights[:, :1])


def _slopes(deletions: Deletions) -> Array:
    assert deletions.overall is not None
    return deletions.overall


def _on_instrument(panel: Panel, strands: Strands) -> DowndatedSums:
    """Regress the panel's outcome on the effects, the covariates and the instrument."""
    columns = [*panel.covariates.values(), panel.columns["instrument"].astype(float)]
    model = LinearModel.of(panel, [], columns)
    within = model.within(model.all_slots)
    solution = within.solve(model.effects, model.no_regressors)
    slope = coefficients_of(solution, np.array([len(columns) - 1]))
    products = WithinProducts.of(model.pieces, within, strands)
    return DowndatedSums(products, (equation_of(solution, {OVERALL: slope}),))
