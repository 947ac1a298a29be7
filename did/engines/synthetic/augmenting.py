"""The ridge-augmented synthetic control (Ben-Michael, Feller and Rothstein, 2021).

With X the controls' outcomes before treatment, less their mean in each period, and g the gaps that
the weights s leave there,

    ω = s + X (X′X + λI)⁻¹ g.

These weights still sum to one but may be negative. They fit better as the penalty λ falls.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from did.numerics import Array
from did.numerics.matrices import ratio

# augsynth's candidates, as shares of X's largest squared singular value.
_CANDIDATES = np.logspace(0, -8, 21)


def augmented(gaps: Array, weights: Array, penalties: Array) -> Array:
    """``gaps`` are the controls' outcomes less the treated's. Return penalties × controls."""
    units, sizes, periods = np.linalg.svd(gaps - gaps.mean(axis=0), full_matrices=False)
    sizes = sizes * (sizes > 1e-11 * np.linalg.norm(gaps))
    shrunk = ratio(sizes, sizes**2 + penalties[:, None])
    return np.asarray(weights - shrunk * (periods @ (weights @ gaps)) @ units.T)


def cross_validated(
    gaps_by_cohort: Sequence[Array], base_weights: Callable[[Array], Array]
) -> tuple[float, pd.DataFrame]:
    """Take the largest penalty whose error is within one standard error of the least.

    As in augsynth, each period before treatment but the last is predicted from the others.
    """
    largest = max(np.linalg.norm(gaps - gaps.mean(axis=0), 2) for gaps in gaps_by_cohort)
    penalties, squares = largest**2 * _CANDIDATES, []
    for gaps in gaps_by_cohort:
        for period in range(gaps.shape[1] - 1):
            others = np.delete(gaps, period, axis=1)
            weights = augmented(others, base_weights(others), penalties)
            squares.append((weights @ gaps[:, period]) ** 2)
    errors = np.mean(squares, axis=0)
    noise = np.std(squares, axis=0, ddof=int(len(squares) > 1)) / np.sqrt(len(squares))
    is_good = errors <= errors.min() + noise[errors.argmin()] + 1e-20 * largest**2
    table = {"penalty": penalties, "mean_squared_error": errors, "std_error": noise}
    return float(penalties[is_good.argmax()]), pd.DataFrame(table)
