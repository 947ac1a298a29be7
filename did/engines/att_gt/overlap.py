"""How many comparison units the propensity weights leave, in effect.

Weighted by their odds o, the comparison units count as (Σ w o)² / Σ w² o², as in Kish's formula.
Where overlap is weak, the units that would have the largest odds are seldom drawn, and that count
is too hopeful. But Σ w² o² over the comparison units estimates the same as Σ w² o over the treated,
who do populate that region, so the larger of the two is taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from did.errors import Note, counted
from did.numerics import Array, across
from did.numerics.logit import Outcomes
from did.numerics.matrices import ratio

# docs/att_gt.md has the simulation behind these.
WEAK_COUNT = 30
WEAK_SHARE = 0.25
ALWAYS_WEAK_SHARE = 0.02
WEAK_OVERLAP = "weak overlap"


@dataclass(frozen=True)
class Overlap:
    """The effective number of comparison units with the propensity weights, and without them."""

    weighted: float
    unweighted: float

    @classmethod
    def of(
        cls, samples: Sequence[Outcomes], odds: Sequence[Array], squares: Sequence[Array | None]
    ) -> Overlap:
        """``squares`` are given for weights that add up those of several rows."""
        sums = np.zeros(5)
        for (is_treated, _, weights), ratios, given in zip(samples, odds, squares, strict=True):
            squared = weights**2 if given is None else given * (weights > 0)
            if is_treated:
                sums[:2] += weights.sum(), squared @ ratios
            else:
                sums[2:] += weights.sum(), squared.sum(), (squared * ratios) @ ratios
        treated, by_treated, controls, unweighted, by_controls = across.total(sums)
        count = ratio(treated**2, np.maximum(by_treated, by_controls), np.inf)
        return cls(float(count), float(controls**2 / unweighted))

    @property
    def is_weak(self) -> bool:
        share = self.weighted / self.unweighted
        return share < (WEAK_SHARE if self.weighted < WEAK_COUNT else ALWAYS_WEAK_SHARE)


def weak_overlap(by_cell: Sequence[Overlap]) -> list[Note]:
    weak = [overlap for overlap in by_cell if overlap.is_weak]
    if not weak:
        return []
    worst = min(weak, key=lambda overlap: overlap.weighted)
    message = (
        f"Overlap is weak in {counted(len(weak), 'cell')}: at worst, the propensity weights make "
        f"{worst.unweighted:,.0f} comparison units count as {worst.weighted:.2g}, so intervals can "
        "be much too narrow. Leave out the treated units that have no comparison units like them, "
        "or rely on the outcome model with estimator='reg'."
    )
    return [Note(WEAK_OVERLAP, message)]
