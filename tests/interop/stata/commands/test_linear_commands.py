"""regress, areg, reghdfe and xtreg."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, data

import did


@pytest.fixture
def few():
    return data("unbalanced").query("id % 4 == 0").dropna(subset=["y", "xt"])


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("", {}),
        (", r", {"cov_type": "HC1"}),
        (", vce(cl id)", {"cov_type": "cluster"}),
        ("[aw=w], cl(id)", {"cov_type": "cluster"}),
        ("[pw=w]", {"cov_type": "HC1"}),
        (", vce(hc2)", {"cov_type": "HC2"}),
    ],
)
def test_regress_gives_every_coefficient(few, options, keywords):
    fit = did.stata(f"reg y i.id i.year d c.xt#c.xt {options}", few)
    if keywords.get("cov_type") == "cluster":
        keywords = keywords | {"cov_kwds": {"groups": few["id"]}}
    model = smf.wls(
        "y ~ C(id) + C(year) + d + I(xt**2)", few, weights=few["w"] if "w=" in options else 1
    )
    theirs = model.fit(use_t=True, **keywords)
    for name in "params", "bse", "pvalues":
        expected = np.roll(getattr(theirs, name), -1)
        np.testing.assert_allclose(getattr(fit, name), expected, rtol=1e-6, atol=1e-9)
    assert fit.att.estimate == fit.params["d"]


@pytest.mark.parametrize("vce", ["ols", "robust", "cluster id", "hc2 id, dfadjust"])
def test_areg_is_regress_on_dummies(few, vce):
    absorbed = did.stata(f"areg y d xt i.year, a(id) vce({vce})", few).tidy()[:2]
    pd.testing.assert_frame_equal(
        absorbed, did.stata(f"reg y d xt i.year i.id, vce({vce})", few).tidy()[:2]
    )


def test_xtreg_agrees_with_linearmodels_and_twfe(few):
    from linearmodels import PanelOLS

    panel = few.set_index(["id", "year"])
    theirs = PanelOLS.from_formula("y ~ 1 + d + EntityEffects", panel).fit()
    fit = did.stata("xtset id year\nxtreg y d, fe", few)
    np.testing.assert_allclose(
        [fit.params, fit.bse], [theirs.params[::-1], theirs.std_errors[::-1]]
    )
    fit, twfe = did.stata("xtreg y d i.year, fe r i(id)", few), did.twfe(FORMULA, few)
    assert fit.att.std_error == pytest.approx(twfe.att.std_error)


def test_regressions_ignore_order_labels_and_level(few):
    line = "reghdfe y d xt, a(id##c.year year) cl(id)"
    before, fit = few.copy(), did.stata(line, few)
    other = few.sample(frac=1, random_state=0).assign(y=lambda f: 3 * f["y"] + 1e8)
    moved = did.stata(line, other.assign(id="u" + other["id"].astype(str)))
    np.testing.assert_allclose(
        [moved.params[:2], moved.bse[:2]], [3 * fit.params[:2], 3 * fit.bse[:2]], rtol=1e-6
    )
    pd.testing.assert_frame_equal(few, before)
    assert "xt" in str(did.table([fit, did.twfe(FORMULA, few)]))
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert [label.get_text() for label in fit.plot().get_xticklabels()] == ["d", "xt"]


def test_att_is_not_guessed_in_a_two_by_two(balanced):
    fit = did.stata("gen ever = g > 0\ngen late = year > 2004\nreg y ever##late", balanced)
    with pytest.raises(did.DidError, match=r"choose from params: .*1\.ever#1\.late"):
        _ = fit.att


def test_losses_are_counted_and_collinear_terms_omitted(balanced):
    frame = balanced.assign(y=balanced["y"].mask(balanced.index < 7), twice=2 * balanced["d"])
    with pytest.warns(did.DidWarning, match="7 rows with no y.*1 row that are alone"):
        fit = did.stata("reghdfe y d twice x1, a(id year)", frame)
    assert list(fit.params.index) == ["d", "_cons"] and fit.nobs == len(frame) - 8
    assert "(omitted)" in str(fit.summary("stata"))
