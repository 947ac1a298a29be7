"""The regressions' sums by cluster against refits, and their loadings against shocks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from deleting import assert_sums_equal_refits, fit_and_sums

import did
from did.engines.downdating import samples, sums

pytestmark = pytest.mark.filterwarnings("ignore::did.DidWarning")

METHODS = ["twfe", "imputation", "two_stage", "sun_abraham", "etwfe"]
PLAIN, ADJUSTED = "y ~ d | unit + t", "y ~ d + x + z | unit + t"
NEVER = 99


def panel(dates=(2, 3, 3, 4, 4, NEVER, NEVER, NEVER), periods=6, seed=0):
    """One unit for each adoption date."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(len(dates)), range(periods)], names=["unit", "t"])
    frame = frame.to_frame(index=False)
    frame["g"] = np.array(dates)[frame.unit]
    frame["d"] = (frame.t >= frame.g).astype(int)
    frame["x"], frame["z"] = rng.normal(size=(2, len(frame))) * [[1], [1e4]]
    frame["w"] = rng.uniform(0.2, 5, len(frame))
    frame["y"] = frame.unit + frame.t**2 + frame.d + frame.x + rng.normal(size=len(frame))
    return frame


def nested(periods=6):
    """Six states of one to nine units, most of them of several cohorts."""
    frame = panel([2, 4, NEVER, 3] * 7, periods)
    return frame.assign(state=np.repeat(range(6), [1, 2, 4, 5, 7, 9])[frame.unit])


@pytest.mark.parametrize("method", METHODS)
def test_a_balanced_panel_with_a_cohort_of_one(method):
    assert_sums_equal_refits(PLAIN, panel(), method)


@pytest.mark.parametrize("method", METHODS)
def test_nested_clusters_with_covariates_weights_and_gaps(method):
    frame = nested().sample(frac=0.9, random_state=1)
    assert_sums_equal_refits(ADJUSTED, frame, method, cluster="state", weights="w", cohort="g")


@pytest.mark.parametrize("method", METHODS)
def test_repeated_cross_sections(method):
    frame = pd.concat([panel(seed=seed) for seed in range(3)], ignore_index=True)
    assert_sums_equal_refits(
        ADJUSTED, frame.sample(frac=0.9, random_state=0), method, weights="w", panel=False
    )


@pytest.mark.parametrize("method", METHODS)
def test_no_never_treated(method):
    assert_sums_equal_refits(PLAIN, panel([2, 2, 3, 4, 4, 5, 5]), method)


@pytest.mark.parametrize("method", ["imputation", "two_stage", "sun_abraham", "etwfe"])
def test_one_never_treated_cluster(method):
    assert_sums_equal_refits(PLAIN, panel([2, 2, 3, 4, 4, NEVER]), method, most_lost=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_one_treated_cluster_has_no_jackknife_error(method):
    frame = panel([3, NEVER, NEVER, NEVER, NEVER])
    assert_sums_equal_refits("y ~ d + x | unit + t", frame, method)
    assert np.isnan(did.fit(PLAIN, frame, method=method, vcov="jackknife").att.std_error)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twfe", {}),
        ("imputation", {}),
        ("two_stage", {}),
        ("sun_abraham", {"reference": "untreated"}),
    ],
)
def test_a_treatment_that_turns_off(method, options):
    frame = nested()
    frame["d"] *= frame.t < frame.g + 1 + frame.unit % 3
    assert_sums_equal_refits(ADJUSTED, frame, method, cluster="state", **options)


def test_a_continuous_treatment():
    frame = nested()
    assert_sums_equal_refits(ADJUSTED, frame.assign(d=frame.d * frame.w), "twfe", cluster="state")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twfe", {"bin": (-2, 1)}),
        ("twfe", {"reference": (-1, -2)}),
        ("imputation", {"anticipation": 1, "placebos": 1}),
        ("two_stage", {"anticipation": 1}),
        ("two_stage", {"first_stage": "full"}),
        ("sun_abraham", {"bin": (-2, 1)}),
        ("sun_abraham", {"reference": -2}),
        ("etwfe", {"control": "never"}),
    ],
)
def test_options(method, options):
    assert_sums_equal_refits(ADJUSTED, nested(), method, cluster="state", weights="w", **options)


@pytest.mark.parametrize("method", ["twfe", "imputation", "two_stage"])
@pytest.mark.parametrize("effect", ["unit[t]", "region^t", "state[t]"])
def test_further_effects(method, effect):
    frame = nested(periods=7).query("unit > 2")
    frame = frame.assign(region=frame.unit % 3)
    options = {"bin": (-2, 2)} if method == "twfe" else {}
    assert_sums_equal_refits(f"{ADJUSTED} + {effect}", frame, method, cluster="state", **options)


@pytest.mark.parametrize("method", METHODS)
def test_rows_as_clusters(method):
    frame = pd.concat([panel([1, 2, NEVER], 3, seed) for seed in range(3)], ignore_index=True)
    assert_sums_equal_refits(PLAIN, frame, method, cluster=False, panel=False)


@pytest.mark.parametrize("method", METHODS)
def test_many_runs_give_what_one_does(method, monkeypatch):
    def numbers():
        found = fit_and_sums(ADJUSTED, nested(), method, cluster="state")[-1]
        cells = found.deletions().cells
        weights = np.vstack([np.isfinite(cells), np.isfinite(cells).any(axis=0)])[:, :, None]
        return cells, found.loadings("cells", 1.0 * weights), found.exposure().toarray()

    at_once = numbers()
    monkeypatch.setattr(samples, "VALUES_AT_ONCE", 1)
    monkeypatch.setattr(sums, "_RUNS_KEPT", 1)
    for ours, expected in zip(numbers(), at_once, strict=True):
        np.testing.assert_allclose(ours, expected, 1e-8, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_moderated_fit_can_be_aggregated(method):
    result = did.fit(ADJUSTED, nested(), method=method, cluster="state", vcov="moderated")
    stored = pickle.loads(pickle.dumps(result))
    table = result.aggregate("event").tidy()
    assert (table.std_error[table.event >= 0] > 0).all()
    pd.testing.assert_frame_equal(stored.aggregate("event").tidy(), table)
