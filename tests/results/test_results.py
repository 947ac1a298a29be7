"""What a result offers, whichever method made it."""

import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_same, data

import did
from did.inference import estimates, intervals

KINDS = {
    "cell": ["cohort", "time", "event"],
    "event": ["event"],
    "cohort": ["cohort"],
    "calendar": ["time"],
    "cumulative": ["time"],
    "simple": [],
}
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
COLUMNS += ["band_low", "band_high", "n_treated", "n_control"]


@pytest.fixture(scope="module")
def result():
    return did.fit(FORMULA, data("balanced"), base="universal")


@pytest.mark.parametrize("kind", KINDS)
def test_one_layout_for_every_aggregation(result, kind):
    effects = result.aggregate(kind)
    assert list(effects.tidy()) == KINDS[kind] + COLUMNS
    assert f"{effects.overall.estimate:.4f}" in str(effects)
    assert np.ravel(effects.plot(counts=True))[0].lines
    ax = plt.subplots()[1]
    assert effects.plot(ax=ax) is ax


@pytest.mark.parametrize("kind", KINDS)
def test_a_window_is_applied_to_every_aggregation(result, kind):
    windowed = result.aggregate(kind, window=(1, 2))
    assert windowed.overall.estimate != result.aggregate(kind).overall.estimate
    assert "only events from 1 up to 2" in str(windowed)
    with pytest.raises(did.DidError, match="No estimate is left"):
        result.aggregate(kind, window=(40, None))


def test_counts(result, balanced):
    sizes = balanced.groupby("g").id.nunique()
    rows = result.aggregate("cohort").tidy().set_index("cohort")
    assert rows.n_treated.to_dict() == sizes.drop(0).to_dict()
    assert set(rows.n_control) == {sizes[0]}
    assert result.tidy().set_index("event").n_treated[3] == sizes[2003] + sizes[2005]


def test_statsmodels_names_support_wald_algebra(result):
    leads = result.params.loc[:-1]
    wald = leads @ np.linalg.solve(result.cov_params().loc[leads.index, leads.index], leads)
    test = result.pretrend_test()
    assert (test.statistic, test.df) == (pytest.approx(wald), 6)
    assert test.p_value == pytest.approx(stats.chi2.sf(wald, 6))
    np.testing.assert_allclose(result.pvalues, 2 * stats.norm.sf(abs(result.params / result.bse)))
    np.testing.assert_allclose(result.conf_int(0.1)[1], result.params + 1.6448536 * result.bse)
    assert result.nobs == 2400


def test_combinations_and_joint_tests(result):
    effects = result.aggregate("event", window=(0, 2))
    weights, covariance = np.array([-1, 0, 1]), effects.cov_params().to_numpy()
    for given in (weights, {0: -1, 2: 1}, pd.Series({2: 1, 0: -1})):
        combined = effects.combine(given)
        assert combined.estimate == pytest.approx(weights @ effects.params)
        assert combined.std_error == pytest.approx(np.sqrt(weights @ covariance @ weights))
    steps = np.array([[1, -1, 0], [1, 0, -1]])
    gaps = steps @ effects.params
    assert effects.test_equal().statistic == pytest.approx(
        gaps @ np.linalg.solve(steps @ covariance @ steps.T, gaps)
    )
    assert (effects.test_equal().df, effects.test_zero().df) == (2, 3)
    for wrong in ([1, 2], {7: 1}, [1, np.nan, 0], "ab"):
        with pytest.raises(did.DidError):
            effects.combine(wrong)


def test_a_singular_pretest_says_why(balanced):
    test = did.fit(FORMULA, balanced, cluster="region").pretrend_test()
    assert np.isnan(test.p_value) and "only 3 clusters" in test.reason


def test_the_band_of_independent_rows_is_sidaks():
    study = did.Effects.from_event_study(np.ones(10), np.eye(10), range(10))
    assert study.critical_value == pytest.approx(stats.norm.isf((1 - 0.95**0.1) / 2), abs=0.04)
    same = did.Effects.from_event_study(np.ones(3), np.ones((3, 3)), range(3))
    assert same.critical_value == pytest.approx(1.96, abs=0.04)


def test_many_rows_need_no_joint_matrix(monkeypatch, result, balanced):
    expected = result.aggregate("cell").bse
    monkeypatch.setattr(estimates, "MAX_JOINT", 5)
    monkeypatch.setattr(intervals, "MAX_JOINT", 5)
    cells = did.fit(FORMULA, balanced, base="universal").aggregate("cell")
    np.testing.assert_allclose(cells.bse, expected)
    assert cells.critical_value == pytest.approx(stats.norm.isf((1 - 0.95 ** (1 / 28)) / 2))


def test_an_event_study_from_elsewhere(result):
    study = did.Effects.from_event_study(result.params, result.cov_params(), result.params.index)
    pd.testing.assert_frame_equal(study.tidy().iloc[:, :-2], result.tidy().iloc[:, :-2])
    assert study.overall.std_error == pytest.approx(result.aggregate().overall.std_error)
    with pytest.raises(did.DidError, match="omit the reference"):
        did.Effects.from_event_study([1, 2], np.eye(2), [-1, 0])
    with pytest.raises(did.DidError, match="semi-definite"):
        did.Effects.from_event_study([1, 2], [[1, 2], [2, 1]], [0, 1])


def test_a_result_is_immutable_and_does_not_grow_with_the_units(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nobs = 0
    changed = result.params
    changed[:] = 0
    assert result.params.all()
    small, large = (did.fit("y ~ treat | unit + time", did.simulate(n)) for n in (200, 20_000))
    assert len(pickle.dumps(large)) < 1.05 * len(pickle.dumps(small))


def test_labels_stay_text_in_html_and_plots(balanced):
    name = "<b>$y_{$</b>"
    result = did.fit(f"`{name}` ~ d | id + year", balanced.rename(columns={"y": name}))
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize("terms", ["d", "d + x1"])
def test_by_fits_each_subgroup(balanced, terms):
    formula = f"y ~ {terms} | id + year | cluster=state"
    result = did.fit(formula, balanced, by="x2")
    assert result.nobs == len(balanced) and "x2" in str(result) and result.plot().get_legend()
    for value, own in balanced.groupby("x2"):
        alone = did.fit(formula, own)
        np.testing.assert_allclose(result.bse[value], alone.bse)
        assert result.att.estimate[value] == pytest.approx(alone.att.estimate)
    with pytest.raises(did.DidError, match="fixed for each unit"):
        did.fit(formula, balanced, by="d")


def test_subgroups_that_share_clusters_are_correlated(balanced):
    twins = pd.concat([balanced.assign(copy="a"), balanced.assign(copy="b", id=-balanced.id)])
    shared = did.fit(FORMULA, twins, by="copy", cluster="state").aggregate("simple").cov_params()
    assert shared.loc["a", "b"] == pytest.approx(shared.loc["a", "a"])
    assert did.fit(FORMULA, twins, by="copy").aggregate("simple").cov_params().loc["a", "b"] == 0
    assert_same(*[did.fit(FORMULA, twins, by="copy", bootstrap=99) for _ in range(2)], 0)
