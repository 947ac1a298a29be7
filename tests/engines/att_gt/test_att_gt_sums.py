"""The sums by cluster against refits without each cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from deleting import assert_sums_equal_refits

import did

DATES = [3, 3, 3, 4, 5, 5, 5, 0, 0, 0, 0, 0]


def states(dates=DATES, per_state=1, gaps=0.0, seed=0):
    """Six periods. A ``region`` holds units of several cohorts; ``wt`` and ``xt`` vary in time."""
    rng = np.random.default_rng(seed)
    n_units = len(dates) * per_state
    units = pd.DataFrame({"id": np.arange(n_units), "state": np.arange(n_units) // per_state})
    units = units.assign(
        g=np.take(dates, units.state),
        region=units.id % 5,
        w=rng.uniform(1, 4, n_units),
        x=rng.normal(size=n_units),
        level=rng.normal(size=n_units),
    )
    frame = units.merge(pd.DataFrame({"year": range(1, 7)}), how="cross")
    frame["wt"] = frame.w * rng.uniform(0.5, 2, len(frame))
    frame["xt"] = rng.normal(size=len(frame))
    effect = (frame.g > 0) & (frame.year >= frame.g)
    frame["y"] = frame.level + 0.3 * frame.x * frame.year + effect + rng.normal(size=len(frame))
    return frame[rng.random(len(frame)) >= gaps]


def check(frame, terms="1", method="att_gt", **options):
    assert_sums_equal_refits(f"y ~ {terms} | id + year", frame, method, cohort="g", **options)


@pytest.mark.parametrize("method", ["att_gt", "chained"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control": "not_yet", "base": "universal", "weights": "w"},
        {"control": "later", "anticipation": 1, "cluster": "region"},
    ],
)
def test_means_equal_refits(method, options):
    check(states(), method=method, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"unbalanced": "pooled", "cluster": "state", "weights": "wt"},
        {"unbalanced": "drop", "cluster": "region"},
        {"panel": False, "cluster": "state", "control": "not_yet"},
    ],
)
def test_means_with_gaps_equal_refits(options):
    check(states(per_state=3, gaps=0.1), **options)


@pytest.mark.parametrize(
    ("dates", "control"),
    [
        ([3, 3, 4, 5, 5, 6, 6], "never"),
        ([3, 3, 4, 5, 5, 6], "not_yet"),
        ([3, 3, 4, 4, 0], "not_yet"),
    ],
)
def test_deleting_from_a_thin_comparison_group(dates, control):
    check(states(dates), control=control)


def test_no_other_cohort_replaces_a_deleted_comparison_group():
    result = did.att_gt("y ~ 1 | id + year", states([3, 3, 5, 5, 6]), cohort="g", vcov="jackknife")
    assert list(result.details("leave_one_out").estimate.isna()) == [False] * 4 + [True]


@pytest.mark.parametrize("terms", ["1"])
def test_a_moderated_fit_is_stored_with_its_sums(terms):
    frame = states(per_state=3)
    result = did.att_gt(f"y ~ {terms} | id + year", frame, cohort="g", vcov="moderated")
    events = result.aggregate("event").tidy()
    assert (events.std_error > 0).all()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result)).aggregate("event").tidy(), events
    )
