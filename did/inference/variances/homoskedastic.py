"""The classical covariance of a regression: V = s² (X′WX)⁻¹, with s² = Σ w e² / (n − k)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from did.errors import DidError
from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Scored, Uncertainty
from did.inference.influence import KnownCovariance
from did.inference.variances.base import Variance
from did.numerics import Array


class Regressed(Scored, Protocol):
    """Evidence of ``Offer.RESIDUALS``."""

    @property
    def n_rows(self) -> int: ...

    @property
    def factor(self) -> float:
        """The small-sample factor: n / (n − k), or 1 if the user wants none."""

    def bread(self) -> Array:
        """Return (X′WX)⁻¹ for the parameters."""

    def sum_of_squares(self) -> float:
        """Return Σ w e²."""


@dataclass(frozen=True, kw_only=True)
class Homoskedastic(Variance):
    name = "iid"
    meaning = "independent errors of equal variance"
    needs = Offer.RESIDUALS
    is_clustered = False
    on_partitions = True

    def check(self) -> None:
        self.refuse_clusters()
        if self.draws:
            raise DidError("The multiplier bootstrap is robust, so it cannot give vcov='iid'.")

    def measure(self, evidence: Regressed) -> Uncertainty:
        variance = evidence.factor * evidence.sum_of_squares() / evidence.n_rows
        influence = KnownCovariance(evidence.bread() * variance)
        sampling = Sampling(influence, evidence.n_clusters, evidence.df, evidence.test_df)
        return Uncertainty(sampling, facts={"Standard errors": "homoskedastic"})
