"""Intervals and bands cover the truth at their nominal rate."""

import numpy as np
import pandas as pd
import pytest
from support import assert_covers, lagged_panel

import did

pytestmark = pytest.mark.slow

REPLICATIONS = 400
COHORTS = {3: 0.2, 4: 0.2, 5: 0.2}
TRUE_ATT = (1 + 1.5 + 2 + 1 + 1.5 + 1) / 6


def hits(result, true_att=TRUE_ATT):
    """Whether the overall interval, the interval at event 1, the band and the pre-test hold."""
    study = result.tidy().dropna(subset="std_error").set_index("event")
    truth = np.where(study.index < 0, 0, 1 + study.index / 2)
    return (
        result.att.conf_low <= true_att <= result.att.conf_high,
        study.conf_low[1] <= 1.5 <= study.conf_high[1],
        np.all((study.band_low <= truth) & (truth <= study.band_high)),
        result.pretrend_test().p_value > 0.05,
    )


@pytest.mark.parametrize(
    ("terms", "design", "options"),
    [
        ("treat", {}, {}),
        ("treat + x", {"confounding": 0.5}, {"control": "not_yet"}),
        ("treat", {"clusters": 200, "cluster_noise": 1}, {"cluster": "cluster", "bootstrap": 999}),
    ],
)
def test_att_gt(terms, design, options):
    panels = (
        did.simulate(
            1000, 5, cohorts=COHORTS, heterogeneity=1, persistence=0.5, seed=seed, **design
        )
        for seed in range(REPLICATIONS)
    )
    assert_covers([hits(did.fit(f"y ~ {terms} | unit + time", df, **options)) for df in panels])


@pytest.mark.parametrize("method", ["imputation", "two_stage", "sun_abraham", "stacked", "did_l"])
def test_staggered_designs(method):
    """Two-stage counts the error of the cohorts' shares; the others condition on them."""
    options = {"reweight": True, "window": (-3, 1)} if method == "stacked" else {}
    found = []
    for seed in range(REPLICATIONS):
        df = did.simulate(1000, 5, cohorts=COHORTS, heterogeneity=1, persistence=0.5, seed=seed)
        event = (df.time - df.first_treat)[df.treat == 1]
        truth = {"two_stage": TRUE_ATT, "stacked": 1.25}.get(method, 1 + event.mean() / 2)
        found.append(hits(did.fit("y ~ treat | unit + time", df, method, **options), truth))
    assert_covers(found)


def test_treatments_that_turn_off():
    found = []
    for seed in range(REPLICATIONS):
        static = lagged_panel([2.0], noise=1, units=1000, seed=seed)
        dynamic = lagged_panel([2.0, 1.0], noise=1, units=1500, seed=seed).query("was_steady")
        discounted = did.did_l(
            "y ~ d | id + year", static, discount=0.9, base="varying", vcov="path"
        )
        slopes = did.did_m("y ~ d | id + year", static)
        lags = did.lag_effects("y ~ d | id + year", dynamic, lags=2).tidy()
        found.append([
            *(own.att.conf_low <= 2 <= own.att.conf_high for own in (discounted, slopes)),
            *(own.pretrend_test().p_value > 0.05 for own in (discounted, slopes)),
            *((lags.conf_low <= [2, 1, 0]) & (lags.conf_high >= [2, 1, 0])),
        ])  # fmt: skip
    assert_covers(found)


@pytest.mark.slow
def test_did_l_with_a_covariate_that_moves_with_the_treatment():
    frame = pd.DataFrame({"id": np.repeat(np.arange(200), 2), "year": np.tile([0, 1], 200)})
    frame["d"], hits = (frame.id < 100) * frame.year, []
    for seed in range(400):
        x, error = np.random.default_rng(seed).normal(size=(2, len(frame)))
        own = frame.assign(x=x + 4 * frame.d, y=lambda f, e=error: f.d + 0.2 * f.x + e)
        fits = [did.did_l("y ~ d + x | id + year", own, vcov=v).att for v in ("delta", "cluster")]
        hits.append([att.conf_low < 1 < att.conf_high for att in fits])
    print("delta, default:", np.mean(hits, axis=0))
    assert_covers(np.array(hits)[:, 0])
    assert np.mean(hits, axis=0)[0] >= 0.93
