"""The fits under a null hypothesis that conformal inference ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from did.engines.synthetic.parameters import Parameters
from did.engines.synthetic.study import Comparison, Imputer, Study, Task
from did.errors import DidError
from did.inference.variances.conformal import Hypothesis
from did.numerics import Array


def hypothesis_of(
    study: Study,
    fit: Comparison,
    imputer: Callable[[Array], Imputer],
    start: int,
    tested: Sequence[int],
) -> Hypothesis:
    """Fit the one cohort on the periods before ``start`` and on the ``tested`` ones together."""
    outcome = fit.outcome[:, [*range(start), *tested]]
    impute, n_periods = imputer(outcome[study.is_control]), outcome.shape[1]
    treated = outcome[~study.is_control].mean(axis=0)

    def residuals(effect: float) -> Array:
        untreated = treated - effect * (np.arange(n_periods) >= start)
        return np.asarray(untreated - impute(untreated[None], Task(0, n_periods, n_periods)).path)

    noise = np.diff(outcome[study.is_control] - treated).std()
    return Hypothesis(0.0, len(tested), residuals, max(np.sqrt(np.mean(fit.gaps**2)), noise))


def hypotheses_of(
    study: Study, fit: Comparison, parameters: Parameters, imputer: Callable[[Array], Imputer]
) -> list[Hypothesis]:
    if len(study.dates) > 1:
        raise DidError(
            f"vcov='conformal' needs one date of adoption, and there are {len(study.dates)}. Fit "
            "each cohort with the never treated, or use vcov='placebo'."
        )
    blocks, effects = parameters.blocks, fit.tasks[0]
    only = np.eye(blocks.size)
    as_mean = only[blocks.positions("cells")[: len(effects.periods)]].mean(axis=0)
    overall = hypothesis_of(study, fit, imputer, effects.start, effects.periods)
    found = [
        replace(overall, estimate=parameters.att, weights=(only[blocks.start("att")], as_mean))
    ]
    cells = [(task.start, period) for task in fit.tasks for period in task.periods]
    for (start, period), gap, at in zip(cells, fit.gaps, blocks.positions("cells"), strict=True):
        cell = hypothesis_of(study, fit, imputer, start, [period])
        found.append(replace(cell, estimate=gap, weights=(only[at],)))
    return found
