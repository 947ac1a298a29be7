"""Conformal inference (Chernozhukov, Wüthrich and Zhu, 2021).

To test that the effect in some periods is h, it is taken off the treated outcome, and the method is
fitted to those periods and the ones before treatment together. With u its residuals, p is the share
of the cyclic shifts of u whose Σ|u| over the tested periods is as large as the observed one. The
interval spans every h with p ≥ α.

That test also rejects a mean effect h around which the effects vary. So the interval for a mean
further spans the h that the statistic |Σu| accepts. This addition is ours.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from did.errors import Note, counted
from did.inference.evidence import Offer, Uncertainty
from did.inference.inversions import Inversions
from did.inference.variances.none import Counted, NoErrors
from did.numerics import Array
from did.progress import track

# How far from the estimate to look, in units of the search's scale. The last stands for infinity.
_REACH = np.concatenate([np.linspace(0, 2, 21), 2 * 1.25 ** np.arange(1, 12), [1e2, 1e3, 1e5]])
_HALVINGS = 24


@dataclass(frozen=True)
class Hypothesis:
    """That the effect is some h in each of ``n_tested`` periods.

    residuals : from h to the residuals, of which the tested periods' come last.
    scale : about the size of the effects and of the noise.
    weights : each way of writing the estimate as a combination of the parameters.
    """

    estimate: float
    n_tested: int
    residuals: Callable[[float], Array]
    scale: float
    weights: tuple[Array, ...] = ()

    def p_values(self, effect: float) -> tuple[float, float]:
        """Return those of Σ|u| and of |Σu|."""
        residuals = self.residuals(effect)
        shifts = np.arange(len(residuals))[:, None] + np.arange(self.n_tested)
        windows = residuals[-1 - shifts % len(residuals)]
        sums = np.array([np.abs(windows).sum(axis=1), np.abs(windows.sum(axis=1))])
        # A perfect fit is all ties.
        of_sizes, of_mean = np.mean(sums >= sums[:, :1] - 1e-9 * self.scale, axis=1)
        return of_sizes, of_mean

    def interval(self, alpha: float) -> tuple[float, float]:
        def accepts(steps: float) -> bool:
            return max(self.p_values(self.estimate + steps * self.scale)) >= alpha - 1e-12

        if self.scale == 0:
            return np.nan, np.nan
        grid = np.concatenate([-_REACH[:0:-1], _REACH])
        to_zero = -self.estimate / self.scale
        grid = np.insert(grid, np.searchsorted(grid, to_zero), to_zero)
        low, high = (self.estimate + self.scale * _edge(accepts, way) for way in (grid, grid[::-1]))
        return low, high


def _edge(accepts: Callable[[float], bool], inwards: Array) -> float:
    """Find the first accepted point. Those beyond it need not all be accepted."""
    first = next((at for at, point in enumerate(inwards) if accepts(point)), None)
    if not first:
        return np.nan if first is None else float(np.inf * inwards[0])
    outside, inside = inwards[first - 1 : first + 1]
    for _ in range(_HALVINGS):
        middle = (outside + inside) / 2
        outside, inside = (outside, middle) if accepts(middle) else (middle, inside)
    return float(inside)


class Testable(Counted, Protocol):
    """Evidence of ``Offer.NULL_RESIDUALS``."""

    @property
    def alpha(self) -> float: ...

    def hypotheses(self) -> list[Hypothesis]:
        """List one for the mean effect, and then one for each cell."""


@dataclass(frozen=True, kw_only=True)
class Conformal(NoErrors):
    name = "conformal"
    meaning = "ranks each gap among those before treatment; gives intervals, but no errors"
    cites = ("chernozhukov2021",)
    needs = Offer.NULL_RESIDUALS

    def measure(self, evidence: Testable) -> Uncertainty:  # type: ignore[override]
        sampling, alpha = super().measure(evidence).sampling, evidence.alpha
        hypotheses = evidence.hypotheses()
        found = [
            (each.estimate, each.p_values(0)[0], *each.interval(alpha))
            for each in track(hypotheses, "Conformal intervals")
        ]
        numbers = np.repeat(found, [len(each.weights) for each in hypotheses], axis=0)
        weights = np.column_stack([way for each in hypotheses for way in each.weights])
        inversions = Inversions(weights, numbers[:, 0], numbers[:, 1], numbers[:, 2:], alpha)
        return Uncertainty(
            replace(sampling, inversions=inversions),
            facts={"Standard errors": "none; p-values and intervals are conformal"},
            notes=(_MEANING, *_unbounded(hypotheses, inversions)),
        )


_MEANING = Note(
    "conformal",
    "Conformal intervals assume that the gaps before and after treatment are alike but for the "
    "effect. The overall p-value is for no effect in any period. Other averages have no interval.",
)


def _unbounded(hypotheses: list[Hypothesis], inversions: Inversions) -> list[Note]:
    if not np.isinf(inversions.ends).any():
        return []
    n_before = len(hypotheses[0].residuals(0)) - hypotheses[0].n_tested
    why = (
        "the weights can absorb an effect of any size. A larger alpha= may help, or with "
        "augment=True a larger penalty="
    )
    if 1 / (n_before + 1) >= inversions.alpha - 1e-12:
        why = (
            f"with {counted(n_before, 'period')} before treatment, no p-value is below "
            f"1/{n_before + 1}. Choose an alpha= above that"
        )
    return [Note("unbounded intervals", f"Some intervals have no end: {why}.")]
