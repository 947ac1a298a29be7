"""did_imputation."""

import numpy as np
import pytest
from support import FORMULA

import did


def test_did_imputation_options(balanced):
    line = "replace g = . if g == 0\ndid_imputation y id year g, "
    shifted = did.stata(line + "shift(1) h(1 3)", balanced)
    expected = did.imputation(FORMULA, balanced, anticipation=1, placebos=0)
    np.testing.assert_allclose(shifted.params, expected.params[[0, 2]])
    controlled = did.stata(line + "timec(x1) fe(year id)", balanced)
    expected = did.imputation("y ~ d + C(year):x1 | id + year", balanced)
    assert controlled.att.std_error == pytest.approx(expected.att.std_error)
