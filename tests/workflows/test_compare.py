"""Several methods side by side."""

import numpy as np
import pytest
from support import FORMULA, assert_same, data

import did


def test_the_methods_suit_the_design(balanced):
    assert list(did.compare(FORMULA, balanced).results) == [
        *["att_gt", "imputation", "two_stage", "sun_abraham", "stacked", "did_l", "twfe"]
    ]
    assert list(did.compare(FORMULA, data("multivalued")).results) == ["did_l", "did_m", "twfe"]
    without = did.compare(FORMULA, data("no_never"))
    assert "stacked" not in without.results and "stacked is left out" in str(without)


def test_leads_share_a_base_or_are_marked(balanced):
    comparison = did.compare(FORMULA, balanced, cluster="state")
    assert_same(
        comparison.results["att_gt"],
        did.att_gt(FORMULA, balanced, base="universal", cluster="state"),
    )
    frame = comparison.tidy()
    assert set(frame.method[~frame.comparable]) == {"imputation", "two_stage"}
    assert set(frame.event[frame.reference]) == {-1} and "†" in str(comparison)
    assert "did_l" in [
        text.get_text() for text in comparison.plot(window=(-2, 2)).get_legend().texts
    ]


@pytest.mark.parametrize("years", [[2, 4, 6, 8, 10, 12, 14, 16], [1, 2, 4, 5, 9, 10, 11, 15]])
def test_all_methods_are_on_one_axis(balanced, years):
    frame = balanced.assign(year=np.array(years)[balanced.year - 2001])
    effects = (
        did.compare(FORMULA, frame, ["att_gt", "did_l"], control="not_yet")
        .tidy()
        .query("event >= 0")
    )
    wide = effects.pivot(index="event", columns="method", values="estimate")
    np.testing.assert_allclose(wide.did_l, wide.att_gt)


def test_options_are_applied_noted_or_refused(balanced):
    methods = {
        "never": {"method": "att_gt"},
        "later": {"method": "att_gt", "control": "not_yet"},
        "twfe": {},
    }
    comparison = did.compare(FORMULA, balanced, methods, anticipation=1, by="x2")
    assert comparison.overall.estimate.nunique() == 6
    assert "anticipation= does not apply to twfe" in str(comparison)
    with pytest.raises(did.DidError, match="has an option 'contrl'"):
        did.compare(FORMULA, balanced, contrl="never")
    with pytest.raises(did.DidError, match="same for all methods"):
        did.compare(FORMULA, balanced, {"twfe": {"weights": "w"}})
    with pytest.raises(did.DidError, match="att_gt: att_gt needs"):
        did.compare(FORMULA, data("onoff"), ["att_gt"])


def test_a_regressions_variance_passes_by_the_methods_that_have_no_choice(balanced):
    comparison = did.compare(FORMULA, balanced, vcov="hc2")
    assert_same(comparison.results["twfe"], did.twfe(FORMULA, balanced, vcov="hc2"))
    assert_same(comparison.results["att_gt"], did.att_gt(FORMULA, balanced, base="universal"))
    assert "vcov= does not apply to att_gt, imputation, two_stage." in map(str, comparison.notes)
    assert "did_l" not in comparison.results and "did_l is left out" in str(comparison)
    with pytest.raises(did.DidError, match="did_l has no vcov='hc2'"):
        did.compare(FORMULA, balanced, ["twfe", "did_l"], vcov="hc2")
    with pytest.raises(did.DidError, match="None of att_gt, imputation has vcov='hc2'"):
        did.compare(FORMULA, balanced, ["att_gt", "imputation"], vcov="hc2")


def test_a_general_variance_is_never_replaced_by_a_default(balanced):
    with pytest.raises(did.DidError, match="changes_in_changes has no vcov='moderated'"):
        did.compare(FORMULA, balanced, ["changes_in_changes", "att_gt"], vcov="moderated")


def test_rows_on_very_few_clusters_are_marked_apart_from_other_bases():
    methods = {"att_gt": {"vcov": "moderated"}, "two_stage": {}}
    comparison = did.compare("l_homicide ~ post | sid + year", did.datasets.castle(), methods)
    page = str(comparison)
    lines = {line.split()[0]: line.split()[1:] for line in page.splitlines() if line.strip()}
    assert [cell[-2:].lstrip("0123456789") for cell in lines["-9"]] == ["†", "†‡"]
    assert "†" not in "".join(lines["0"]) and page.count("† Rests on") == 1
    assert "‡ For two_stage" in page and "Errors of att_gt: moderated" in page
    ax = comparison.plot()
    assert "rests on very few clusters" in [text.get_text() for text in ax.get_legend().texts]
    assert "Errors of att_gt: moderated" in ax.get_title(loc="left")
