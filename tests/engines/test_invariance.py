"""What must not matter, tried on every method with the least that it needs to run."""

import numpy as np
import pandas as pd
import pytest
from support import PANEL_METHODS, assert_same, numbers, with_own_doses

import did

NEEDS = {
    "iv": {"instrument": "pushed"},
    "triple_difference": {"eligible": "odd"},
    "changes_in_changes": {"bootstrap": 20},
    "synthetic_control": {"vcov": "none", "demean": True},
    "synthetic_did": {"vcov": "jackknife"},
    "interactive_fe": {"vcov": "none", "factors": 1},
    "matrix_completion": {"vcov": "none"},
}
WITHOUT_COVARIATES = {"changes_in_changes", "had", "dose_response", "random_timing"}
WITHOUT_WEIGHTS = {"had", "random_timing", "synthetic_control", "synthetic_did", "interactive_fe"}
WITHOUT_WEIGHTS |= {"matrix_completion"}
FORMULA = "y ~ d | id + year"


def study(method):
    """Six periods, with two cohorts or, for had, with doses that begin at one date."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(48 * 6), 6)
    cohort = np.array([3, 4, 99, 99])[unit // 2 % 4]
    frame = pd.DataFrame({"id": unit, "year": year, "odd": unit % 2, "state": unit % 11})
    frame["w"], frame["x"] = rng.integers(1, 4, 48)[unit], rng.normal(size=len(unit))
    frame["d"] = (year >= cohort) * 1.0
    if method == "had":
        frame["d"] = (year >= 3) * (cohort < 99) * rng.uniform(1, 2, 48)[unit]
    frame["pushed"] = frame.d * (1 + unit % 3)
    return with_own_doses(
        method, frame.assign(y=frame.d + 0.3 * frame.x + rng.normal(size=len(unit)))
    )


def fit(method, frame, formula=FORMULA, **options):
    return did.fit(formula, frame, method, **NEEDS.get(method, {}) | options)


def all_but(left_out=()):
    return pytest.mark.parametrize("method", sorted(PANEL_METHODS.keys() - set(left_out)))


@all_but({"random_timing"})
def test_clustering_on_a_copy_of_the_unit(method):
    frame = study(method).assign(copy=lambda f: "c" + (f.id * 7 % 48).astype(str))
    assert_same(fit(method, frame, cluster="copy"), fit(method, frame))


@all_but(WITHOUT_WEIGHTS)
def test_whole_weights_against_repeated_units(method):
    frame = study(method)
    copies = frame.loc[frame.index.repeat(frame.w)]
    copies = copies.assign(id=10 * copies.id + copies.groupby(["id", "year"]).cumcount())
    weighted = numbers(fit(method, frame, weights="w", cluster="state"))
    repeated = numbers(fit(method, copies, cluster="state"))
    np.testing.assert_allclose(weighted[:, 0], repeated[:, 0], atol=1e-9)
    # Small-sample factors count rows.
    np.testing.assert_allclose(weighted[:, 1], repeated[:, 1], rtol=0.05)


SPELLINGS = [
    lambda t: t + 2001.0,
    lambda t: (t + 2001).astype(str),
    lambda t: pd.to_datetime((t + 2001).astype(str) + "-12-31"),
    lambda t: pd.Series(pd.period_range("2010Q3", periods=6, freq="Q")[t]),
    lambda t: t.map(
        dict(enumerate(["2010m10", "2010m11", "2010m12", "2011m1", "2011m2", "2011m3"]))
    ),
    lambda t: pd.date_range("2021-03-26", periods=6, tz="Europe/London").tz_convert("UTC")[t],
    lambda t: pd.Categorical.from_codes(t, list("fedcba"), ordered=True),
]


@all_but()
def test_any_spelling_of_time(method):
    frame = study(method)
    expected = fit(method, frame)
    for spelt in SPELLINGS:
        assert_same(fit(method, frame.assign(year=spelt(frame.year))), expected)
    weekdays = frame.assign(year=pd.bdate_range("2024-01-03", periods=6)[frame.year])
    assert_same(fit(method, weekdays, event_time="periods"), expected)


@all_but(WITHOUT_COVARIATES)
def test_shifting_a_covariate(method):
    frame, formula = study(method), "y ~ d + x | id + year"
    assert_same(fit(method, frame.eval("x = x + 1e4"), formula), fit(method, frame, formula), 1e-6)


# Effects reshape the distributions that one compares, and the changes that set the other's penalty.
# Under random timing, the units' levels are noise like any other.
@all_but({"changes_in_changes", "synthetic_did", "random_timing"})
@pytest.mark.parametrize("column", ["id", "year"])
def test_adding_an_effect_to_the_outcome(method, column):
    frame = study(method)
    moved = frame.assign(y=frame.y + np.random.default_rng(1).normal(size=48)[frame[column]])
    ours, expected = numbers(fit(method, moved)), numbers(fit(method, frame))
    np.testing.assert_allclose(ours, expected, atol=1e-7)


@all_but()
def test_a_file_against_its_frame(method, tmp_path):
    frame = study(method)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    frame.rename(columns=str.upper).to_parquet(tmp_path / "a.parquet")
    for file in tmp_path.iterdir():
        assert_same(fit(method, file), fit(method, frame))
