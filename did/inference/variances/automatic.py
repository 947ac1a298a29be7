"""Choose between the placebos and the bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class Automatic(Clustered):
    name = "auto"
    meaning = "placebos for fewer than ten treated units, and otherwise the bootstrap"
    needs = Offer.PLACEBOS | Offer.RESAMPLING
    is_clustered = False
    on_partitions = False
