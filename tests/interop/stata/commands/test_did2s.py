"""did2s."""

import numpy as np
from support import FORMULA

import did

DID2S = "did2s y, first_stage(i.year i.id) treat(d) cluster(id) second_stage"


def test_did2s_event_studies(balanced):
    expected = did.two_stage(FORMULA, balanced).tidy().set_index("event")["std_error"]
    shifted = "gen e = cond(g == 0, 100, year - g + 20)\n"
    fit = did.stata(f"{shifted}{DID2S}(ib100.e)", balanced)
    np.testing.assert_allclose(fit.bse, expected)
    fit = did.stata(f"{shifted}gen F2 = e == 18\ngen L1 = e == 21\n{DID2S}(F2 L1)", balanced)
    np.testing.assert_allclose(fit.bse, expected[[-2, 1]])
    assert [row[0] for row in fit.summary("stata")._sections[0].rows] == ["F2", "L1"]
