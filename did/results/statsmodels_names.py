"""The names that statsmodels gives a model's numbers, on a result and on its aggregations."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import pandas as pd

from did.data.timeline import show
from did.inference.intervals import inference_columns
from did.results.checks import checked_alpha
from did.results.context import working


class StatsmodelsNames:
    """They cover the rows that are estimated: no reference row, and none that is NaN."""

    @property
    def _main(self) -> Any:
        """The ``Effects`` whose rows these are."""
        return self

    def _series(self, column: str) -> pd.Series:
        effects = self._main
        return pd.Series(effects._columns[column], effects._index, name=column)[effects._estimated]

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series("std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics."""
        return self._series("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values."""
        return self._series("p_value")

    @property
    def model(self) -> SimpleNamespace:
        """The outcome's and the rows' names, where statsmodels' ``summary_col`` looks for them."""
        index = self.params.index
        rows = index.to_frame(index=False).astype(object).itertuples(index=False)
        labels = [f"{key} " if key not in (None, "term") else "" for key in index.names]
        names = [", ".join(map(str.__add__, labels, map(show, row))) for row in rows]
        return SimpleNamespace(endog_names=self._main._context.outcome, exog_names=names)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return pointwise intervals, at the fit's level unless ``alpha`` gives another."""
        effects = self._main
        alpha = effects._context.alpha if alpha is None else checked_alpha(alpha)
        columns = inference_columns(effects._estimates, effects._rows.at, alpha)
        ends = {0: columns["conf_low"], 1: columns["conf_high"]}
        return pd.DataFrame(ends, effects._index)[effects._estimated]

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of ``params``; bootstrap errors keep the analytic correlations."""
        effects, index = self._main, self.params.index
        with working(effects._context.progress):
            covariance = effects._estimates.reported_covariance(
                effects._rows.at[effects._estimated]
            )
        return pd.DataFrame(covariance, index, index)
