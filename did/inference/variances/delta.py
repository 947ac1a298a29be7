"""Clustered errors that count the first step's error by the exact delta method.

An estimate δ(θ) that uses fitted slopes θ has the influence ψ_g + (∂δ/∂θ)′ φ_g, where φ_g is
cluster g's influence on θ. A method offers this where its authors' errors depart from it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Scored, Uncertainty
from did.inference.influence import Influence
from did.inference.variances.base import Variance


class ScoredWithFirstStep(Scored, Protocol):
    """Evidence of ``Offer.FIRST_STEP``."""

    def influence_with_first_step(self) -> Influence: ...


@dataclass(frozen=True, kw_only=True)
class DeltaMethod(Variance):
    name = "delta"
    meaning = "clustered, with the exact delta method for the covariates' slopes"
    needs = Offer.FIRST_STEP
    on_partitions = True

    def measure(self, evidence: ScoredWithFirstStep) -> Uncertainty:
        influence = evidence.influence_with_first_step()
        return Uncertainty(Sampling(influence, evidence.n_clusters, evidence.df, evidence.test_df))
