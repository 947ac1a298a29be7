"""The jackknife and the moderated interval, as ``did.att_gt`` gives them for the groups' means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from did.api import specify
from did.checks.few_groups.groups import Roster
from did.checks.few_groups.intervals import Interval
from did.data.load import load
from did.engines.att_gt.callaway_santanna import AttGt
from did.engines.leaving_out import Deleting
from did.inference.aggregation import aggregate
from did.inference.cells import CellModel
from did.inference.estimates import Estimates, Sampling
from did.inference.estimation import Estimation
from did.inference.intervals import inference_columns
from did.inference.variances.jackknife import Jackknife
from did.inference.variances.moderated import Moderated

_WITHOUT_ERROR = {
    Jackknife: "it needs 2 treated and 2 control groups or more",
    Moderated: "it needs 2 control groups or more that change differently",
}


def jackknife_intervals(
    roster: Roster, event: float | None, base_periods: int | str, alpha: float
) -> dict[str, Interval]:
    deleting, intervals = _fit(roster), {}
    for variance, lack in _WITHOUT_ERROR.items():
        effect = _effect(
            variance().conclude(deleting.fit.estimation, deleting), event, base_periods
        )
        columns = inference_columns(effect, np.array([0]), alpha)
        numbers = {name: float(values[0]) for name, values in columns.items()}
        if np.isnan(numbers["std_error"]):
            intervals[variance.name] = Interval(note=lack)
        else:
            intervals[variance.name] = Interval(
                conf_low=numbers["conf_low"],
                conf_high=numbers["conf_high"],
                p_value=numbers["p_value"],
                std_error=numbers["std_error"],
                df=float(effect.df[0]),
            )
    return intervals


def _fit(roster: Roster) -> Deleting:
    n_groups, n_periods = roster.paths.shape
    rows = pd.DataFrame(
        {
            "y": roster.paths.ravel(),
            "group": np.repeat(np.arange(n_groups), n_periods),
            "time": np.tile(roster.times, n_groups),
            "adoption": np.repeat(roster.adoption, n_periods),
            "weight": np.repeat(roster.weights, n_periods),
        }
    )
    reading = {"cohort": "adoption", "never": np.inf, "weights": "weight"}
    method = AttGt.from_options(reading | {"base": "universal"})
    panel = method.prepare(load(specify("y ~ 1 | group + time", reading), rows, {})[0])
    return Deleting(method, panel, method.estimate(panel))


def _effect(estimation: Estimation, event: float | None, base_periods: int | str) -> Estimates:
    """Return estimates of which the first is the mean effect, overall or at the event time."""
    model, sampling = estimation.model, estimation.sampling
    assert model is not None
    if base_periods != 1:
        model, sampling = _from_longer_base(model, sampling, base_periods)
    kind = "simple" if event is None else "event"
    return aggregate(model, sampling, kind, (event, event), None).estimates


def _from_longer_base(
    model: CellModel, sampling: Sampling, base_periods: int | str
) -> tuple[CellModel, Sampling]:
    """Subtract from each cohort's cells the mean of its last cells before treatment."""
    cells = model.cells
    matrix = sparse.eye_array(model.n_parameters, format="lil")
    estimate = cells.estimate.copy()
    for cohort in np.unique(cells.cohort):
        of_cohort = np.flatnonzero(cells.cohort == cohort)
        base = of_cohort[cells.event[of_cohort] < 0]
        if isinstance(base_periods, int):
            base = base[np.argsort(cells.time[base])][-base_periods:]
        measured = np.setdiff1d(of_cohort, base)
        matrix[np.ix_(base, measured)] = -1 / len(base)
        estimate[measured] -= cells.estimate[base].mean()
    model = replace(model, cells=replace(cells, estimate=estimate))
    return model, replace(sampling, influence=sampling.influence.mapped(matrix.tocsr()))
