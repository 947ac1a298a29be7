"""The augmented synthetic control, conformal intervals, and synthetic DID's optimized slopes."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, data, factor_panel, note, r_cases

import did

PROP99 = "PacksPerCapita ~ treated | State + Year"


def as_in_augsynth(case, **options):
    call, frame = case["call"], data(case["data"])
    penalty = re.search(r"lambda = (\d+)", call)
    options |= {"solver": "exact", "demean": "fixedeff = TRUE" in call, "placebos": 0}
    if "Ridge" in call:
        options["augment"] = "only" if "scm = FALSE" in call else True
        options["penalty"] = penalty and float(penalty[1])
    if case["data"] == "prop99":
        return did.synthetic_control(PROP99, frame, **options)
    return did.synthetic_control(FORMULA, frame.query("g in (0, 21)"), **options)


@r_cases("augsynth", "^(?!.*cross-validated)")
def test_effects_weights_and_p_values_match_augsynth(case):
    result, theirs = as_in_augsynth(case, vcov="conformal", alpha=0.1), case["values"]
    assert result.att.estimate == pytest.approx(theirs["average_att"], abs=2e-4)
    assert result.att.p_value == pytest.approx(theirs["p_joint"])
    weights = result.details("unit_weights").astype({"unit": str}).set_index("unit")["weight"]
    for row in theirs["weights"]:
        assert weights[row["unit"]] == pytest.approx(row["weight"], abs=1e-5)
    assert_allclose(
        result.details("gaps")["gap"], [row["att"] for row in theirs["effects"]], atol=5e-4
    )
    ours = result.tidy()
    after = theirs["effects"][-len(ours) :]
    reach = 2 * np.sqrt(np.mean(ours["estimate"] ** 2))  # of augsynth's grid, which has 50 points
    for row, other in zip(ours.itertuples(), after, strict=True):
        assert row.p_value == pytest.approx(other["p"])
        for end, sign, name in ((row.conf_low, -1, "ci_low"), (row.conf_high, 1, "ci_high")):
            is_cut_short = abs(other[name] - row.estimate) > reach - 1e-3
            assert sign * (end - other[name]) > -1e-3
            assert is_cut_short or sign * (end - other[name]) < reach / 24


@r_cases("augsynth", "cross-validated")
def test_cross_validation_chooses_augsynths_penalty(case):
    result, theirs = as_in_augsynth(case, vcov="none"), case["values"]
    assert f"penalty {theirs['lambda']:.4g} from" in str(result)
    assert result.att.estimate == pytest.approx(theirs["average_att"], abs=2e-4)


def test_an_interval_ends_where_the_test_starts_to_reject():
    frame = factor_panel(((14, 1),))
    options = {"augment": True, "penalty": 50, "vcov": "conformal", "alpha": 0.2, "placebos": 0}
    result = did.synthetic_control(FORMULA, frame, **options)
    high = result.tidy()["conf_high"][0]
    inside, outside = (
        did.synthetic_control(FORMULA, frame.eval(f"y = y - {h} * d"), **options).tidy()["p_value"][
            0
        ]
        for h in (high - 1e-4, high + 1e-4)
    )
    assert outside < 0.2 <= inside
    assert result.aggregate("cohort").overall.conf_low == result.att.conf_low < result.att.estimate
    total = result.aggregate("simple", scale="total").overall
    assert total.conf_high == pytest.approx(2 * result.att.conf_high)
    assert np.isnan(result.aggregate("event").combine([1, -1]).conf_low)
    assert pickle.loads(pickle.dumps(result)).att.conf_high == result.att.conf_high


def test_too_few_periods_for_the_level_give_no_end_and_say_so():
    result = did.synthetic_control(FORMULA, factor_panel(((14, 1),)), vcov="conformal")
    assert np.isinf(result.tidy()[["conf_low", "conf_high"]]).all(axis=None)
    assert "below 1/15" in note(result, "unbounded intervals").message
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("synthetic_control", {"penalty": 1}, "add augment=True"),
        ("synthetic_control", {"augment": True, "penalty": 0}, "above 0"),
        ("synthetic_control", {"vcov": "conformal"}, "one date of adoption"),
        ("synthetic_control", {"vcov": "conformal", "by": "g"}, "subgroups"),
        ("synthetic_did", {"vcov": "conformal"}, "has no vcov='conformal'"),
        ("synthetic_did", {"covariate_slopes": "optimized"}, "needs covariates"),
        ("synthetic_did", {"covariate_slopes": "optimized", "vcov": "refit"}, "one set of slopes"),
    ],
)
def test_what_does_not_apply_is_refused(method, options, cause):
    with pytest.raises(did.DidError, match=cause):
        did.fit(FORMULA, factor_panel(((10, 2), (12, 2))), method, **options)


@pytest.mark.slow
@pytest.mark.parametrize("augment", [False, True])
def test_conformal_intervals_cover_also_the_mean_of_effects_that_vary(augment):
    hits = []
    for seed in range(300):
        frame = factor_panel(((40, 1),), periods=43, seed=seed).eval("y = y + d * (year - 41)")
        options = {"augment": augment, "vcov": "conformal", "placebos": 0}
        result = did.synthetic_control(FORMULA, frame, **options)
        rows, att = result.tidy(), result.att
        covers = (rows["conf_low"] < [0, 1, 2]) & (rows["conf_high"] > [0, 1, 2])
        hits.append([covers.mean(), att.conf_low < 1 < att.conf_high, rows["conf_low"][2] > 0])
    each, mean, power = np.mean(hits, axis=0)
    print("RATE conformal", augment, each, mean, power)
    assert each >= 0.93 and mean >= 0.93 and power > 0.4


@r_cases("synthdid_covariates")
def test_optimized_slopes_match_synthdid(case):
    frame = data("factor").query(f"g in (0, {case['cohort']})").eval("z = sin(id * year)")
    formula = f"y ~ d + {' + '.join(case['covariates'])} | id + year"
    options = {"covariate_slopes": "optimized", "vcov": "none", "placebos": 0}
    result = did.synthetic_did(formula, frame, **options)
    assert result.att.estimate == pytest.approx(case["values"]["estimate"], rel=1e-6)
    assert_allclose(result.details("covariate_slopes")["slope"], case["values"]["beta"], rtol=1e-6)
    exact = did.synthetic_did(formula, frame, solver="exact", **options)
    assert exact.att.estimate == pytest.approx(result.att.estimate, abs=0.02)


def test_optimized_slopes_are_less_misled_by_a_covariate_that_follows_the_factors():
    frame = factor_panel(((30, 5),), controls=40, periods=34).eval("y = y + x")
    formula, options = "y ~ d + x | id + year", {"solver": "exact", "vcov": "none"}
    projected = did.synthetic_did(formula, frame, **options).coefficients["estimate"].item()
    optimized = did.synthetic_did(formula, frame, covariate_slopes="optimized", **options)
    assert abs(optimized.details("covariate_slopes")["slope"].item() - 1) < abs(projected - 1) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("synthetic_did", {"covariate_slopes": "optimized"}),
        ("synthetic_did", {"covariate_slopes": "projected"}),
        ("synthetic_control", {"augment": True}),
    ],
    ids=str,
)
def test_placebo_intervals_cover_with_a_covariate(method, options):
    hits = []
    for seed in range(300):
        frame = factor_panel(((12, 1),), seed=seed)
        frame["x"] = frame["d"] + np.random.default_rng([seed, 1]).normal(size=len(frame))
        frame["y"] += frame["x"]
        att = did.fit(
            "y ~ d + x | id + year", frame, method, solver="exact", placebos=0, **options
        ).att
        hits.append([att.conf_low < 1 < att.conf_high, att.estimate - 1])
    print("RATE", method, options, np.mean(hits, axis=0))
    assert np.mean(hits, axis=0)[0] >= 0.93
