import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, data, note

import did

SIMULATED = "y ~ treat | unit + time"


def test_the_minimum_detectable_effect_is_the_textbook_one_for_a_two_by_two():
    frame = did.simulate(1000, 2, cohorts={2: 0.3}, heterogeneity=3)
    y, treated = frame.pivot(index="unit", columns="time", values="y"), frame["treat"].sum()
    spread = (y[2] - y[1])[frame.groupby("unit")["treat"].max() == 0].std()
    error = spread * np.sqrt(1 / treated + 1 / (1000 - treated))
    found = did.power(SIMULATED, frame, replications=300)
    assert found.mde == pytest.approx(2.8 * error, rel=0.1)
    curve = found.tidy()
    z = curve["effect"] / error
    np.testing.assert_allclose(
        curve["power"], stats.norm.cdf(z - 1.96) + stats.norm.cdf(-z - 1.96), atol=0.08
    )


def test_the_true_effect_and_row_order_change_nothing_and_scale_carries_over(balanced):
    found = did.power(FORMULA, balanced, replications=20).mde
    other = balanced.assign(y=10 * balanced["y"] + balanced["d"] * balanced["year"])[::-1]
    assert did.power(FORMULA, other, replications=20).mde == pytest.approx(10 * found)


def test_planned_dates_are_moved_into_the_past():
    frame = did.simulate(200, 8, cohorts={5: 0.2, 7: 0.2}, effect=0)
    frame["planned"] = np.where(frame["first_treat"] > 0, frame["first_treat"] + 6, 0)
    before = did.power("y ~ 1 | unit + time", frame, cohort="planned", follow_up=2, replications=20)
    assert before.mde == pytest.approx(did.power(SIMULATED, frame, replications=20).mde)
    assert "moved back to 5" in str(before)
    with pytest.raises(did.DidError, match="follow_up=5 at most"):
        did.power("y ~ 1 | unit + time", frame, cohort="planned", follow_up=6)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        (
            "balanced",
            "y ~ d + x1 | id + year",
            {"method": "imputation", "vcov": "moderated", "cluster": "state"},
        ),
        ("balanced", FORMULA, {"method": "twfe", "event": 1, "weights": "w"}),
        ("balanced", FORMULA, {"method": "synthetic_did", "vcov": "jackknife", "solver": "exact"}),
        ("onoff", FORMULA, {"effects": 2}),
        ("cross_section", "y ~ 1 | g + year", {"cohort": "g", "panel": False}),
        ("spatial", FORMULA, {"vcov": "conley", "coordinates": "lat + lon", "cutoff": 50}),
        (
            "spatial",
            "count ~ d | id + year",
            {"method": "etwfe", "family": "poisson", "exposure": "pop"},
        ),
    ],
    ids=str,
)
def test_any_method_and_variance_is_near_its_own_standard_error(name, formula, options):
    found = did.power(formula, data(name), replications=20, **options)
    result = did.fit(formula, data(name), **{k: v for k, v in options.items() if k != "event"})
    error = result.bse[1] if "event" in options else result.att.std_error
    if "family" in options:
        error = result.aggregate("simple", scale="link").overall.std_error
    assert 1.2 < found.mde / error < 5.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["att_gt", "twfe", "poisson"])
def test_fresh_studies_find_the_minimum_detectable_effect_four_times_in_five(method):
    options = {"method": method, "weights": "size"}
    if method == "poisson":
        options = {"method": "twfe", "family": "poisson"}

    def study(seed, effect):
        frame = did.simulate(400, 5, cohorts={3: 0.2, 4: 0.2}, effect=0, persistence=0.6, seed=seed)
        frame["size"] = 1 + frame["unit"] % 10 * 3
        noise = frame["y"] - frame.groupby("unit")["y"].transform("mean")
        noise -= noise.groupby(frame["time"]).transform("mean")
        if method == "poisson":
            mean = np.exp(2 + noise / 3 + effect * frame["treat"])
            return frame.assign(y=np.random.default_rng(seed).poisson(mean))
        return frame.assign(y=noise / np.sqrt(frame["size"]) + effect * frame["treat"])

    mde = np.mean(
        [
            did.power(SIMULATED, study(s, 1), replications=60, seed=s, **options).mde
            for s in range(4)
        ]
    )
    found = [
        did.fit(SIMULATED, study(seed, mde), **options).att.p_value < 0.05 for seed in range(250)
    ]
    print("RATE power", method, np.mean(found))
    assert np.mean(found) == pytest.approx(0.8, abs=0.1)


def unusual_study(kind, seed, effect):
    """Return a formula, data with this effect, and options."""
    rng = np.random.default_rng([seed, UNUSUAL.index(kind)])
    frame = did.simulate(480, 4, cohorts={3: 0.4}, effect=0, seed=seed)
    unit, time = pd.factorize(frame["unit"])[0], pd.factorize(frame["time"])[0]
    frame["state"], frame["side"], frame["trade"] = unit // 8, unit % 2, unit % 60
    frame["group"], frame["post"] = (frame["state"] % 5 < 2) * 1, (time > 1) * 1
    frame["treat"], noise = frame["group"] * frame["post"], rng.normal(size=len(frame))

    def shocks(codes):
        return rng.normal(size=(codes.max() + 1, 4))[codes, time]

    by_state, treat = shocks(frame["state"].to_numpy()), frame["treat"]
    formula, options, y = SIMULATED, {"cluster": "state"}, noise + by_state / 2 + effect * treat
    if kind == "two ways":
        treat = frame["treat"] = ((frame["group"] == 1) | (frame["trade"] < 24)) * frame["post"]
        y = noise + by_state + shocks(frame["trade"].to_numpy()) + effect * treat
        options = {"method": "twfe", "cluster": "state + trade"}
    elif kind == "conley":
        frame["lat"], frame["lon"] = frame["state"] + unit % 8 / 40, 0.0
        options = {"method": "twfe", "vcov": "conley", "coordinates": "lat + lon", "cutoff": 21}
    elif kind.startswith("triple"):
        y = noise + 3 * by_state + frame["side"] * (by_state / 2 + effect * treat) + 2 * treat
        options |= {"method": "triple_difference", "eligible": "side"}
        if kind == "triple product":
            formula, options = "y ~ group*post*side", {"cluster": "state"}
    elif kind == "product":
        formula = "y ~ group*post"
    elif kind.startswith("iv"):
        frame["dose"] = treat + noise / 2 + rng.normal(size=len(frame)) / 2
        if "did_m" in kind:
            frame["dose"] = (frame["dose"] > 0.5) * 1
        formula, y = "y ~ dose | unit + time", noise + by_state / 2 + effect * frame["dose"]
        options |= {"method": "did_m" if "did_m" in kind else "iv", "instrument": "treat"}
    elif kind in ("logit", "probit rows"):
        chance = 0.3 + 0.06 * np.tanh(by_state) * (kind == "logit") + effect * treat
        y, options = (rng.random(len(frame)) < chance) * 1, {"method": "etwfe"}
        options |= {"family": kind.split()[0]}
        if kind == "logit":
            options["cluster"] = "state"
        else:
            formula, options = (
                "y ~ treat | group + time",
                options | {"panel": False, "vcov": "hetero"},
            )
    elif kind == "poisson rows":
        y = rng.poisson(np.exp(1 + by_state / 5 + effect * treat))
        formula, options = (
            "y ~ treat | state + time",
            {"method": "twfe", "family": "poisson", "panel": False},
        )
    return formula, frame.assign(y=y), options


UNUSUAL = ["two ways", "conley", "triple", "triple product", "product", "iv", "iv by did_m"]
UNUSUAL += ["logit", "probit rows", "poisson rows"]


@pytest.mark.parametrize("kind", UNUSUAL)
def test_other_designs_are_near_their_own_standard_errors(kind):
    formula, frame, options = unusual_study(kind, 0, effect=0.2)
    found = did.power(formula, frame, replications=20, **options)
    assert 1.6 < found.mde / did.fit(formula, frame, **options).att.std_error < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", UNUSUAL)
def test_fresh_studies_of_other_designs_find_it_four_times_in_five(kind):
    def reach(seed):
        formula, frame, options = unusual_study(kind, seed, effect=0.3)
        return did.power(formula, frame, replications=40, seed=seed, **options).mde

    mde = np.mean([reach(seed) for seed in range(6)])
    studies = (unusual_study(kind, seed, mde) for seed in range(200))
    found = [
        did.fit(formula, rows, **options).att.p_value < 0.05 for formula, rows, options in studies
    ]
    print("RATE power", kind, np.mean(found))
    assert np.mean(found) == pytest.approx(0.8, abs=0.1)


def test_equivalence_is_two_one_sided_tests_of_each_lead(balanced):
    result = did.twfe(FORMULA, balanced, cluster="state")
    leads, df = result.tidy().query("event < -1"), balanced["state"].nunique() - 1
    size, error = leads["estimate"].abs(), leads["std_error"]
    test = result.equivalence_test(bound=0.9)
    assert test.p_value == pytest.approx(stats.t.sf((0.9 - size) / error, df).max())
    assert test.smallest_bound == pytest.approx((size + stats.t.ppf(0.95, df) * error).max())
    assert result.equivalence_test(test.smallest_bound).p_value == pytest.approx(0.05)
    assert result.equivalence_test(1e-6).p_value > 0.5 and note(test, "thin design")


def test_equivalence_takes_windows_scales_and_subgroups_and_skips_anticipation(balanced):
    result = did.att_gt(FORMULA, balanced.assign(y=balanced["y"] + 9), anticipation=1, by="x2")
    table = result.aggregate("event", (-3, 0), scale="percent").equivalence_test(10).tidy()
    assert list(table["event"]) == [-3, -2, -3, -2] and note(
        result.equivalence_test(), "varying base"
    )
    for ask, cause in (
        (lambda: result.equivalence_test(-1), "above 0"),
        (lambda: result.aggregate("cohort").equivalence_test(1), "event study"),
        (lambda: did.etwfe(FORMULA, balanced).equivalence_test(1), "no lead"),
    ):
        with pytest.raises(did.DidError, match=cause):
            ask()


@pytest.mark.slow
def test_equivalence_has_its_size_at_the_bound_and_power_inside_it():
    shown = []
    for seed in range(400):
        frame = did.simulate(400, 5, cohorts={4: 0.5}, seed=seed)
        at_bound = frame["y"] + 0.5 * (frame["time"] == 1) * (frame["first_treat"] > 0)
        fits = [did.twfe(SIMULATED, rows) for rows in (frame.assign(y=at_bound), frame)]
        shown.append([fit.equivalence_test(0.5).p_value < 0.05 for fit in fits])
    size, power = np.mean(shown, axis=0)
    print("RATE equivalence", size, power)
    assert 0.02 < size < 0.08 and power > 0.8


@pytest.mark.parametrize(
    ("name", "formula", "item", "call"),
    [
        ("balanced", FORMULA, "6c", "did.power"),
        ("balanced", FORMULA, "6d", "equivalence_test"),
        ("onoff", FORMULA, "6e", "did.carryover_test"),
        ("spatial", FORMULA, "6f", "spillover="),
        ("spatial", "count ~ d | id + year", "6g", "family='poisson'"),
    ],
)
def test_the_checklist_points_to_the_call_where_it_applies(name, formula, item, call):
    calls = did.checklist(formula, data(name)).tidy().set_index("item")["next_call"]
    assert call in calls[item] and not pd.Index(["6a", "6b"]).isin(calls.index).any()
    assert ("6e" in calls) == (name == "onoff") and ("6g" in calls) == ("count" in formula)
