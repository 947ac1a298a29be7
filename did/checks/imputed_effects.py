"""Each treated row's imputed effect."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from did.api import warn_of_losses
from did.data.panel import Panel
from did.engines.imputation import Imputation
from did.engines.reading import EventTime, Reading


@dataclass(frozen=True, kw_only=True)
class ImputedEffects(Reading):
    """Return each treated row's outcome, its imputed untreated outcome, and their difference.

    >>> import did
    >>> rows = did.imputed_effects("l_homicide ~ post | sid + year", did.datasets.castle())
    >>> list(rows.columns), round(float(rows["effect"].mean()), 4)
    (['unit', 'time', 'event', 'outcome', 'imputed', 'effect'], 0.0798)

    The index is the row's position in ``data``. Rows that cannot be imputed are listed with NaN.
    """

    name = "imputed_effects"

    anticipation: float = 0
    event_time: EventTime = None

    @property
    def is_linear_in_covariates(self) -> bool:
        return True

    def run(self, panel: Panel) -> pd.DataFrame:
        method = Imputation.from_options(vars(self))
        sample, rows = method.row_effects(method.prepare(panel))
        warn_of_losses(sample.notes)
        return rows
