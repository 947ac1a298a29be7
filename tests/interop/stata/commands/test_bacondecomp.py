"""bacondecomp."""

import pandas as pd
from support import FORMULA

import did


def test_bacondecomp(balanced):
    found = did.stata("xtset id year\nbacondecomp y d if id > 1009, ddetail", balanced)
    pd.testing.assert_frame_equal(
        found.tidy(), did.bacon(FORMULA, balanced.query("id > 1009")).tidy()
    )
    assert "that if or in excludes" in str(found)
