"""The switchers' sums by cluster, against refits without each cluster."""

import numpy as np
import pandas as pd
import pytest
from deleting import assert_sums_equal_refits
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


def test_units_as_clusters():
    assert_sums_equal_refits(PLAIN, switching(18), "did_l")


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
    assert "no standard errors" in note(result, "weak instrument").message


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
