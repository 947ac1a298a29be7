import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, data, factor_panel, note, r_cases

import did


@r_cases("fect", "mc|ife")
def test_estimates_match_fect(case):
    call, frame, theirs = case["call"], data(case["data"]), case["values"]
    formula = "y ~ d + x | id + year" if "+ x" in call else FORMULA
    if "prop99" in case["id"]:
        formula = "PacksPerCapita ~ treated | State + Year"
    if "subset" in call:
        frame = frame.query("g > 0 or (id + 3 * year) % 17 != 0")
    penalty = re.search(r"lambda = ([\d.]+)", call)
    rank = {"penalty": float(penalty[1])} if penalty else {"factors": 2}
    result = did.matrix_completion(formula, frame, vcov="none", **rank)
    assert result.att.estimate == pytest.approx(theirs["att"])
    assert result.aggregate("cohort").overall.estimate == pytest.approx(theirs["att_unit_average"])
    if "beta" in theirs:
        assert result.coefficients["estimate"].item() == pytest.approx(theirs["beta"])
    for row in theirs["dynamic"]:
        if row["event_time"] >= 0:
            assert result.params[row["event_time"]] == pytest.approx(row["att"])


def with_gaps():
    frame = factor_panel(((10, 4), (12, 3))).sample(frac=0.85, random_state=1)
    return frame.query("g != 12 or year != 14")


def test_a_large_penalty_gives_the_imputation_estimator_also_with_gaps():
    formula = "y ~ d + x | id + year"
    ours = did.matrix_completion(formula, with_gaps(), penalty=1e3, bootstrap=20)
    plain = did.imputation(formula, with_gaps())
    assert ours.att.estimate == pytest.approx(plain.att.estimate)
    for kind in ("event", "cohort", "calendar"):
        rows = ours.aggregate(kind).params
        rows = rows[rows.index >= 0]
        assert_allclose(rows, plain.aggregate(kind).params[rows.index])
    cell = ours.aggregate("cell").tidy().query("cohort == 12 and time == 14")
    assert cell["estimate"].isna().all() and ours.nobs == len(with_gaps())


def test_with_gaps_it_is_the_iteration_written_out():
    frame, penalty = with_gaps(), 0.01
    y, d = (frame.pivot(index="id", columns="year", values=v).to_numpy() for v in "yd")
    fit = np.zeros(y.shape)
    for _ in range(3000):
        filled = np.where(d == 0, y, fit)
        effects = filled.mean(axis=0) + filled.mean(axis=1)[:, None] - filled.mean()
        left, sizes, right = np.linalg.svd(filled - effects, full_matrices=False)
        fit = effects + left * np.maximum(sizes - penalty * y.size, 0) @ right
    result = did.matrix_completion(FORMULA, frame, penalty=penalty)
    assert result.att.estimate == pytest.approx((y - fit)[d == 1].mean())
    assert np.isfinite(result.bse).all()


def test_leads_are_the_effects_of_an_earlier_adoption():
    frame = factor_panel(((12, 4),))
    leads = did.matrix_completion(FORMULA, frame, penalty=0.01, vcov="none").params.loc[:-1]
    earlier = frame.assign(d=(frame["g"] > 0) & (frame["year"] >= 9))
    effects = did.matrix_completion(FORMULA, earlier, penalty=0.01, vcov="none").params
    assert_allclose(leads, effects.loc[0:2])


def test_cross_validation_finds_factors_only_where_there_are_some():
    frame = factor_panel(((12, 5),), controls=40, shift=1.5, noise=0.2)
    result = did.matrix_completion(FORMULA, frame, vcov="none")
    assert abs(result.att.estimate - 1) < abs(did.imputation(FORMULA, frame).att.estimate - 1) / 4
    noise = frame.assign(y=np.random.default_rng(0).normal(size=len(frame)))
    errors = did.matrix_completion(FORMULA, noise, vcov="none").details("cross_validation")
    assert errors["mean_squared_error"].argmin() <= 1


def test_rows_that_nothing_predicts_are_counted():
    frame = factor_panel(((12, 4),)).query("g > 0 or year != 14")
    with pytest.warns(did.DidWarning, match="4 rows"):
        result = did.matrix_completion(FORMULA, frame, penalty=0.01, vcov="none")
    assert note(result, "not imputed") and 2 not in result.params


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (FORMULA, {"penalty": 1, "factors": 1}, "give one of them"),
        ("y ~ d + g | id + year", {}, "explain g"),
        ("y ~ I(d * (year < 14)) | id + year", {}, "returns to 0"),
    ],
)
def test_what_does_not_suit_it_is_refused(formula, options, cause):
    with pytest.raises(did.DidError, match=cause):
        did.matrix_completion(formula, factor_panel(), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("treated", "shift", "options"),
    [(1, 0.5, {}), (10, 0, {"bootstrap": 30}), (10, 1.5, {"vcov": "refit"})],
    ids=str,
)
def test_intervals_cover_in_a_panel_with_gaps(treated, shift, options):
    hits = []
    for seed in range(200):
        frame = factor_panel(((12, treated),), controls=30, seed=seed, shift=shift)
        frame = frame.sample(frac=0.95, random_state=seed)
        att = did.matrix_completion(FORMULA, frame, placebos=0, **options).att
        hits.append([att.conf_low < 1 < att.conf_high, att.estimate - 1, att.std_error])
    print("RATE matrix completion", treated, options, np.mean(hits, axis=0))
    assert np.mean(hits, axis=0)[0] >= 0.93


def test_the_errors_settle_as_the_penalty_vanishes():
    frame = factor_panel(((10, 4), (12, 3)))
    fits = [
        did.matrix_completion(FORMULA, frame, penalty=penalty, bootstrap=20, placebos=0)
        for penalty in (1e-4, 1e-6)
    ]
    assert fits[1].att.std_error == pytest.approx(fits[0].att.std_error, rel=0.1)


def test_a_note_gives_the_effect_where_synthdids_slopes_stop_short():
    frame = factor_panel(((10, 4),))
    change = np.random.default_rng(0).normal(size=len(frame)) + 2 * frame["d"]
    frame = frame.assign(y=frame["y"] + change, x=change + 10 * frame["id"])
    options = {"covariate_slopes": "optimized", "vcov": "none", "placebos": 0}
    usual, exact = (
        did.synthetic_did("y ~ d + x | id + year", frame, **options, **solver)
        for solver in ({}, {"solver": "exact"})
    )
    assert f"{exact.att.estimate:.3g}" in note(usual, "slopes unfinished").message
