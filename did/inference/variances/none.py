"""No standard errors, for fits whose errors would take long."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class NoErrors(Clustered):
    name = "none"
    meaning = "skips the errors"
    needs = Offer.PLACEBOS
    is_clustered = False
    on_partitions = False
