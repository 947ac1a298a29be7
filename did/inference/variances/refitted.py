"""The jackknife that fits a factor model's weights or factors again, and corrects for bias.

    V = (G − 1)/G · Σ (θ̃₍g₎ − θ̄)(θ̃₍g₎ − θ̄)′,    θ̃ = θ − b,

where b is the method's estimate of its bias, if it has one. Intervals and tests are centred on θ̃.
What the whole sample tuned, such as the number of factors, is kept in every deletion. The degrees
of freedom are one less than the treated or the control clusters, whichever are fewer. The rule is
ours, and rests on simulations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from did.errors import Note
from did.inference.evidence import Offer, Uncertainty
from did.inference.variances.base import Variance
from did.inference.variances.replicates import Sided, jackknifed, refuse_draws
from did.numerics import Array
from did.progress import track

_RECENTRED = Note(
    "bias correction",
    "Intervals, bands and tests are centred on the estimate less its estimated bias. This "
    "correction is ours, not the method's authors'.",
)


@dataclass(frozen=True, kw_only=True)
class Omissions:
    """How a method is repeated without each of ``n_clusters`` clusters.

    refit : from a cluster to the parameters without it, less their estimated bias.
    bias, bias_source : that of the whole sample's parameters, if any, and where it comes from.
    att_position : which parameter is the overall effect.
    """

    refit: Callable[[int], Array]
    n_clusters: int
    bias: Array | None
    bias_source: str
    att_position: int


class Omitted(Sided, Protocol):
    """Evidence of ``Offer.TUNED_REFITS``."""

    def omissions(self) -> Omissions: ...


@dataclass(frozen=True, kw_only=True)
class RefittedJackknife(Variance):
    name = "refit"
    meaning = "ours: refits without each cluster, and allows for the bias of weights or a penalty"
    cites = ("mackinnon2023", "did")
    needs = Offer.TUNED_REFITS
    answers = frozenset({"narrow intervals"})

    def check(self) -> None:
        refuse_draws(self.name, self.draws)

    def measure(self, evidence: Omitted) -> Uncertainty:
        evidence.sides.require_two_of_each("jackknife")
        omissions = evidence.omissions()
        clusters = track(range(omissions.n_clusters), "Jackknife")
        replicates = np.array([omissions.refit(cluster) for cluster in clusters])
        uncertainty = jackknifed("our refitted jackknife", replicates, evidence.sides)
        if omissions.bias is None:
            return uncertainty
        size = (
            f"{omissions.bias[omissions.att_position]:.3g} in the ATT, from {omissions.bias_source}"
        )
        return Uncertainty(
            replace(uncertainty.sampling, bias=omissions.bias),
            facts=uncertainty.facts | {"Estimated bias": size},
            notes=(*uncertainty.notes, _RECENTRED),
        )
