"""The placebo variance of Arkhangelsky et al. (2021)."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class Placebo(Clustered):
    name = "placebo"
    meaning = "gives the treatment dates to controls, which assumes equally noisy units"
    needs = Offer.PLACEBOS
    is_clustered = False
    on_partitions = False
