"""People who move, groups that come and go, and weak overlap."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, note

import did


def kinds(result):
    return {found.kind for found in result.notes}


@pytest.fixture
def movers():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(200 * 6), 6)
    home, away = rng.integers(12, size=(2, 200))
    state = np.where((unit < 40) & (year >= 3), away[unit], home[unit])
    cohort = np.array([2, 4, np.inf])[home[unit] % 3]
    frame = pd.DataFrame({"id": unit, "year": year, "state": state, "g": cohort})
    return frame.assign(d=(year >= cohort) * 1.0, y=rng.normal(size=len(unit)))


def test_twfe_sums_movers_scores_by_the_state_of_each_row(movers):
    net = movers[["y", "d"]]
    for effect in ("id", "year"):
        net = net - net.groupby(movers[effect]).transform("mean")
    slope = net.d @ net.y / (net.d @ net.d)
    scores = (net.d * (net.y - slope * net.d)).groupby(movers.state).sum() / (net.d @ net.d)
    att = did.twfe(FORMULA, movers, cluster="state", small_sample="none").att
    assert (att.estimate, att.std_error) == pytest.approx((slope, np.linalg.norm(scores)))


@pytest.mark.parametrize("method", ["twfe", "imputation", "two_stage", "sun_abraham", "stacked"])
def test_movers_count_as_rows_do(movers, method):
    options = {"cluster": "state", "cohort": "g"}
    ours, as_rows = (did.fit(FORMULA, movers, method, panel=p, **options) for p in (True, False))
    assert ours.att.std_error == pytest.approx(as_rows.att.std_error)
    jackknife = did.fit(FORMULA, movers, method, vcov="jackknife", **options)
    refit = did.fit(FORMULA, movers[movers.state != 0], method, **options)
    assert jackknife.details("leave_one_out").estimate[0] == pytest.approx(refit.att.estimate)


def test_methods_that_follow_units_say_how_to_cluster_movers(movers):
    with pytest.raises(did.DidError, match="its first value"):
        did.att_gt(FORMULA, movers, cluster="state")
    with pytest.raises(did.DidError, match="changes within units"):
        did.imputation(FORMULA, movers, cluster="year")


@pytest.mark.parametrize("method", ["att_gt", "etwfe"])
@pytest.mark.parametrize("unit", ["state", "g"])
def test_groups_that_leave_a_survey_are_named(method, unit):
    state, year = np.divmod(np.arange(40 * 6).repeat(10), 6)
    frame = pd.DataFrame({"state": state, "year": year, "g": np.where(state % 2, np.inf, 3)})
    frame["y"] = 0.2 * state + (year >= frame.g) + np.random.default_rng(0).normal(size=len(year))
    formula = f"y ~ 1 | {unit} + year | cohort=g, panel=False, cluster=state"
    left = frame.query("not (g > 9 and state > 36 and year >= 3)")
    assert "composition" not in kinds(did.fit(formula, frame, method))
    assert "(37, 39)" in note(did.fit(formula, left, method), "composition").message
    advised = did.imputation("y ~ 1 | state + year", left, cohort="g", panel=False)
    assert advised.att.estimate == pytest.approx(1, abs=0.15)


def selected(seed, strength, units=150):
    """Two periods, an effect of 1, and selection on x by a logit."""
    rng = np.random.default_rng(seed)
    x, (unit, year) = rng.normal(size=units), np.divmod(np.arange(2 * units), 2)
    is_treated = rng.random(units) < 1 / (1 + np.exp(-strength * (x - 1)))
    frame = pd.DataFrame({"id": unit, "year": year, "x": x[unit], "d": is_treated[unit] * year})
    return frame.assign(y=frame.x * year + frame.d + rng.normal(size=2 * units))


@pytest.mark.parametrize("options", [{}, {"estimator": "ipw"}, {"panel": False}, {"folds": 5}])
def test_weak_overlap_is_named(options):
    formula = "y ~ d + x | id + year"
    assert "weak overlap" not in kinds(did.att_gt(formula, selected(0, 0.5), **options))
    assert "weak overlap" in kinds(did.att_gt(formula, selected(0, 2.5), **options))
    assert "weak overlap" not in kinds(did.att_gt(formula, selected(0, 2.5), estimator="reg"))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["dr", "ipw"])
@pytest.mark.parametrize(("strength", "units"), [(1.5, 150), (3, 150), (2, 500), (3, 2000)])
def test_intervals_cover_unless_overlap_is_named(estimator, strength, units):
    formula = f"y ~ d + x | id + year | estimator={estimator}"
    fits = [did.att_gt(formula, selected(seed, strength, units)) for seed in range(200)]
    fits = [fit for fit in fits if np.isfinite(fit.att.conf_low)]
    silent = [fit.att for fit in fits if "weak overlap" not in kinds(fit)]
    assert sum(not att.conf_low < 1 < att.conf_high for att in silent) <= 0.08 * len(fits)


@pytest.mark.parametrize("options", [{}, {"panel": False}, {"estimator": "ipw", "panel": False}])
def test_covariates_of_the_period_alone_leave_att_gt_as_it_is(balanced, options):
    ours = did.att_gt("y ~ d + x1 + C(year) + I(x1 + year) | id + year", balanced, **options)
    assert_same(ours, did.att_gt("y ~ d + x1 | id + year", balanced, **options))
    assert "C(year)" in note(ours, "collinear").message


def test_lp_did_from_all_base_periods_cancels_period_effects_despite_gaps(balanced):
    gappy = balanced.query("id % 3 > 0 or year != 2002")
    fits = [
        did.lp_did(FORMULA, gappy.eval(f"y = y + {b} * year"), base_periods="all") for b in (0, 2)
    ]
    assert_same(*fits, 1e-7)


def test_lag_effects_errors_allow_each_switcher_its_own_dose():
    unit, year = np.divmod(np.arange(200 * 4), 4)
    dose = (year >= 2) * (unit < 100) * np.random.default_rng(0).uniform(1, 3, 200)[unit]
    frame = pd.DataFrame({"id": unit, "year": year, "d": dose})
    frame["noise"] = np.random.default_rng(1).normal(size=len(unit))
    small, large = (did.lag_effects(FORMULA, frame.eval(f"y = noise + {b} * d")) for b in (0, 10))
    np.testing.assert_allclose(large.bse, small.bse)
    # The variance of mean(ΔY / dose) − mean(1 / dose) · the controls' mean ΔY.
    inverse = 1 / dose[2:400:4]
    exact = np.sqrt(2 * (inverse**2).mean() / 100 + 2 * inverse.mean() ** 2 / 100)
    assert large.att.std_error == pytest.approx(exact, rel=0.15)
