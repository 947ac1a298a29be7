"""HonestDiD's two sensitivity analyses. Our ends need no grid, so those arguments do nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.errors import DidError
from did.interop.r.arguments import chosen, refusing
from did.interop.shared.honestdid import sensitivity

_GRID = ("gridPoints", "grid_lb", "grid_ub", "parallel", "seed")


def _analysis(
    kind: str,
    betahat: Any,
    sigma: Any,
    counts: tuple[int, int],
    bounds: Any,
    l_vec: Any,
    alpha: float,
    *shapes: Any,
) -> Any:
    if any(shapes):
        raise DidError("monotonicityDirection and biasDirection are not supported.")
    estimates = np.ravel(betahat)
    if sum(counts) != len(estimates):
        raise DidError(
            f"numPrePeriods and numPostPeriods must add up to betahat's {len(estimates)}."
        )
    return sensitivity(estimates, np.asarray(sigma), counts[0], kind, bounds, l_vec, alpha)


@refusing(*_GRID)
def createSensitivityResults(
    betahat: Any,
    sigma: Any,
    numPrePeriods: int,
    numPostPeriods: int,
    method: str | None = None,
    Mvec: Any = None,
    l_vec: Any = None,
    monotonicityDirection: Any = None,
    biasDirection: Any = None,
    alpha: float = 0.05,
) -> Any:
    """HonestDiD::createSensitivityResults, as ``sensitivity("smooth")``.

    >>> round(createSensitivityResults([0.1, 1], np.eye(2) / 100, 1, 1, Mvec=[0]).breakdown, 2)
    0.87
    """
    kind = chosen("method", method or "FLCI", {"FLCI": "smooth"})
    counts = numPrePeriods, numPostPeriods
    return _analysis(
        kind, betahat, sigma, counts, Mvec, l_vec, alpha, monotonicityDirection, biasDirection
    )


@refusing(*_GRID)
def createSensitivityResults_relativeMagnitudes(
    betahat: Any,
    sigma: Any,
    numPrePeriods: int,
    numPostPeriods: int,
    bound: str = "deviation from parallel trends",
    method: str | None = "C-LF",
    Mbarvec: Any = None,
    l_vec: Any = None,
    monotonicityDirection: Any = None,
    biasDirection: Any = None,
    alpha: float = 0.05,
) -> Any:
    """HonestDiD::createSensitivityResults_relativeMagnitudes, as ``sensitivity("relative")``.

    >>> len(createSensitivityResults_relativeMagnitudes([0.1, 1], np.eye(2) / 100, 1, 1).tidy())
    10
    """
    chosen("bound", bound, {"deviation from parallel trends": ""})
    kind = chosen("method", method or "C-LF", {"C-LF": "relative"})
    bounds = np.linspace(0, 2, 10) if Mbarvec is None else Mbarvec
    counts = numPrePeriods, numPostPeriods
    return _analysis(
        kind, betahat, sigma, counts, bounds, l_vec, alpha, monotonicityDirection, biasDirection
    )
