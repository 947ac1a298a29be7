"""Summaries in the style of the original commands."""

import numpy as np
import pytest
from support import FORMULA

import did


@pytest.mark.parametrize(
    ("method", "options", "style", "expected"),
    [
        ("att_gt", {}, "stata", ["t_2001_2002", "Control: Never Treated"]),
        ("att_gt", {"bootstrap": 99}, "r", ["ATT(g,t)", "[95% Simult.", "P-value for pre-test"]),
        ("imputation", {}, "stata", ["tau ", "tau0", "pre1", "xt"]),
        ("imputation", {}, "r", ["treat", "conf.low"]),
        ("two_stage", {}, "r", ["did_event::0", "Pr(>|t|)"]),
        ("twfe", {}, "stata", ["P>|t|", "xt"]),
        ("sun_abraham", {}, "r", ["year::-2", "ATT"]),
        ("did_l", {"effects": 2}, "stata", ["Effect_2", "Av_tot_eff", "Placebo_1", "LB CI"]),
        ("did_l", {"effects": 2}, "r", ["Test of joint nullity of the placebos"]),
    ],
)
def test_styles_have_the_originals_labels(balanced, method, options, style, expected):
    result = did.fit("y ~ d + xt | id + year", balanced, method, **options)
    text = result.summary(style=style).as_text()
    assert [label for label in expected if label not in text] == []
    first = result.aggregate("cell").params.iloc[0] if method == "att_gt" else result.params[0]
    printed = [float(w) for w in text.split() if w.lstrip("-").replace(".", "", 1).isdigit()]
    assert np.abs(np.array(printed) - first).min() < 5e-5


def test_a_style_is_refused_where_there_is_no_original(balanced):
    with pytest.raises(did.DidError, match="no style='r' for stacked"):
        did.stacked(FORMULA, balanced).summary(style="r")
    with pytest.raises(did.DidError, match="Unknown style"):
        did.fit(FORMULA, balanced).aggregate().summary(style="sas")


def test_a_request_names_the_rows_in_either_style(balanced):
    fit = did.r.did2s(balanced, "y", "~ 0 | id + year", "~ i(g, d, ref = 0)", "d", "id")
    assert "g::2003:d" in str(fit.summary("r"))
    assert "2003.g " in str(fit.summary("stata"))
