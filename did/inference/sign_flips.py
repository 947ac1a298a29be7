"""The pre-trend test of a moderated fit, which holds its size with few treated clusters.

With the null imposed, the leads are b = Σ u_g, where u_g is cluster g's part. The statistic
Q = b′(Σ u u′ + Φ/5)⁻¹ b is compared with its values when the clusters' signs are flipped at random.
That needs no estimate of the covariance to be right, and allows each cluster its own variance. Φ is
the working model's covariance. Without it, Q would hardly depend on the data once the leads are
nearly as many as the treated clusters.
"""

from __future__ import annotations

import numpy as np

from did.errors import counted
from did.inference.bootstrap import Bootstrap
from did.inference.estimates import Estimates
from did.inference.wald import JointTest, no_test
from did.numerics import Array
from did.numerics.matrices import ratio

FLIPS = 1999
TREATED_FOR_POWER = 10
MODEL_SHARE = 0.2
_SINGULAR = 1e-11
_TIE = 1e-5  # flips are summed in single precision


def sign_flip_test(estimates: Estimates, rows: Array, hypothesis: str, seed: int) -> JointTest:
    rows = rows[np.isfinite(estimates.std_errors[rows])]
    if not len(rows):
        return no_test(hypothesis, "there is nothing to test")
    influence = estimates.sampling.influence
    parts = _whitened(*influence.null_scores(estimates.gradient[:, rows]))
    statistic = float(np.sum(parts.sum(axis=0) ** 2))
    flips = Bootstrap(FLIPS, "rademacher", seed)
    flipped = np.sum(flips.perturb(parts, flips.generator()) ** 2, axis=1)
    p_value = (1 + np.count_nonzero(flipped >= statistic * (1 - _TIE))) / (1 + FLIPS)
    size, treated = parts.shape[1], influence.count_treated()
    caveat = None
    if treated < TREATED_FOR_POWER or treated <= size:
        caveat = (
            f"With {counted(treated, 'treated cluster')} and {counted(size, 'lead')}, it can "
            "hardly tell a trend from noise, so a large p-value is no reassurance."
        )
    return JointTest(
        hypothesis, statistic, size, p_value, law=f"sign-flip Q({size})", caveat=caveat
    )


def _whitened(parts: Array, modelled: Array) -> Array:
    """Rotate parts until Q is a sum of squares, in an order that clusters' labels do not affect."""
    covariance = parts.T @ parts + MODEL_SHARE * modelled
    scale = ratio(1.0, np.sqrt(np.diag(covariance)))
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    is_kept = eigenvalues > _SINGULAR * eigenvalues[-1]
    parts = parts * scale
    order = np.argsort(np.sum(parts**2, axis=1))
    return np.asarray(parts[order] @ vectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]))
