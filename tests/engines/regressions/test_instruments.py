"""Instruments, continuous treatments and several treatments."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy import stats
from support import FORMULA, assert_covers, data, note

import did


def confounded(seed=0, units=600, strength=1.0, noise=1.0):
    """The effect of d is 2. z starts in year 2, and a shock moves both d and y."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * 4), 4)
    z, shock = (unit % 2) * (year >= 2), noise * rng.normal(size=len(unit))
    d = strength * z * (1 + unit % 3) / 2 + shock + unit % 5
    y = 2 * d + shock + noise * rng.normal(size=len(unit)) + np.sqrt(year) + np.sin(unit)
    return pd.DataFrame({"id": unit, "year": year, "z": z, "d": d, "y": y})


def continuous(seed=0, units=800, noise=1.0):
    """The slope is 2, and trends are quadratic in the earlier dose."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(0, 2, units)
    change = (
        (rng.random(units) < first / 3) * rng.choice([-1, 1, 1], units) * rng.uniform(0.5, 1, units)
    )
    step = 2 * change + first**2 + noise * rng.normal(size=units)
    d, y = np.column_stack([first, first + change]), np.column_stack([first, first + step])
    unit, year = np.divmod(np.arange(2 * units), 2)
    return pd.DataFrame({"id": unit, "year": year, "d": d.ravel(), "y": y.ravel()})


def test_two_stage_least_squares_with_dummies():
    frame = confounded(units=90).query("(id + year) % 17 > 0")
    frame = frame.assign(x=np.cos(frame.index), w=1 + frame.index % 3, state=frame.id // 3)
    theirs = IV2SLS.from_formula("y ~ 1 + x + C(id) + C(year) + [d ~ z]", frame, weights=frame.w)
    theirs = theirs.fit(cov_type="clustered", clusters=frame.state)
    ours = did.iv("y ~ d + x | id + year", frame, instrument="z", weights="w", cluster="state").att
    factor = 30 / 29 * (len(frame) - 1) / (len(frame) - 6)
    assert ours.estimate == pytest.approx(theirs.params["d"])
    assert ours.std_error == pytest.approx(theirs.std_errors["d"] * factor**0.5)


def test_anderson_rubin_inverts_the_reduced_forms_test():
    frame = confounded(strength=0.4)
    result = did.iv(FORMULA, frame, instrument="z")
    for end in result.details("anderson_rubin").iloc[0]:
        net = frame.assign(y=frame.y - end * frame.d)
        assert did.twfe("y ~ z | id + year", net).att.p_value == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["iv", "did_m"])
def test_the_first_stages_f_and_the_robust_set_follow_the_jackknife(method):
    frame = confounded(units=60, strength=2).eval("state = id % 7")
    frame["d"] = frame.d.where(frame.year >= 2, 0)
    options = {"instrument": "z", "cluster": "state"}
    result = did.fit(FORMULA, frame, method, vcov="jackknife", **options)
    refits = [did.fit(FORMULA, frame[frame.state != g], method, **options) for g in range(7)]
    stages = result.details("stages").estimate.to_numpy()
    shifts = np.array([refit.details("stages").estimate for refit in refits]) - stages

    def statistic(contrast):
        return (stages @ contrast) ** 2 / (6 / 7 * np.sum((shifts @ contrast) ** 2))

    assert f"{statistic([0, 1]):.4g}" in str(result)
    for end in result.details("anderson_rubin").iloc[0]:
        assert statistic([1, -end]) == pytest.approx(stats.t.ppf(0.975, 6) ** 2)


def test_an_instrument_in_one_cluster_has_no_jackknife_f():
    frame = confounded(units=60).eval("state = id % 4").eval("z = z * (state == 1)")
    result = did.iv(FORMULA, frame, instrument="z", cluster="state", vcov="jackknife")
    assert np.isnan(result.att.std_error) and note(result, "no first-stage F")
    assert "First-stage F" not in str(result)


def test_a_useless_instrument_gives_an_unbounded_set():
    result = did.iv(FORMULA, confounded(strength=0), instrument="z")
    assert np.isinf(result.details("anderson_rubin").to_numpy()).sum() == 2
    assert note(result, "weak instrument") and "inf" in str(result)
    with pytest.raises(did.DidError, match="collinear"):
        did.iv(FORMULA, confounded(), instrument="year")


def test_iv_wats_over_two_periods_is_the_wald_did():
    frame = confounded().query("year in (1, 2)")
    frame = frame.assign(d=frame.groupby("id").d.diff().fillna(0))
    ours, theirs = (did.fit(FORMULA, frame, own, instrument="z").att for own in ("did_m", "iv"))
    assert ours.estimate == pytest.approx(theirs.estimate)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.01)


@pytest.mark.parametrize("estimand", ["ats", "wats"])
def test_continuous_slopes_and_their_errors(estimand):
    frame = continuous(units=120)
    d, y = (frame[name].to_numpy().reshape(-1, 2) for name in "dy")
    dose, change = np.diff(d)[:, 0], np.diff(y)[:, 0]

    def slope(w):
        stays, moves = dose == 0, dose != 0
        curve = np.polyfit(d[stays, 0], change[stays], 2, w=np.sqrt(w[stays]))
        own = (change - np.polyval(curve, d[:, 0]))[moves] / dose[moves]
        return np.average(own, weights=(w * np.abs(dose) ** (estimand == "wats"))[moves])

    influence = [(slope(1 + 1e-6 * row) - slope(1 - 1e-6 * row)) / 2e-6 for row in np.eye(120)]
    ours = did.did_m(FORMULA, frame, continuous=2, estimand=estimand).att
    assert ours.estimate == pytest.approx(slope(np.ones(120)))
    assert ours.std_error == pytest.approx(np.linalg.norm(influence), rel=1e-5)


def test_a_binary_covariate_is_a_comparison_within_its_levels():
    frame = data("balanced")
    within = did.did_m(f"{FORMULA} + x2^year", frame).att
    ours = did.did_m("y ~ d + x2 | id + year", frame).att
    assert (ours.estimate, ours.std_error) == pytest.approx((within.estimate, within.std_error))


@pytest.fixture
def two_laws():
    """The first law adds 1 a year. The second, which mostly follows it, adds 10."""
    unit, year = np.divmod(np.arange(120 * 8), 8)
    start = np.array([2, 3, 99])[unit % 3]
    first, second = year >= start, year >= start + np.array([0, 1, 2, 3, 99])[unit % 5]
    y = first * (year - start + 1) + 10 * second + np.sin(unit) + np.sqrt(year)
    return pd.DataFrame(
        {"id": unit, "year": year, "first": 1 * first, "second": 1 * second, "y": y}
    )


def test_each_of_two_treatments_is_kept_apart(two_laws):
    first = did.did_l("y ~ first | id + year", two_laws, other_treatments="second", effects=3)
    np.testing.assert_allclose(first.params.loc[0:], [1, 2, 3])
    second = did.did_l("y ~ second | id + year", two_laws, other_treatments="first", spell="after")
    np.testing.assert_allclose(second.params.loc[0:], 10)
    assert second.nobs + sum(own.rows for own in second.notes) == len(two_laws)
    static = did.did_m("y ~ second | id + year", two_laws, other_treatments="first")
    assert static.att.estimate == pytest.approx(10)
    assert did.did_m("y ~ second | id + year", two_laws).att.estimate > 10.1


SIMULATIONS = {
    "iv": lambda seed: did.iv(FORMULA, confounded(seed), instrument="z"),
    "weak": lambda seed: did.iv(FORMULA, confounded(seed, strength=0.1), instrument="z"),
    "iv_wats": lambda seed: did.did_m(FORMULA, confounded(seed), instrument="z", continuous=1),
    "wats": lambda seed: did.did_m(FORMULA, continuous(seed), continuous=2),
    "ats": lambda seed: did.did_m(FORMULA, continuous(seed), continuous=2, estimand="ats"),
    "several": lambda seed: did.did_m(FORMULA, with_second(seed), other_treatments="e"),
}


def with_second(seed):
    rng, frame = np.random.default_rng(seed), confounded()
    e = rng.random(len(frame)) < 0.3
    d = rng.random(len(frame)) < 0.2 + 0.5 * e
    return frame.assign(d=d, e=e, y=2 * d + e * frame.year + rng.normal(size=len(frame)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATIONS)
def test_bias_and_coverage(name):
    errors, hits = [], []
    for result in map(SIMULATIONS[name], range(300)):
        ends = result.details("anderson_rubin") if name == "weak" else result.att.tidy()
        errors.append(result.att.estimate - 2)
        hits.append(((ends.conf_low <= 2) & (ends.conf_high >= 2)).any())
    print(f"\n{name}: {np.mean(errors):.3f} ({np.std(errors):.3f}) {np.mean(hits):.1%}")
    assert_covers(hits)
