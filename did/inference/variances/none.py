"""No standard errors, for fits whose errors would take long."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from did.inference.estimates import Sampling
from did.inference.evidence import Offer, Uncertainty
from did.inference.influence import Summed
from did.inference.variances.base import Variance
from did.inference.variances.replicates import Sided, refuse_draws


class Counted(Sided, Protocol):
    @property
    def n_parameters(self) -> int: ...


@dataclass(frozen=True, kw_only=True)
class NoErrors(Variance):
    name = "none"
    meaning = "skips the errors"
    needs = Offer.PLACEBOS
    is_clustered = False

    def check(self) -> None:
        refuse_draws(self.name, self.draws)

    def measure(self, evidence: Counted) -> Uncertainty:
        sides = evidence.sides
        sides.require_units(self.name)
        no_spread = Summed(np.zeros((0, evidence.n_parameters)))
        df = max(sides.controls - 1, 1)
        sampling = Sampling(no_spread, sides.n_clusters, df, df, resolution=np.inf)
        return Uncertainty(sampling, facts={"Standard errors": "none"})
