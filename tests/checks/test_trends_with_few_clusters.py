"""Sensitivity and pre-trend power follow the jackknife and the moderated variance."""

import numpy as np
import pandas as pd
import pytest

import did
from did.checks.sensitivity.smoothness import smooth_interval
from did.checks.shared.trends import Trends

CASTLE = "l_homicide ~ post | sid + year"
ENDS = ["conf_low", "conf_high"]


def fit(vcov, **options):
    return did.att_gt(CASTLE, did.datasets.castle(), vcov=vcov, **options)


@pytest.mark.parametrize("vcov", ["jackknife", "moderated"])
def test_the_rows_intervals_are_the_fits_own(vcov):
    rows = fit(vcov, base="universal").tidy().set_index("event").dropna(subset="std_error")
    result = fit(vcov)  # whose leads are added up
    power = result.pretrend_power(slope=0.02)
    ours = power.tidy().set_index("event").drop(-1)
    assert list(ours.index) == list(rows.index)
    np.testing.assert_allclose(ours[ENDS], rows[ENDS])
    assert f"95% {vcov} interval" in str(power)
    original = result.sensitivity("smooth", m=0, target=4).details("original")
    np.testing.assert_allclose(original[ENDS].iloc[0], rows.loc[4, ENDS].astype(float))


def test_one_moderated_lead_has_the_size_of_its_t_test():
    study = fit("moderated", base="universal").aggregate("event", (-2, 1))
    assert study.pretrend_power(slope=0).size == pytest.approx(0.05)


def test_rows_without_a_jackknife_error_are_left_out_openly():
    result = fit("jackknife")
    notes = {note.kind: note.message for note in result.sensitivity("smooth", m=0).notes}
    assert "events -9, 5" in notes["rows left out"] and "moderated" in notes["no jackknife error"]
    with pytest.raises(did.DidError, match="refit with vcov='moderated'"):
        result.sensitivity("smooth", target=5)
    alone = did.datasets.castle().groupby("sid").filter(lambda rows: rows.post.sum() in (0, 2))
    with pytest.raises(did.DidError, match="refit with vcov='moderated'"):
        did.att_gt(CASTLE, alone, vcov="jackknife").pretrend_power()


def test_a_thin_default_fit_is_told_to_refit():
    assert "vcov='moderated'" in str(fit("cluster").sensitivity("smooth", m=0).notes)
    thick = did.att_gt("y ~ treat | unit + time", did.simulate(600, 5))
    assert "moderated" not in str(thick.sensitivity("smooth", m=0))


def drifting(seed, dates):
    """Fifty random walks, of which the treated drift by 0.3 a period and gain 1."""
    rng, time = np.random.default_rng(seed), np.arange(9)
    date = np.append(dates, np.full(50 - len(dates), 99))[:, None]
    y = rng.normal(size=(50, 9)).cumsum(axis=1) + 0.3 * time * (date < 99) + (time >= date)
    columns = {"unit": np.repeat(range(50), 9), "time": np.tile(time, 50)}
    return pd.DataFrame(columns | {"d": (time >= date).ravel() * 1, "y": y.ravel()})


@pytest.mark.slow
def test_moderated_intervals_for_a_linear_trend_cover():
    dates = [3, 4, 5, 5, 6, 6]
    covered = {"cluster": [], "moderated": []}
    for seed in range(200):
        for vcov, hits in covered.items():
            result = did.att_gt("y ~ d | unit + time", drifting(seed, dates), vcov=vcov)
            trends = Trends.of(result.aggregate("event"))
            low, high = smooth_interval(
                trends.paths[0], trends.targets("mean")[0][0], 0, alpha=0.05
            )
            hits.append(low <= 1 <= high)
    rates = {vcov: np.mean(hits) for vcov, hits in covered.items()}
    print(rates)
    assert rates["cluster"] < 0.85 and rates["moderated"] > 0.92
