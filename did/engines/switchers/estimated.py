"""DID_ℓ's point estimates, which a fit reports and a refit repeats."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.switchers.cost_benefit import Ratio
from did.engines.switchers.event_study import EventStudy, Row
from did.engines.switchers.histories import Histories
from did.inference.aggregation import pooled
from did.inference.cells import CellModel, Cells
from did.inference.estimates import Estimates, Sampling
from did.numerics import Array


@dataclass(frozen=True)
class Estimated:
    """``cells`` are the study's first parameters."""

    panel: Panel
    histories: Histories
    study: EventStudy
    effects: list[Row]
    placebos: list[Row]
    cells: Cells
    ratios: list[Ratio]
    ratio_shares: Array  # in the average total effect

    @property
    def rows(self) -> list[Row]:
        return [*self.effects, *self.placebos]

    def model(self, sampling: Sampling) -> tuple[CellModel, Sampling]:
        """Return the fit's cells and their sampling error, given that of all parameters."""
        study, contrasts = self.study, self.study.contrasts
        n_parameters, span = len(contrasts.values), self.panel.span
        model = CellModel(self.cells, n_parameters, span, counts_periods=study.times)
        # With unit trends and weights that vary, a row's terms weigh the cohorts unequally.
        if study.trends and contrasts.paths.scale.shape[1] > 1:
            return pooled(model, sampling)
        return model, sampling

    def ratios_among(self, parameters: Estimates) -> Estimates:
        return parameters.take(np.array([ratio.parameter for ratio in self.ratios]))

    def numbers(self) -> pd.Series:
        """List the rows by event time, the overall effect, and the ratio of each direction."""
        numbers: dict[int | str, float] = {row.event: row.estimate for row in self.rows}
        if self.cells.reference.any():
            numbers[-1] = 0.0
        numbers = dict(sorted(numbers.items()))
        ratios = self.study.contrasts.values[[ratio.parameter for ratio in self.ratios]]
        numbers["overall"] = float(self.ratio_shares @ ratios) if self.ratios else np.nan
        numbers |= zip((ratio.side for ratio in self.ratios), ratios, strict=True)
        return pd.Series(numbers)
