"""The bias that imperfect weights leave in a weighted DID.

The unit weights miss the treated units' path before treatment by the gaps g. The time weights miss
control i's outcome in a later period t by r_it. With β_t from a ridge regression of r_it on the
controls' earlier outcomes, net of unit and period means,

    bias_t = g′β_t.

Each task's penalty minimises the error in predicting one control from the others. The idea is that
of the augmented synthetic control (Ben-Michael, Feller and Rothstein, 2021). This use is ours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.engines.synthetic.study import Comparison, Study, Task, without_two_way_means
from did.numerics import Array

PENALTIES = np.logspace(-3, 3, 25)  # times the regressors' mean squared singular value


@dataclass(frozen=True)
class Imbalance:
    """Estimates the bias of a fit and of its replicates, at the penalties that the fit chose."""

    penalties: dict[Task, float]
    words: str = "a ridge regression"

    @classmethod
    def tuned(cls, study: Study, fit: Comparison) -> Imbalance:
        return cls({task: _Ridge(study, fit, task).best_penalty() for task in fit.tasks})

    def bias(self, study: Study, fit: Comparison) -> Array:
        """Return each cell's bias, which is 0 for a cohort that a replicate lacks."""
        biases = []
        for task, penalty in self.penalties.items():
            if task in fit.synthetics:
                treated = fit.outcome[study.cohort == task.cohort, : task.end].mean(axis=0)
                gaps = (treated - fit.synthetics[task].path)[: task.start]
                biases.append(gaps @ _Ridge(study, fit, task).slopes(penalty))
            else:
                biases.append(np.zeros(len(task.periods)))
        return np.concatenate(biases)


class _Ridge:
    """The regression of one task, through the singular values of its regressors."""

    def __init__(self, study: Study, fit: Comparison, task: Task) -> None:
        controls = fit.outcome[study.is_control]
        before, after = controls[:, : task.start], controls[:, task.start : task.end]
        misses = after - before @ fit.synthetics[task].time_weights[:, None]
        self._misses = misses - misses.mean(axis=0)
        units, sizes, periods = np.linalg.svd(without_two_way_means(before), full_matrices=False)
        is_real = sizes > 1e-11 * np.linalg.norm(before)
        self._units, self._periods = units[:, is_real], periods[is_real].T
        self._sizes = sizes[is_real]

    def slopes(self, penalty: float) -> Array:
        """Return earlier periods × later periods."""
        shrunk = self._sizes / (self._sizes**2 + penalty)
        return np.asarray(self._periods * shrunk @ (self._units.T @ self._misses))

    def best_penalty(self) -> float:
        """Take the largest among ties, as there are when two controls are all."""
        penalties = PENALTIES[::-1] * (self._sizes @ self._sizes) / max(len(self._sizes), 1)
        errors = np.array([self._held_out_error(penalty) for penalty in penalties])
        return float(penalties[np.argmax(errors <= errors.min() * (1 + 1e-6))])

    def _held_out_error(self, penalty: float) -> float:
        kept = self._sizes**2 / (self._sizes**2 + penalty)
        residuals = self._misses - self._units * kept @ (self._units.T @ self._misses)
        leverage = self._units**2 @ kept + 1 / len(residuals)
        return float(np.sum((residuals / (1 - leverage)[:, None]) ** 2))
