"""Clustered errors that count the first step's error by the exact delta method."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class DeltaMethod(Clustered):
    name = "delta"
    meaning = "clustered, with the exact delta method for the covariates' slopes"
    needs = Offer.FIRST_STEP
    on_partitions = True
