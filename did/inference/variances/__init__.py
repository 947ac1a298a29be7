"""The values of ``vcov``. A variance is one module here, and one line in ``VARIANCES``."""

from __future__ import annotations

from functools import cache
from typing import Any

from did.errors import DidError, unknown
from did.inference.evidence import Offer
from did.inference.variances.automatic import Automatic
from did.inference.variances.base import Variance
from did.inference.variances.bootstrap import Resampling
from did.inference.variances.clustered import Clustered
from did.inference.variances.conformal import Conformal
from did.inference.variances.conley import Conley
from did.inference.variances.delta import DeltaMethod
from did.inference.variances.design_based import Neyman, Refined
from did.inference.variances.fixed_weights import FixedWeightsJackknife
from did.inference.variances.hc2 import BellMcCaffrey
from did.inference.variances.heteroskedastic import Heteroskedastic
from did.inference.variances.homoskedastic import Homoskedastic
from did.inference.variances.jackknife import Jackknife
from did.inference.variances.moderated import Moderated
from did.inference.variances.none import NoErrors
from did.inference.variances.path import WithinPaths
from did.inference.variances.placebo import Placebo
from did.inference.variances.refitted import RefittedJackknife

VARIANCES: tuple[type[Variance], ...] = (
    Clustered,
    Heteroskedastic,
    Homoskedastic,
    BellMcCaffrey,
    Conley,
    WithinPaths,
    DeltaMethod,
    Jackknife,
    Moderated,
    Automatic,
    Resampling,
    Placebo,
    FixedWeightsJackknife,
    RefittedJackknife,
    Conformal,
    Neyman,
    Refined,
    NoErrors,
)


def served_by(offers: Offer) -> dict[str, type[Variance]]:
    """Return, by name, the variances that this evidence is enough for."""
    return dict(_served(offers, VARIANCES))


@cache
def _served(offers: Offer, variances: Any) -> dict[str, type[Variance]]:
    return {variance.name: variance for variance in variances if variance.needs in offers}


def variance_named(name: Any, offers: Offer, method: str) -> type[Variance]:
    served = served_by(offers)
    if not any(name == variance.name for variance in VARIANCES if isinstance(name, str)):
        raise unknown("vcov", name, served)
    if name not in served:
        takes_rows = name in (Heteroskedastic.name, Homoskedastic.name)
        raise DidError(
            f"{method} has no vcov={name!r}. Choose from {', '.join(map(repr, served))}."
            + (" The regressions, such as method='twfe', have it." if takes_rows else "")
        )
    return served[name]
