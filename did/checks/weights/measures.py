"""What a coefficient's weights imply (de Chaisemartin and D'Haultfœuille 2020, Corollaries 1, 2).

A cell has a ``weight`` in the coefficient and a ``share`` π in the average effect; W = weight / π.
"""

from __future__ import annotations

import numpy as np

from did.inference.regression import robust_slopes, slope_columns
from did.numerics import Array

_FLAT = 1e-7  # a standard deviation of W below this is rounding error


def sigma_zero(estimate: float, weight: Array, share: Array) -> float:
    """Return the least standard deviation of the effects at which their average could be 0."""
    spread = np.sqrt(share @ (weight / share - 1) ** 2)
    if spread < _FLAT:
        return np.inf
    return float(abs(estimate) / spread / np.sqrt(len(share) / (len(share) - 1)))


def sigma_opposite_sign(estimate: float, weight: Array, share: Array) -> float:
    """Return the least one at which all effects could have the other sign; NaN if none does."""
    if weight.min() >= 0:
        return np.nan
    order = np.argsort(-weight / share)
    share, w = share[order], (weight / share)[order]
    before = np.cumsum(share)[:-1]
    first, second = (np.cumsum((share * w**power)[::-1])[::-1][1:] for power in (1, 2))
    k = np.argmax(w[1:] < -first / before)
    return float(abs(estimate) / np.sqrt(second[k] + first[k] ** 2 / before[k]))


def random_weights_test(
    predictor: Array, weight: Array, share: Array, unit: Array
) -> dict[str, float]:
    """Regress a predictor of the effects on W, weighting by π and clustering by unit."""
    names = ("estimate", "std_error", "statistic", "p_value")
    known = np.isfinite(predictor)
    x, w, share = predictor[known], (weight / share)[known], share[known]
    slopes = robust_slopes(x, w[:, None], share, unit[known])
    if isinstance(slopes, str) or w.std() < _FLAT:
        return dict.fromkeys([*names, "correlation"], np.nan)
    columns, moments = slope_columns(slopes, 0.05), np.cov(x, w, aweights=share)
    correlation = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])
    return {name: columns[name][0] for name in names} | {"correlation": correlation}
