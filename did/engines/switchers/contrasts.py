"""Parameters that are weighted sums of switchers' gaps to their controls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.engines.switchers.columns import Outcomes
from did.engines.switchers.comparison import Comparison, Roles, Span, compare
from did.errors import Note, counted, listing
from did.inference.estimates import Estimates, Sampling
from did.numerics import Array


@dataclass(frozen=True)
class Term:
    """Each ``chosen`` class of a comparison adds ``coefficient`` × its gap to its ``parameter``.

    Switchers are expected to change alike if they agree in their first ``cohort_length`` doses.
    Otherwise they differ by their ``expected`` effects, if the method has a model of those.
    """

    comparison: Comparison
    chosen: Array
    parameter: Array
    coefficient: Array
    cohort_length: int
    expected: Array | None = None

    @property
    def classes(self) -> Array:
        return np.asarray(self.comparison.classes[self.chosen])

    @property
    def covariate_gaps(self) -> Array:
        return self.comparison.covariate_gaps[:, self.chosen]


class Contrasts:
    """Parameters are opened with ``new`` and filled with ``add``. Their ``terms`` are kept, since
    the scores follow from them.
    """

    def __init__(self, outcomes: Outcomes, never_only: bool) -> None:
        self.outcomes, self.paths = outcomes, outcomes.paths
        self.roles = Roles(outcomes.paths, never_only)
        self.values = np.zeros(0)
        self.terms: dict[Span, list[Term]] = {}
        self._comparisons: dict[Span, Comparison] = {}

    def compare(self, span: Span) -> Comparison:
        if span not in self._comparisons:
            self._comparisons[span] = compare(self.roles, self.outcomes, span)
        return self._comparisons[span]

    def matched(self, span: Span) -> Array:
        """Mark the classes of switchers that have a control."""
        marked = np.zeros(len(self.paths.count), dtype=bool)
        marked[self.compare(span).classes] = True
        return marked

    def new(self, size: int) -> Array:
        """Open some parameters and return their numbers."""
        numbers = len(self.values) + np.arange(size)
        self.values = np.append(self.values, np.zeros(size))
        return numbers

    def add(self, term: Term) -> None:
        np.add.at(self.values, term.parameter, term.coefficient * term.comparison.gap[term.chosen])
        self.terms.setdefault(term.comparison.span, []).append(term)

    def estimates(self, sampling: Sampling) -> Estimates:
        return Estimates.of_parameters(self.values, len(self.values), sampling)

    def caveats(self) -> list[Note]:
        unadjusted = self._unadjusted()
        count = self.paths.count[unadjusted].sum()
        if not count:
            return []
        firsts = listing([f"{first:g}" for first in np.unique(self.paths.baseline[unadjusted])])
        message = (
            f"The adjustment is incomplete for {counted(count, 'switcher')} (first treatments "
            f"{firsts}): too few of their controls vary to fit every slope, which biases the "
            "estimates. Leave those units out, or adjust for less."
        )
        return [Note("unadjusted", message)]

    def _unadjusted(self) -> Array:
        """Mark the classes whose covariates moved in a way that no fitted slope accounts for."""
        marked, adjustment = np.zeros(len(self.paths.count), dtype=bool), self.outcomes.adjustment
        if adjustment is None:
            return marked
        rounding = self.outcomes.rounding * np.abs(self.paths.scale).max()
        for terms in self.terms.values():
            for term in terms:
                level = adjustment.level[term.classes]
                marked[term.classes] |= adjustment.cannot_adjust(
                    level, term.covariate_gaps, rounding
                )
        return marked
