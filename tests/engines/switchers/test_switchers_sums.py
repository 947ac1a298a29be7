"""The switchers' sums by cluster, against refits without each cluster."""

import numpy as np
import pandas as pd
import pytest
from deleting import assert_loadings_follow_shocks, assert_sums_equal_refits, fit_and_sums
from scipy import stats
from support import note

import did

PLAIN, ADJUSTED = "y ~ d | id + year", "y ~ d + x + z | id + year"
TRENDS, BY_REGION = f"{PLAIN} + id[year]", f"{PLAIN} + region^year"


def switching(n_units=36, n_periods=6, seed=0):
    """Doses that start at 0 or 2 and move up, or down, and sometimes back."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    switch, starts_high = rng.integers(2, n_periods + 3, n_units), np.arange(n_units) % 3 == 0
    step = np.where(period == switch[unit], rng.integers(1, 3, len(unit)), 0)
    step += np.where(period > switch[unit], rng.integers(0, 3, len(unit)), 0)
    frame = pd.DataFrame({"id": unit, "year": 2000 + period, "state": unit // 4})
    frame["d"] = np.where(starts_high[unit], 2 - step, step)
    frame["x"], frame["z"] = rng.normal(size=(2, len(unit)))
    frame["y"] = (
        frame.d + frame.x + 10 * rng.normal(size=n_units)[unit] + rng.normal(size=len(unit))
    )
    frame["size"], frame["varying"] = rng.uniform(1, 5, n_units)[unit], rng.uniform(1, 5, len(unit))
    return frame.assign(region=unit % 2)


def with_gaps(frame):
    frame = frame.sample(frac=0.93, random_state=1)
    return frame.assign(y=frame.y.mask(np.arange(len(frame)) % 29 == 0))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("method", ["did_l", "did_m", slow("lag_effects")])
def test_units_as_clusters(method):
    assert_sums_equal_refits(PLAIN, switching(18), method)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"normalized": True, "weights": "varying"}),
        (ADJUSTED, {"weights": "size"}),
        (TRENDS, {"weights": "varying"}),
        (PLAIN, {"discount": 0.8, "base": "varying", "control": "never"}),
        slow(PLAIN, {}),
        slow(PLAIN, {"switchers": "out"}),
        slow(PLAIN, {"lags": 1}),
        slow(PLAIN, {"effects": 2, "same_switchers": True}),
        slow(PLAIN, {"effects": 2, "placebos": 1, "same_switchers": "placebos"}),
        slow(BY_REGION, {}),
        slow(TRENDS, {"normalized": True}),
        slow(ADJUSTED, {"weights": "varying", "normalized": True}),
        slow(f"{ADJUSTED} + id[year]", {}),
    ],
)
@pytest.mark.parametrize("shape", [with_gaps, slow(lambda frame: frame)])
def test_clusters_of_several_units(formula, options, shape):
    assert_sums_equal_refits(formula, shape(switching()), "did_l", cluster="state", **options)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("did_m", PLAIN, {"weights": "varying", "placebos": 2}),
        ("lag_effects", ADJUSTED, {"weights": "varying"}),
        slow("did_m", BY_REGION, {"estimand": "ats", "switchers": "in", "lags": 1}),
        slow("did_m", PLAIN, {"other_treatments": "region"}),
        slow("lag_effects", PLAIN, {"lags": 1, "same_switchers": True, "weights": "size"}),
        slow("lag_effects", PLAIN, {"lags": 2, "cost": 100.0, "discount": 0.5}),
    ],
)
def test_slopes_and_lags(method, formula, options):
    assert_sums_equal_refits(formula, with_gaps(switching()), method, cluster="state", **options)


@pytest.mark.parametrize("method", ["did_l", slow("did_m"), slow("lag_effects")])
def test_cross_sections_with_a_skipped_year(method):
    people = pd.concat([switching(24).sample(frac=0.7, random_state=k) for k in range(3)])
    people["y"] += np.random.default_rng(0).normal(size=len(people))
    people["year"] += people.year > 2002
    options = {"panel": False, "cluster": "state", "weights": "varying"}
    assert_sums_equal_refits(PLAIN, people.reset_index(), method, **options)


@pytest.mark.slow
def test_other_options_of_did_l():
    frame = switching(60).assign(law=lambda f: (f.id % 5 == 0) * (f.year > 2003) * 1)
    for options in ({"paths": 50, "effects": 2}, {"other_treatments": "law"}):
        assert_sums_equal_refits(PLAIN, frame, "did_l", cluster="state", **options)
    frame["d"] += np.random.default_rng(0).normal(size=60)[frame.id]
    assert_sums_equal_refits(PLAIN, frame, "did_l", cluster="state", continuous=1)


def test_a_slope_that_one_cluster_identifies_is_not_guessed():
    frame = switching().query("id % 3 > 0")
    is_switched = frame.groupby("id").d.cummax() > 0
    frame = frame.assign(x=frame.x * ((frame.state == 2) | is_switched))
    formula, options = "y ~ d + x | id + year", {"cluster": "state"}
    *_, sums = fit_and_sums(formula, frame, "did_l", **options)
    np.testing.assert_array_equal(np.isnan(sums.deletions().overall), np.arange(9) == 2)
    assert np.isnan(did.did_l(formula, frame, vcov="jackknife", **options).att.std_error)
    assert did.did_l(formula, frame, vcov="moderated", **options).att.std_error > 0


def crossing(frame):
    return frame.assign(d=frame.d.mask((frame.year == 2005) & (frame.id % 6 == 1), -1))


def one_early_switcher(frame):
    return frame.assign(d=frame.d.mask((frame.id == 1) & (frame.year > 2000), 1))


def a_return_after_a_gap_in_the_controls(frame):
    """Unit 0 leaves its first dose for 2001 alone, when only state 1 has controls for it."""
    frame = frame.assign(d=frame.d.mask(frame.id == 0, np.where(frame.year == 2001, 1, 2)))
    return frame[(frame.year != 2001) | (frame.id % 3 > 0) | frame.id.isin([0, 6])]


def a_year_of_one_cluster(frame):
    return frame[(frame.year != 2002) | (frame.state == 0)]


@pytest.mark.parametrize(
    ("method", "formula", "shape", "options"),
    [
        ("did_l", PLAIN, crossing, {"crossing": "keep"}),
        slow("did_l", PLAIN, one_early_switcher, {"same_switchers": True}),
        slow("did_l", PLAIN, a_year_of_one_cluster, {}),
        slow("did_l", PLAIN, a_return_after_a_gap_in_the_controls, {}),
        slow("did_m", PLAIN, a_year_of_one_cluster, {}),
        slow("did_m", ADJUSTED, with_gaps, {}),
    ],
)
def test_deletions_that_change_the_comparisons_are_refitted(method, formula, shape, options):
    frame, options = shape(switching()), options | {"cluster": "state"}
    assert not fit_and_sums(formula, frame, method, **options)[2].summing.exact
    assert_loadings_follow_shocks(formula, frame, method, **options)
    assert did.fit(formula, frame, method, vcov="moderated", **options).att.std_error > 0


def test_the_stayers_regression_is_downdated():
    frame = switching(120).assign(
        d=lambda f: f.d.clip(0, 1) * (f.id % 3 > 0), state=lambda f: f.id % 5
    )
    *_, sums = fit_and_sums(ADJUSTED, frame, "did_m", cluster="state")
    refits = [did.did_m(ADJUSTED, frame[frame.state != g]).att.estimate for g in range(5)]
    np.testing.assert_allclose(sums.deletions().overall, refits)


def test_an_instruments_f_and_robust_set_follow_the_jackknife():
    frame = switching().assign(offer=lambda f: (f.d > 0) * (f.id % 3 > 0))
    options = {"instrument": "offer", "cluster": "state", "placebos": 0}
    result = did.did_m(PLAIN, frame, vcov="jackknife", **options)
    stages = result.details("stages")
    others = [did.did_m(PLAIN, frame[frame.state != g], **options) for g in frame.state.unique()]
    shifts = np.array([other.details("stages").estimate - stages.estimate for other in others])
    covariance = shifts.T @ shifts * (len(others) - 1) / len(others)
    assert f"{stages.estimate[1] ** 2 / covariance[1, 1]:.4g}" in str(result)
    for end in result.details("anderson_rubin").iloc[0]:
        contrast = np.array([1, -end])
        t = contrast @ stages.estimate / np.sqrt(contrast @ covariance @ contrast)
        assert abs(t) == pytest.approx(stats.t.ppf(0.975, len(others) - 1))

    alone = frame.assign(offer=frame.offer * (frame.state == 0))
    result = did.did_m(PLAIN, alone, vcov="jackknife", **options)
    assert "First-stage F" not in str(result)
    assert "single cluster" in note(result, "no first-stage F").message


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (ADJUSTED, {}),
        (PLAIN, {"continuous": 1}),
        (f"{ADJUSTED} + id[year]", {"weights": "varying"}),
    ],
)
def test_the_errors_of_r_have_the_delta_method_beside_them(formula, options):
    default = did.did_l(formula, switching(), **options)
    exact = did.did_l(formula, switching(), vcov="delta", **options)
    pd.testing.assert_frame_equal(default._second_opinion("delta").tidy(), exact.tidy())
    assert f"{exact.tidy().conf_high.iloc[-1]:.4f}" in str(default)
    assert "vcov='delta'" in note(default, "adjusted errors").message
    assert exact._second_opinion("delta") is None
