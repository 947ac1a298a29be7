"""The switchers' sums by cluster, against refits without each cluster."""

import numpy as np
import pandas as pd
import pytest
from deleting import assert_sums_equal_refits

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
