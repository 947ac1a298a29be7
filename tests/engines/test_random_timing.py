import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_covers, data, note, r_cases

import did

COLUMNS = {"castle": "l_homicide ~ post | sid + year", "mpdta": "lemp ~ 1 | countyreal + year"}


@r_cases("staggered")
@pytest.mark.parametrize(("vcov", "column"), [("design", "se"), ("neyman", "se_neyman")])
def test_every_aggregate_matches_r(case, vcov, column):
    frame, call, theirs = data(case["data"]), case["call"], case["values"]
    options = {"vcov": vcov, "efficient": "staggered(" in call}
    options["control"] = "last" if "staggered_sa" in call else "not_yet"
    if case["data"] == "mpdta":
        options["cohort"] = next(name for name in frame if name.startswith("first"))
    result = did.random_timing(COLUMNS.get(case["data"], FORMULA), frame, **options)
    for row in theirs["aggregates"]:
        ours = result.aggregate(row["estimand"]).overall
        assert (ours.estimate, ours.std_error) == pytest.approx((row["estimate"], row[column]))
    for row in theirs["eventstudy"]:
        assert result.params[row["event_time"]] == pytest.approx(row["estimate"])
    for row in theirs["eventstudy_vcv"]:
        ours = result.cov_params().loc[row["row"], row["col"]]
        assert ours == pytest.approx(row[column.replace("se", "vcv")], rel=1e-6)


def assigned(seed, units=300, effect=0.25):
    """The same units each time, with new random dates. Effects differ, and average ``effect``."""
    fixed = np.random.default_rng(0)
    level = fixed.normal(size=(units, 1))
    paths = level / 2 + fixed.normal(size=(units, 5))
    own = effect * (1 + 2 * (level - level.mean()))
    g = np.random.default_rng(seed).permutation(np.resize([3, 4, 0], units))[:, None]
    d = (g > 0) & (np.arange(1, 6) >= g)
    keys = {"id": np.repeat(range(units), 5), "year": np.tile(range(1, 6), units)}
    return pd.DataFrame(keys | {"d": d.ravel(), "y": (paths + d * own).ravel()})


def test_the_permutation_test_is_of_the_overall_t_and_ignores_labels():
    result = did.random_timing(FORMULA, assigned(0, effect=1), permutations=99)
    test = result.details("permutation_test").iloc[0]
    assert test["statistic"] == pytest.approx(result.att.estimate / result.att.std_error)
    assert test["p_value"] < 0.05 and "Permutation test" in str(result)
    null = assigned(0, effect=0)
    left, right = (
        did.random_timing(FORMULA, rows, permutations=99).details("permutation_test")
        for rows in (null, null.assign(id=-null["id"])[::-1])
    )
    pd.testing.assert_frame_equal(left, right)


def test_lone_and_incomplete_units_are_dropped_and_counted():
    frame = assigned(0, 30)
    frame["d"] = frame["d"].where(frame["id"] > 0, frame["year"] > 1)
    result = did.random_timing(FORMULA, frame[:-1])
    assert (note(result, "one-unit cohort").rows, note(result, "unbalanced").rows) == (5, 4)
    assert note(result, "small cohorts")


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ d + x1 | id + year", {}, "no covariates"),
        (FORMULA, {"cluster": "state"}, "average the outcome by cluster"),
        (FORMULA, {"weights": "w"}, "no weights"),
        ("y ~ xt | id + year", {}, "binary and stays on"),
    ],
)
def test_refusals(balanced, formula, options, cause):
    with pytest.raises(did.DidError, match=cause):
        did.random_timing(formula, balanced, **options)


@pytest.mark.slow
def test_intervals_cover_over_assignments_and_are_shorter_than_dids():
    rows = []
    for seed in range(600):
        frame = assigned(seed)
        att, plain = (did.random_timing(FORMULA, frame, efficient=e).att for e in (True, False))
        rows.append(
            [att.conf_low < 0.25 < att.conf_high, att.conf_low > 0, att.std_error / plain.std_error]
        )
    covers, power, length = np.mean(rows, axis=0)
    print("RATE timing", covers, power, length)
    assert 0.93 <= covers < 0.98 and power > 0.5 and length < 0.85


@pytest.mark.slow
def test_the_permutation_test_has_its_size_with_small_cohorts():
    fits = (
        did.random_timing(FORMULA, assigned(s, 18, 0), permutations=39, seed=s) for s in range(200)
    )
    accepted = [fit.details("permutation_test")["p_value"][0] > 0.05 for fit in fits]
    print("RATE permutation", np.mean(accepted))
    assert_covers(accepted)


def test_a_note_warns_where_the_default_variance_overfits():
    unit, year = np.divmod(np.arange(60 * 22), 22)
    outcome = np.random.default_rng(0).normal(size=len(unit))
    frame = pd.DataFrame({"id": unit, "year": year, "d": (unit < 30) & (year >= 20), "y": outcome})
    assert "neyman" in note(did.random_timing(FORMULA, frame), "overfitted variance").message
    for fit in (
        did.random_timing(FORMULA, frame, vcov="neyman"),
        did.random_timing(FORMULA, frame.query("year > 15")),
    ):
        assert "overfitted variance" not in {each.kind for each in fit.notes}
