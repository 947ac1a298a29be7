"""The classical covariance of a regression: V = s² (X′WX)⁻¹."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class Homoskedastic(Clustered):
    name = "iid"
    meaning = "independent errors of equal variance"
    needs = Offer.RESIDUALS
    is_clustered = False
