"""The sandwich in which every row is its own cluster."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class Heteroskedastic(Clustered):
    name = "hetero"
    meaning = "robust, with rows taken as independent"
    needs = Offer.ROW_SCORES
    is_clustered = False
    on_partitions = False
