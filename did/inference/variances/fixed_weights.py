"""The jackknife of Arkhangelsky et al. (2021), at fixed weights."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class FixedWeightsJackknife(Clustered):
    name = "jackknife"
    meaning = "leaves out each cluster, keeping the fitted weights"
    needs = Offer.FIXED_WEIGHTS
    on_partitions = False
