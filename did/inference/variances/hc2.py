"""Clustered HC2, with the degrees of freedom of Bell and McCaffrey (2002)."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class BellMcCaffrey(Clustered):
    name = "hc2"
    meaning = "clustered HC2, with Bell and McCaffrey's degrees of freedom"
    needs = Offer.LEVERAGE
    suits_few_clusters = True
    on_partitions = False
