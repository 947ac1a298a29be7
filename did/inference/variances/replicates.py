"""What the variances that repeat a fit on other samples have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from did.errors import DidError, Note
from did.inference.estimates import Sampling
from did.inference.evidence import Uncertainty
from did.inference.influence import Summed
from did.numerics import Array

FEW_TREATED = 10


@dataclass(frozen=True, kw_only=True)
class Sides:
    """The numbers of treated and of control clusters, in a design that has never-treated controls.

    column, by_unit : the clusters' column, and whether each is one unit.
    fewest_controls : how many controls a fit needs.
    cautions : caveats for a variance that learns from how the treated differ among themselves.
    """

    treated: int
    controls: int
    n_clusters: int
    column: str
    by_unit: bool
    fewest_controls: int
    cautions: tuple[Note, ...] = ()

    @property
    def has_spare_controls(self) -> bool:
        """Whether enough controls are left when some of them play the treated."""
        return self.controls - self.treated >= self.fewest_controls

    @property
    def df(self) -> int:
        return min(self.treated, self.controls) - 1

    @property
    def caveats(self) -> tuple[Note, ...]:
        if min(self.treated, self.controls) >= FEW_TREATED:
            return self.cautions
        message = (
            f"Redrawing only {self.treated} treated and {self.controls} controls gives "
            "unreliable errors."
        )
        return (*self.cautions, Note("few clusters", message))

    def require_two_of_each(self, scheme: str) -> None:
        if min(self.treated, self.controls) < 2:
            raise DidError(
                f"The {scheme} needs two treated units or clusters and two controls; there are "
                f"{self.treated} and {self.controls}. Use vcov='placebo', without cluster=."
            )

    def require_units(self, vcov: str) -> None:
        if not self.by_unit:
            raise DidError(f"A fit cannot combine cluster= with vcov={vcov!r}; leave one out.")


class Sided(Protocol):
    @property
    def sides(self) -> Sides: ...


def replicates_in_words(scheme: str, column: str, count: int, df: float) -> str:
    return f"{scheme} by {column} ({count:,} replicates), with t({df:.0f}) intervals"


def jackknifed(scheme: str, replicates: Array, sides: Sides) -> Uncertainty:
    """Return (G − 1)/G · Σ (θ₍g₎ − θ̄)(θ₍g₎ − θ̄)′, from the G rows θ₍g₎ that each lack a cluster."""
    count, n_parameters = replicates.shape
    root = (replicates - replicates.mean(axis=0)) * np.sqrt((count - 1) / count)
    if count > n_parameters:  # the same covariance in fewer rows
        root = np.asarray(np.linalg.qr(root, mode="r"))
    return Uncertainty(
        Sampling(Summed(root), sides.n_clusters, sides.df, sides.df),
        facts={"Standard errors": replicates_in_words(scheme, sides.column, count, sides.df)},
        notes=sides.caveats,
    )


def refuse_draws(vcov: str, draws: int | None) -> None:
    if draws:
        raise DidError(f"vcov={vcov!r} draws nothing, so leave out bootstrap=.")
