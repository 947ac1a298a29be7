"""Kinds of fault that any method could have, tried on each that they could reach."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, assert_covers, assert_same, note

import did


def grid(units, periods, rows=1):
    unit, year, _ = np.indices((units, periods, rows)).reshape(3, -1)
    return pd.DataFrame({"id": unit, "year": year + 1})


def noise(frame, seed=0):
    return np.random.default_rng(seed).normal(size=len(frame))


def kinds(result):
    return {note.kind for note in result.notes}


def staggered(dates, periods, rows=1):
    frame = grid(len(dates), periods, rows).assign(g=lambda f: np.array(dates)[f.id])
    return frame.assign(d=((frame.g > 0) & (frame.year >= frame.g)) * 1, y=noise(frame))


def eligible_people(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers([4, 5, 2], size=(4000, 3)), columns=["g", "year", "el"])
    frame["g"] = np.array([9, 2, 3, 4])[frame.g]
    frame["y"] = frame.el * (frame.year >= frame.g) + rng.normal(size=len(frame))
    options = {"cohort": "g", "eligible": "el", "panel": False, "control": "not_yet"}
    return frame, did.triple_difference("y ~ 1 | g + year", frame, **options)


def test_triple_differences_in_cross_sections_count_each_means_error_once():
    frame, result = eligible_people(0)
    cells = frame.query("year in (1, 2)").groupby(["g", "el", "year"]).y
    variances = (cells.var(ddof=0) / cells.size()).groupby("g").sum()
    # The comparison cohorts are independent, so the best average of them has this variance.
    expected = variances[2] + 1 / np.sum(1 / variances.drop(2))
    assert result.aggregate("cell").bse[2, 2] == pytest.approx(np.sqrt(expected))


@pytest.mark.slow
def test_triple_differences_in_cross_sections_cover_with_several_comparison_cohorts():
    fits = [eligible_people(seed)[1] for seed in range(200)]
    assert_covers(
        [[abs(f.params[0] - 1) < 1.96 * f.bse[0], f.pretrend_test().p_value > 0.05] for f in fits]
    )


@pytest.mark.parametrize("method", ["did_l", "lag_effects", "did_m"])
def test_a_row_without_outcome_or_weight_leaves_its_cells_means(method):
    frame = staggered([3, 0] * 30, 4, rows=8)
    frame["d"] *= noise(frame, 1) > -0.3
    frame["x"], frame["w"] = noise(frame, 2), np.where(noise(frame, 3) > 1, np.nan, 1)
    frame["y"] = frame.y.mask((frame.d == 1) & (frame.x > 0.5))
    options = {"panel": False, "weights": "w"}
    ours, clean = (
        did.fit("y ~ d + x | id + year", own, method, **options) for own in (frame, frame.dropna())
    )
    assert_same(ours, clean)
    assert ours.nobs == clean.nobs


def test_row_order_moves_no_share_of_takers():
    frame = staggered([4, 0] * 30, 6, rows=10).rename(columns={"d": "z"})
    frame["d"] = (frame.index % 10 < 3 + 4 * frame.z) * 1
    orders = frame, frame.sample(frac=1, random_state=1)
    assert_same(*(did.did_m(FORMULA, own, panel=False, instrument="z") for own in orders))
    assert len(did.twfe_weights(FORMULA, orders[1], panel=False, on="switches").tidy()) == 30


def test_lp_did_keeps_its_clock_through_a_period_without_outcomes():
    frame = staggered([0, 4, 6] * 30, 8)
    frame["y"] = (frame.d * (2.0 + frame.year - frame.g) + 1e-7 * frame.y).mask(frame.year == 4)
    found = did.lp_did(FORMULA, frame, cohort="g").params.loc[0:3]
    np.testing.assert_allclose(found, [2, 3, 4, 5], atol=1e-5)
    frame["x"] = pd.Series(noise(frame)).mask(frame.year == 4)
    assert "skipped periods" in kinds(did.did_l("y ~ d + x | id + year", frame))


def test_lp_did_drops_rows_of_weight_zero():
    frame = staggered([3, 0] * 30, 4)
    bad = (frame.id < 5) & (frame.year == 4)
    ours = did.lp_did(FORMULA, frame.assign(w=1 - bad, y=frame.y.mask(bad, -999)), weights="w")
    assert_same(ours, did.lp_did(FORMULA, frame[~bad]))


def test_lp_did_does_not_count_effects_within_clusters():
    frame = staggered([2, 0] * 50, 2).assign(pair=lambda f: f.id // 2)
    gaps = np.diff(frame.y.to_numpy().reshape(50, 2, 2)).reshape(50, 2) @ [1, -1]
    paired = smf.ols("gap ~ 1", pd.DataFrame({"gap": gaps})).fit().bse.iloc[0]
    ours = did.lp_did(f"{FORMULA} + pair^year", frame, cluster="pair").att.std_error
    assert ours == pytest.approx(paired * np.sqrt(99 / 98))


@pytest.mark.parametrize(
    "call",
    [
        "att_gt",
        "twfe",
        "etwfe",
        "lp_did",
        "did_m",
        "did_l",
        "lag_effects",
        "conditional_pretrend_test",
    ],
)
def test_a_polynomial_needs_no_centring(call):
    frame = staggered([3, 0] * 200, 3)
    u = np.random.default_rng(1).integers(-10, 11, len(frame)) * 1.0
    frame["y"] += (u / 5) ** 4
    formula = "y ~ d + x + I(x**2) + I(x**3) + I(x**4) | id + year"
    near, far = (getattr(did, call)(formula, frame.assign(x=x)) for x in (u, u + 1970))
    if call == "conditional_pretrend_test":  # which also compares the covariates' own values
        assert "centre it" in note(far, "collinear").message and "collinear" not in kinds(near)
    else:
        assert_same(far, near, 1e-8)


@pytest.mark.parametrize("vcov", ["cluster", "jackknife"])
def test_a_centred_polynomial_reports_the_coefficients_as_written(vcov):
    frame = staggered([3, 0] * 20, 4)
    frame["x"] = np.random.default_rng(1).uniform(58, 62, len(frame))
    frame["square"] = frame.x**2
    formula = "y ~ d + square + x | id + year"
    ours = did.twfe(formula, frame, vcov=vcov).coefficients
    # A square that is off in its last digits is not taken for one, and is fitted as it is.
    plain = did.twfe(formula, frame.eval("square = square * (1 + 1e-12)"), vcov=vcov).coefficients
    pd.testing.assert_frame_equal(ours, plain, rtol=1e-6)


def test_balance_leaves_out_units_that_may_have_adopted_unseen():
    frame = staggered([4] * 100 + [0] * 100, 6)
    hidden = frame.assign(d=frame.d.mask((frame.id < 50) & (frame.year >= 4)))
    ours, clean = (did.balance_test(FORMULA, own) for own in (hidden, frame[frame.id >= 50]))
    assert ours.statistic == pytest.approx(clean.statistic) and "missing" in kinds(ours)


@pytest.mark.parametrize("method", ["att_gt", "twfe", "stacked", "imputation"])
def test_months_in_single_precision_are_evenly_spaced(method):
    frame = staggered([0, 4, 5] * 30, 8)
    exact = frame.assign(year=2000 + frame.year / 12, g=(2000 + frame.g / 12) * (frame.g > 0))
    for rounded in ({"year": "float32"}, {"year": "float32", "g": "float32"}, {"g": "float32"}):
        fits = (did.fit(FORMULA, own, method, cohort="g") for own in (exact, exact.astype(rounded)))
        assert_same(*fits)


def test_a_stack_that_loses_its_controls_loses_its_treated():
    frame = staggered([0, 4, 6] * 30, 8).query("g > 0 or year < 8")
    ours, rest = (
        did.stacked(FORMULA, own, reweight=True, window=(-3, 2))
        for own in (frame, frame[frame.g != 6])
    )
    assert_same(ours, rest)
    assert ours.nobs == rest.nobs


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("lag_effects", {}),
        ("iv", {"instrument": "d"}),
        ("heterogeneity", {}),
        ("triple_difference", {"eligible": "el"}),
    ],
)
def test_three_units_on_a_side_get_a_note(call, options):
    dates = [0] * 100 + [3] * 100 if call == "triple_difference" else [0] * 3 + [3] * 100
    frame = staggered(dates, 4).assign(el=lambda f: (f.id % 100 < 3) * 1)
    assert "few units" in kinds(getattr(did, call)(FORMULA, frame, **options))


@pytest.mark.parametrize("method", ["att_gt", "sun_abraham", "stacked", "did_l", "lp_did", "twfe"])
def test_a_few_heavy_units_get_a_note(method):
    frame = staggered([3, 0] * 100, 4).assign(w=lambda f: np.where(f.id < 10, 1e6, 1))
    assert "count as about 10," in str(did.fit(FORMULA, frame, method, weights="w").notes)
    mild = did.fit(FORMULA, frame.assign(w=1 + frame.id % 3), method, weights="w")
    assert "unequal weights" not in kinds(mild)


@pytest.mark.parametrize("method", ["sun_abraham", "etwfe", "imputation"])
def test_cohorts_of_two_get_a_note(method):
    frame = staggered([*range(2, 12)] * 2 + [0] * 50, 12)
    assert "small cohorts" in kinds(did.fit(FORMULA, frame, method))
