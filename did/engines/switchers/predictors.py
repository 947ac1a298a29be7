"""Regress switchers' effects on fixed covariates (did_multiplegt_dyn's predict_het).

S·(Y_{F−1+ℓ} − Y_{F−1}) is regressed on the covariates among switchers of one stratum, date and
direction, who share their controls. Placebo rows test that the covariates predict no trend.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from did.data.panel import Panel
from did.engines.switchers.event_study import Row
from did.engines.switchers.histories import Histories
from did.engines.switchers.paths import Paths
from did.errors import DidError
from did.inference.regression import robust_slopes, slope_columns, slopes_test
from did.numerics import Array
from did.numerics.codes import crossed


def predicted_effects(
    panel: Panel, histories: Histories, paths: Paths, rows: list[Row], alpha: float
) -> pd.DataFrame:
    x = np.column_stack([_fixed(panel, name) for name in panel.predictors])
    weights = np.broadcast_to(histories.weights, histories.outcome.shape)
    first_weight = weights[np.arange(len(weights)), (weights > 0).argmax(axis=1)]
    frames = []
    for row in sorted(rows, key=lambda row: row.event):
        units = np.flatnonzero(np.isin(paths.of_unit, row.classes) & np.isfinite(x).all(axis=1))
        classes, span = paths.of_unit[units], row.comparison.span
        period, sign = paths.switch[classes] - 1 + span.horizon, paths.sign[classes]
        change = (
            histories.outcome[units, period - span.end]
            - histories.outcome[units, period - span.start]
        )
        cohort = crossed(paths.stratum[classes], period, (sign > 0).astype(np.intp))
        clusters = None if histories.cluster is None else histories.cluster[units]
        slopes = robust_slopes(sign * change, x[units], first_weight[units], clusters, cohort)
        keys = {"event": row.event, "term": list(panel.predictors)}
        joint = {"joint_p_value": slopes_test(slopes, "").p_value, "n_treated": len(units)}
        frames.append(pd.DataFrame(keys | slope_columns(slopes, alpha) | joint))
    return pd.concat(frames, ignore_index=True)


def _fixed(panel: Panel, name: str) -> Array:
    values = panel.predictors[name]
    known = panel.used & np.isfinite(values)
    units = panel.index.changing_units(values, known)
    if units:
        raise DidError(f"The predictor {name} must be fixed for each unit, but changes in {units}.")
    return np.where(
        panel.index.count_by_unit(known) > 0, panel.index.per_unit(values, known)[0], np.nan
    )
