"""The bootstrap that redraws whole clusters and refits."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class Resampling(Clustered):
    name = "bootstrap"
    meaning = "redraws whole clusters and refits"
    needs = Offer.RESAMPLING
    on_partitions = False
