"""TWFE, Sun-Abraham and stacked DID against regressions on dummies, and against each other."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from support import FORMULA, assert_same, data, note

import did
from did.data import parts
from did.numerics import semidefinite


@pytest.fixture
def gaps():
    return data("unbalanced").dropna(subset="y").assign(job=lambda f: (f.id * f.year) % 7)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"vcov": "iid"}, {"cov_type": "unadjusted"}),
        ({"vcov": "hetero"}, {"cov_type": "robust"}),
        (
            {"small_sample": "none"},
            {"cov_type": "clustered", "cluster_entity": True, "debiased": False},
        ),
        (
            {"small_sample": "none", "cluster": "id + year"},
            {
                "cov_type": "clustered",
                "cluster_entity": True,
                "cluster_time": True,
                "debiased": False,
            },
        ),
    ],
)
def test_twfe_agrees_with_panel_ols(gaps, ours, theirs):
    panel = gaps.set_index(["id", "year"])
    model = PanelOLS(
        panel.y, panel[["d", "xt"]], weights=panel.wt, entity_effects=True, time_effects=True
    )
    expected = model.fit(auto_df=False, count_effects="vcov" in ours, **theirs)
    result = did.twfe("y ~ d + xt | id + year | weights=wt", gaps, **ours)
    both = pd.concat([result.att.tidy(), result.coefficients])
    np.testing.assert_allclose(both.estimate, expected.params)
    np.testing.assert_allclose(both.std_error, expected.std_errors)


EFFECTS = {
    "": "",
    "+ region^year": "+ C(region):C(year)",
    "+ job": "+ C(job)",
    "+ id[year]": "+ C(id):I(year - 2004)",
    "+ region[year] + job^x2": "+ C(region):I(year - 2004) + C(job):C(x2)",
}


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("treatment", ["d", "x1 * year"])
def test_absorbing_an_effect_equals_using_its_dummies(gaps, effects, treatment):
    frame = gaps.query("id < 1120").assign(t=lambda f: np.sin(f.eval(treatment)))
    if treatment == "d":
        frame["t"] = frame.d
    expected = smf.wls(
        f"y ~ t + xt + C(id) + C(year) {EFFECTS[effects]}", frame, weights=frame.wt
    ).fit(cov_type="cluster", cov_kwds={"groups": frame.state, "use_correction": False})
    result = did.twfe(
        f"y ~ t + xt | id + year {effects} | weights=wt, cluster=state", frame, small_sample="all"
    )
    groups = frame.state.nunique()
    factor = groups / (groups - 1) * (len(frame) - 1) / expected.df_resid
    assert result.att.estimate == pytest.approx(expected.params["t"])
    assert result.att.std_error == pytest.approx(expected.bse["t"] * np.sqrt(factor))


@pytest.mark.parametrize("method", ["twfe", "imputation", "two_stage", "sun_abraham", "stacked"])
@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [(parts, "MAX_GRID_GROUPS", 0), (parts, "PART_ROWS", 64), (semidefinite, "MAX_DIRECT", 0)],
)
def test_layouts_and_solvers_agree(monkeypatch, gaps, method, module, limit, value):
    formula = "y ~ d + xt | id + year + region^year + id[year] | weights=wt, cohort=g"
    options = {"reference": (-1, -2)} if method in ("twfe", "sun_abraham") else {}
    expected = did.fit(formula, gaps, method, **options)
    monkeypatch.setattr(module, limit, value)
    assert_same(did.fit(formula, gaps, method, **options), expected, 1e-7)


def test_event_study_with_a_chosen_reference_and_binned_ends(gaps):
    result = did.twfe(FORMULA, gaps, cohort="g", reference=-2, bin=(-3, 2))
    event = gaps.rel.clip(-3, 2).where(gaps.g > 0, -2)
    expected = smf.ols(
        "y ~ C(event, Treatment(-2)) + C(id) + C(year)", gaps.assign(event=event)
    ).fit()
    np.testing.assert_allclose(result.params, expected.params.filter(like="event"))
    assert list(result.params.index) == [-3, -1, 0, 1, 2]
    assert result.tidy().n_treated.max() <= gaps.id[gaps.g > 0].nunique()


def test_without_never_treated_a_second_reference_is_needed():
    frame = data("no_never")
    assert note(did.twfe(FORMULA, frame), "second reference")
    with pytest.warns(did.DidWarning, match="collinear"):
        assert did.twfe(FORMULA, frame, reference=-1).params.empty


def test_collinear_terms(balanced):
    result = did.twfe("y ~ d + x1 + xt + I(2 * xt) | id + year", balanced)
    assert result.coefficients.estimate.isna().tolist() == [True, False, True]
    assert_same(result, did.twfe("y ~ d + xt | id + year", balanced))
    with pytest.raises(did.DidError, match="d is collinear"):
        did.twfe("y ~ d + I(1 - d) | id + year", balanced)
    with pytest.raises(did.DidError, match="d is collinear"):
        did.twfe("y ~ d | id + year + g^year", balanced)


def test_singletons_are_dropped_and_counted(balanced):
    extra = balanced.iloc[[0, 1]].assign(id=[1, 2], year=[2001, 2009], d=0)
    result = did.twfe(FORMULA, pd.concat([balanced, extra]))
    assert note(result, "singletons").rows == 2
    assert_same(result, did.twfe(FORMULA, balanced))


def test_sun_abraham_equals_att_gt_with_a_universal_base(balanced):
    for frame in (balanced, data("uneven"), data("no_never")):
        ours = did.sun_abraham(FORMULA, frame, cohort="g").aggregate("cell").params
        theirs = did.att_gt(FORMULA, frame, cohort="g", base="universal").aggregate("cell").params
        pd.testing.assert_series_equal(ours, theirs)


def test_with_one_date_the_event_studies_coincide(balanced):
    frame = balanced.query("g in (0, 2005)")
    expected = did.att_gt(FORMULA, frame, base="universal").params
    for method in ("twfe", "stacked", "sun_abraham"):
        pd.testing.assert_series_equal(did.fit(FORMULA, frame, method).params, expected)
    assert did.imputation(FORMULA, frame).att.estimate == pytest.approx(
        did.twfe(FORMULA, frame).att.estimate
    )


@pytest.mark.parametrize(
    ("control", "panel"), [("never", True), ("not_yet", True), ("not_yet", False)]
)
def test_stacked_equals_stacking_by_hand(gaps, control, panel):
    def stack(g):
        clean = (gaps.g == 0) | ((gaps.g > g + 1) & (control == "not_yet"))
        return gaps[((gaps.g == g) | clean) & gaps.year.between(g - 2, g + 1)].assign(c=g)

    frame = pd.concat(map(stack, [2003, 2005, 2007])).assign(copy=lambda f: f.c * 10_000 + f.id)
    expected = did.twfe("y ~ d + xt | copy + year + c^year | cluster=id, weights=wt", frame)
    result = did.stacked(
        "y ~ d + xt | id + year | cohort=g, weights=wt",
        gaps,
        window=(-2, 1),
        control=control,
        panel=panel,
    )
    assert result.att.estimate == pytest.approx(expected.att.estimate)
    assert result.att.std_error == pytest.approx(expected.att.std_error)


def test_stacked_weights_are_gardners_and_reweighting_gives_the_att():
    frame = did.simulate(
        400, 9, cohorts={4: 0.1, 5: 0.2, 6: 0.5}, noise=0, effect=lambda g, e: g + e
    )
    sizes = frame.groupby("first_treat").unit.nunique()
    share = sizes[1:] / (sizes[1:] + sizes[0])
    expected = (1 - share) * share * (sizes[1:] + sizes[0])
    result = did.stacked("y ~ treat | unit + time", frame, window=(-2, 2))
    weights = result.details("weights")
    np.testing.assert_allclose(weights.weight, np.repeat(expected / expected.sum() / 3, 3))
    assert result.att.estimate == pytest.approx(weights.weight @ (weights.cohort + weights.event))
    reweighted = did.stacked("y ~ treat | unit + time", frame, window=(-2, 2), reweight=True)
    in_window = frame.query("treat == 1 and time <= first_treat + 2")
    assert reweighted.att.estimate == pytest.approx(in_window.effect.mean())


def test_stacked_leaves_out_cohorts_that_the_window_does_not_fit(balanced):
    assert (
        "2003, 2008"
        in note(did.stacked(FORMULA, balanced, window=(-3, 1)), "cohorts left out").message
    )


@pytest.mark.parametrize(
    ("method", "name", "options", "message"),
    [
        ("twfe", "onoff", {"bin": (-2, 2)}, "shape the event study"),
        ("twfe", "balanced", {"reference": 0}, "among the leads"),
        ("twfe", "balanced", {"bin": (1, 3)}, "a negative event time"),
        ("twfe", "balanced", {"vcov": "iid", "cluster": "state"}, "does not cluster"),
        ("twfe", "balanced", {"cluster": "state + year", "bootstrap": 99}, "one column"),
        ("sun_abraham", "onoff", {}, "did_l"),
        ("stacked", "onoff", {}, "did_l"),
        ("stacked", "no_never", {}, "control='not_yet'"),
        ("stacked", "balanced", {"window": (-9, 9)}, "No cohort is seen"),
    ],
)
def test_refusals(method, name, options, message):
    with pytest.raises(did.DidError, match=message):
        did.fit(FORMULA, data(name), method, **options)


def test_aggregations_that_a_regression_lacks_are_refused(balanced):
    result = did.twfe(FORMULA, balanced)
    for request in [("cohort",), ("simple", (0, 1)), ("event", None, 1)]:
        with pytest.raises(did.DidError):
            result.aggregate(*request)
    static = did.twfe(FORMULA, data("onoff"))
    assert list(static.params.index) == ["d"] and static.pretrend_test().reason
