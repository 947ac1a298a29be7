"""What a newcomer tries first leads to the right number, or to the remedy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from support import FORMULA, data, note

import did
from did.engines import METHODS

CASTLE = "l_homicide ~ post | sid + year"


def two_by_two():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(500, 2)), columns=["id", "year"])
    return frame.assign(d=frame.id * frame.year, y=rng.normal(size=500) * (1 + frame.id))


def test_two_groups_of_independent_people_get_the_textbooks_error():
    frame = two_by_two()
    assert "cluster=False" in note(did.fit(FORMULA, frame, panel=False), "two clusters").message
    expected = smf.ols("y ~ d + id + year", frame).fit()
    for method, errors in (("att_gt", expected.HC0_se), ("twfe", expected.HC1_se)):
        att = did.fit(FORMULA, frame, method, panel=False, cluster=False).att
        assert (att.estimate, att.std_error) == pytest.approx((expected.params.d, errors.d))
    with pytest.raises(did.DidError, match="needs panel=False"):
        did.fit(FORMULA, data("balanced"), cluster=False)


@pytest.mark.parametrize("method", METHODS)
def test_no_clusters_are_applied_or_refused(method):
    frame = data("balanced").assign(id=lambda f: f.g + 10_000 * f.region)
    try:
        result = did.fit(FORMULA, frame, method, panel=False, cluster=False)
    except did.DidError:
        assert method not in ("att_gt", "imputation", "two_stage", "twfe", "sun_abraham", "etwfe")
        return
    assert "independent" in str(result) or method == "changes_in_changes"
    for write in (result.to_r, result.to_stata):
        try:
            assert "cluster" not in write()
        except did.DidError:
            continue


def test_time_before_unit_is_pointed_out():
    castle, swapped = did.datasets.castle(), "l_homicide ~ post | year + sid"
    assert "| sid + year?" in note(did.twfe(swapped, castle), "order").message
    with pytest.raises(did.DidError, match=r"sid \+ year\?"):
        did.att_gt(swapped, castle)


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [
        ("y ~ xt + d | id + year", {}, r"xt \(the treatment\) is continuous"),
        ("y ~ g | id + year", {}, "cohort="),
        ("y ~ I(g > 0) | id + year", {}, "cohort="),
        (FORMULA, {"method": "csdid"}, "mean 'att_gt'"),
        (FORMULA, {"level": 0.9}, "mean 'alpha'"),
        (FORMULA, {"window": (-2, 2)}, "aggregate"),
    ],
)
def test_a_mistake_leads_to_its_remedy(formula, options, remedy):
    with pytest.raises(did.DidError, match=remedy):
        did.fit(formula, data("balanced").assign(xt=lambda f: f.xt + f.index / 1e4), **options)


def test_xtreg_has_the_within_r_squared():
    frame = data("balanced")
    within = PanelOLS.from_formula("y ~ d + xt + EntityEffects", frame.set_index(["id", "year"]))
    printed = str(did.stata("xtset id year\nxtreg y d xt, fe", frame))
    assert printed.count("R-squared") == 1 and f"{within.fit().rsquared_within:.4f}" in printed


def test_a_table_names_the_leads_bases_where_they_differ_and_cuts_every_column():
    frame = data("balanced")
    varying, fixed = did.att_gt(FORMULA, frame), did.sun_abraham(FORMULA, frame)
    row = "| Base of the leads | previous period | event -1 |"
    assert row in did.table([varying, fixed], events=True).as_markdown()
    assert "Base of" not in str(did.table([fixed, did.twfe(FORMULA, frame)], events=True))
    cut = did.table([varying, fixed.aggregate("event")], window=(0, 1))
    assert set(cut.tidy().term) == {"d", "Overall", "Event 0", "Event 1"} and "Base" not in str(cut)


def test_a_plot_takes_a_window():
    points = did.fit(FORMULA, data("balanced")).plot(window=(-2, 1)).lines[1]
    assert list(points.get_xdata()) == [-2, -1, 0, 1]


def test_the_checklist_counts_the_fitted_groups_and_distrusts_thin_leads():
    frame = did.simulate(300, 6, cohorts={1: 0.4, 4: 0.58})
    answers = did.checklist("y ~ treat | unit + time", frame).tidy().set_index("item")
    never = frame.query("first_treat == 0").unit.nunique()
    assert f"never in {never}." in answers.answer["5b"] and answers.status["5b"] == "attention"
    answers = did.checklist(CASTLE, did.datasets.castle()).tidy().set_index("item")
    assert "before event -6" in answers.answer["3a'"] and answers.status["3a'"] == "attention"


def test_a_window_does_not_hide_a_columns_base():
    frame = data("balanced")
    cut = did.sun_abraham(FORMULA, frame).aggregate("event", (-4, -2))
    assert "Base of" not in str(did.table([did.twfe(FORMULA, frame), cut], events=True))


@pytest.mark.parametrize("name", ["reps", "replication"])
def test_coverage_suggests_its_own_options(name):
    with pytest.raises(did.DidError, match="mean 'replications'"):
        did.coverage(FORMULA, data("balanced"), **{name: 20})


def test_independent_rows_are_described_and_get_advice_that_runs():
    options = {"panel": False, "cluster": False}
    assert "500 (row)" in str(did.describe(FORMULA, two_by_two(), **options))
    groups = did.checklist(FORMULA, two_by_two(), **options).tidy().set_index("item").loc["5b"]
    assert "independent" in groups.answer and not groups.next_call
