"""Clustered errors that centre each switcher among those with its path of treatment."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.evidence import Offer
from did.inference.variances.clustered import Clustered


@dataclass(frozen=True, kw_only=True)
class WithinPaths(Clustered):
    name = "path"
    meaning = "switchers are centred within their whole path, which is less conservative"
    needs = Offer.PATH_SCORES
    on_partitions = True
