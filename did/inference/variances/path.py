"""Clustered errors that centre each switcher among those with its whole path of treatment.

Switchers that agree only in their first change may get other doses later, and so have other
expected outcomes. Centring them together counts that difference as noise, which is conservative.
This variance is did_multiplegt_dyn's ``less_conservative_se``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Scored, Uncertainty
from did.inference.influence import Influence
from did.inference.variances.base import Variance


class ScoredByPath(Scored, Protocol):
    """Evidence of ``Offer.PATH_SCORES``."""

    def influence_within_paths(self) -> Influence: ...


@dataclass(frozen=True, kw_only=True)
class WithinPaths(Variance):
    name = "path"
    meaning = "switchers are centred within their whole path, which is less conservative"
    needs = Offer.PATH_SCORES
    on_partitions = True

    def measure(self, evidence: ScoredByPath) -> Uncertainty:
        influence = evidence.influence_within_paths()
        return Uncertainty(Sampling(influence, evidence.n_clusters, evidence.df, evidence.test_df))
