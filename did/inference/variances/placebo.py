"""The placebo variance: Algorithm 4 of Arkhangelsky et al. (2021).

Controls are given the treated units' dates, and the fit is repeated without the treated:

    V = Σ_b (θ_b − θ̄)(θ_b − θ̄)′ / B

One treated unit's date goes to each control in turn, if there are no more controls than draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from did.errors import DidError
from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Uncertainty
from did.inference.influence import Summed
from did.inference.variances.base import Variance
from did.inference.variances.replicates import Sided, Sides, replicates_in_words
from did.numerics import Array
from did.numerics.matrices import ratio
from did.progress import track


@dataclass(frozen=True, kw_only=True)
class Pretences:
    """How a method is repeated on its controls alone.

    refit : from the positions of the controls that play the treated units to the parameters.
    att, att_position : the fit's overall effect, and which parameter it is.
    """

    refit: Callable[[Array], Array]
    att: float
    att_position: int
    default_draws: int


class Pretended(Sided, Protocol):
    """Evidence of ``Offer.PLACEBOS``."""

    def pretences(self) -> Pretences: ...


@dataclass(frozen=True, kw_only=True)
class Placebo(Variance):
    name = "placebo"
    meaning = "gives the treatment dates to controls, which assumes equally noisy units"
    cites = ("arkhangelsky2021",)
    needs = Offer.PLACEBOS
    is_clustered = False

    def measure(self, evidence: Pretended) -> Uncertainty:
        sides = evidence.sides
        sides.require_units(self.name)
        _require_spare_controls(sides)
        pretences = evidence.pretences()
        casts = self._casts(sides, self.draws or pretences.default_draws)
        replicates = np.array([pretences.refit(cast) for cast in casts])
        count, df = len(replicates), sides.controls - 1
        facts = {
            "Placebo test": _rank(pretences.att, replicates[:, pretences.att_position]),
            "Standard errors": replicates_in_words(self.name, sides.column, count, df),
        }
        return Uncertainty(Sampling(Summed(_root(replicates)), sides.n_clusters, df, df), facts)

    def _casts(self, sides: Sides, draws: int) -> Iterator[Array]:
        """Yield the controls that play the treated units."""
        if sides.treated == 1 and sides.controls <= draws:
            for control in track(range(sides.controls), "Placebos"):
                yield np.array([control])
            return
        rng = np.random.default_rng(self.seed)
        for _ in track(range(draws), "Placebos"):
            yield rng.choice(sides.controls, sides.treated, replace=False)


def _root(replicates: Array) -> Array:
    """A parameter's variance is over the placebos that have it, as those with gaps may not."""
    known = np.isfinite(replicates)
    values, counts = np.where(known, replicates, 0), known.sum(axis=0)
    return ratio((values - ratio(values.sum(axis=0), counts)) * known, np.sqrt(counts))


def _require_spare_controls(sides: Sides) -> None:
    if not sides.has_spare_controls:
        raise DidError(
            f"Placebo errors need {sides.treated + sides.fewest_controls} controls for "
            f"{sides.treated} treated, and there are {sides.controls}. Choose another vcov; "
            "'none' gives the estimates alone."
        )


def _rank(att: float, placebos: Array) -> str:
    placebos = placebos[np.isfinite(placebos)]
    larger = int(np.sum(np.abs(placebos) >= abs(att)))
    p_value = (larger + 1) / (len(placebos) + 1)
    return f"{larger} of {len(placebos):,} placebo ATTs are as far from 0: p = {p_value:.3f}"
