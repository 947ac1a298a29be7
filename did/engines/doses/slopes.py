"""Average slopes at one horizon, from an estimate of γ = E[ΔY | D = 0] (Theorem 15).

WATT = (E[ΔY | D > 0] − γ) / E[D | D > 0] and ATT = E[(ΔY − γ) / D | D > 0]. Stayers give γ as a
mean. Quasi-stayers give it as the intercept of a local-linear regression, whose bandwidth, bias
correction and standard error come from nprobust (Calonico, Cattaneo and Farrell, 2019).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from did.engines.doses.horizons import Horizon
from did.errors import optional
from did.numerics import Array

NEAREST = 21  # nprobust widens a bandwidth until it reaches this many units
FEWEST_DOSES = 10
KERNELS: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 1 - u**2,
    "triangular": lambda u: 1 - u,
    "uniform": np.ones_like,
}
_NPROBUST_COLUMNS = {"bandwidth": 1, "intercept": 4, "corrected": 5, "error": 7}
_ON_STAYERS = "use baseline='lowest' or control='stayers' if several units share the lowest dose"


class NotEstimable(Exception):
    """Why one horizon has no estimate."""


@dataclass(frozen=True)
class LocalQuadratic:
    """The regression on the units within the bandwidth, with its rows scaled by √kernel.

    ``basis`` is orthonormal, and ``loading`` gives the intercept from the coefficients on it.
    """

    basis: Array
    residuals: Array
    loading: Array

    @property
    def scores(self) -> Array:
        """Each unit's share of the intercept's error, which links the horizons."""
        return np.asarray(self.basis @ self.loading * self.residuals)


@dataclass(frozen=True)
class Slope:
    """``influence`` has one entry per unit of the horizon, and belongs to estimate − ``bias``.

    With quasi-stayers, ``local`` is their regression, with its intercept in units of the slope.
    """

    estimate: float
    influence: Array
    treated: Array
    controls: Array
    bias: float = 0.0
    details: dict[str, float] = field(default_factory=dict)
    local: LocalQuadratic | None = None

    @classmethod
    def missing(cls, horizon: Horizon) -> Slope:
        nobody = np.zeros(len(horizon.unit), dtype=bool)
        return cls(np.nan, np.zeros(len(nobody)), treated=nobody, controls=nobody)


class _LocalFit(NamedTuple):
    """A local-linear fit at dose 0. ``error`` belongs to the bias-``corrected`` intercept."""

    bandwidth: float
    intercept: float
    corrected: float
    error: float


def count_clusters(horizon: Horizon, marked: Array) -> int:
    if horizon.cluster is None:
        return int(marked.sum())
    return len(np.unique(horizon.cluster[marked]))


def against_stayers(horizon: Horizon, estimand: str) -> Slope:
    """Estimate the ATT or the WATT, with γ the stayers' mean change."""
    treated, stayers = horizon.dose > 0, horizon.dose == 0
    for marked, who in ((treated, "dosed units"), (stayers, "stayers")):
        if count_clusters(horizon, marked) < 2:
            where = "" if horizon.cluster is None else "clusters with "
            raise NotEstimable(f"there are fewer than two {where}{who}")
    on_stayers = horizon.weight * stayers / horizon.weight[stayers].sum()
    gap = horizon.change - on_stayers @ horizon.change
    exposure = np.where(treated, horizon.exposure, 1)
    share = horizon.weight * treated
    if estimand == "watt":
        share = share * exposure
    share = share / share.sum()
    on_gap = share / exposure
    estimate = float(on_gap @ gap)
    influence = (on_gap - on_stayers * on_gap.sum()) * gap - share * estimate
    return Slope(estimate, influence, treated, stayers)


def against_quasi_stayers(
    horizon: Horizon, kernel: str, bandwidth: float | None, included: Array
) -> Slope:
    """Estimate the WATT on the ``included`` units, as in equation 7.19.

    The two means converge faster than γ, so their error is left out.
    """
    dose, change = horizon.dose[included], horizon.change[included]
    cluster = None if horizon.cluster is None else horizon.cluster[included]
    if cluster is not None and len(np.unique(cluster)) == len(cluster):
        cluster = None
    if len(np.unique(horizon.dose)) == 1:
        raise NotEstimable("all units have the same dose, so none is left to compare with")
    if len(dose) <= NEAREST or len(np.unique(dose)) < FEWEST_DOSES:
        raise NotEstimable(
            f"a local-linear fit needs over {NEAREST} units and {FEWEST_DOSES} distinct doses; "
            + _ON_STAYERS
        )
    spread, reach = change.std(), dose.max()
    if not spread > 0:
        raise NotEstimable("the outcome changes by the same amount in every unit")
    # In standard units, with the mean change at 0, the WATT's numerator is −γ.
    x, y = dose / reach, (change - change.mean()) / spread
    asked = None if bandwidth is None else bandwidth / reach
    fit = _local_linear(x, y, cluster, kernel, asked)
    h = fit.bandwidth
    if asked is not None and h > asked * (1 + 1e-9):
        raise NotEstimable(f"bandwidth must be {h * reach:.4g} or more, to reach {NEAREST} units")
    weight = np.where(x <= h, KERNELS[kernel](x / h), 0)
    near, influence = np.zeros_like(included), np.zeros(len(included))
    near[included] = weight > 0
    if count_clusters(horizon, near) < 2:
        raise NotEstimable("the units within the bandwidth lie in one cluster")
    local, scores = _local_quadratic(x / h, y, weight, fit.corrected), np.zeros(len(x))
    scores[weight > 0] = local.scores
    size = np.linalg.norm(scores if cluster is None else np.bincount(cluster, scores))
    scale = spread / horizon.exposure[included].mean()
    influence[included] = -scale * scores * (fit.error / size if size else 0)
    bias = scale * (fit.corrected - fit.intercept)
    details = {"bandwidth": h * reach, "bias": bias}
    return Slope(
        estimate=-scale * fit.intercept,
        influence=influence,
        treated=included,
        controls=near,
        bias=bias,
        details=details,
        local=replace(local, loading=-scale * local.loading),
    )


def _local_quadratic(u: Array, y: Array, weight: Array, corrected: float) -> LocalQuadratic:
    """With one bandwidth for fit and bias, the corrected intercept is the local-quadratic one."""
    near = weight > 0
    root = np.sqrt(weight[near])
    powers, scaled = np.vander(u[near], 3, increasing=True) * root[:, None], y[near] * root
    projection = np.linalg.pinv(powers)
    coefficients = projection @ scaled
    if len(np.unique(u[near])) < 4 or not np.isclose(coefficients[0], corrected, 1e-4, 1e-6):
        raise NotEstimable(f"the doses within the bandwidth are too alike; {_ON_STAYERS}")
    basis = np.linalg.qr(powers)[0]
    return LocalQuadratic(basis, scaled - powers @ coefficients, loading=projection[0] @ basis)


def _local_linear(
    x: Array, y: Array, cluster: Array | None, kernel: str, bandwidth: float | None
) -> _LocalFit:
    lprobust = optional("nprobust", "Comparing with quasi-stayers (by GPL-2 code)").lprobust
    options: dict[str, Any] = {"bwselect": "mse-dpi"} if bandwidth is None else {"h": bandwidth}
    if cluster is not None:
        # Nearest-neighbour residuals would cancel the shock of a cluster that shares one dose.
        options |= {"cluster": cluster, "vce": "hc3"}
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = lprobust(y, x, eval=np.zeros(1), kernel=kernel[:3], bwcheck=NEAREST, **options)
        numbers = np.asarray(fit.Estimate)[0, list(_NPROBUST_COLUMNS.values())]
    except (ValueError, ArithmeticError, IndexError):
        numbers = np.full(4, np.nan)
    if not np.isfinite(numbers).all():
        raise NotEstimable(f"the local-linear fit fails; give bandwidth=, or {_ON_STAYERS}")
    return _LocalFit(**dict(zip(_NPROBUST_COLUMNS, numbers, strict=True)))
