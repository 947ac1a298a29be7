"""The small dense regression, against statsmodels."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

from did.numerics.least_squares import least_squares

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3)) * [1e-6, 1, 1e6]
Y = RNG.normal(size=60)
WEIGHTS = RNG.uniform(0.5, 2, size=60)


def test_coefficients_and_sandwiches():
    fit, model = least_squares(X, Y, WEIGHTS), sm.WLS(Y, X, WEIGHTS)
    clusters = np.arange(60) % 7
    clustered = model.fit("qr", "cluster", {"groups": clusters, "use_correction": False})
    assert_allclose(fit.coefficients, clustered.params)
    assert_allclose(np.linalg.norm(fit.influence(clusters), axis=0), clustered.bse)
    rescaled = fit.influence() / np.sqrt(1 - fit.leverages)[:, None]
    assert_allclose(np.linalg.norm(rescaled, axis=0), model.fit("qr", "HC2").bse)


def test_a_collinear_column_is_left_out():
    fit = least_squares(np.column_stack([X[:, :2], 3 * X[:, 1], X[:, 2]]), Y)
    assert list(fit.kept) == [True, True, False, True]
    assert_allclose(fit.coefficients, least_squares(X, Y).coefficients)
