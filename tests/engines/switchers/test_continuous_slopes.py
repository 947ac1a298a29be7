"""did_m's weighting and doubly robust estimators, and its quasi-stayers."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, data, note, r_cases

import did

ESTIMATORS = {"ra": "reg", "ps": "ipw", "dr": "dr"}


@r_cases("DIDmultiplegtSTAT")
def test_slopes_match_did_multiplegt_stat(case):
    call = case["call"]
    options = {
        "estimator": ESTIMATORS[re.search('method = "(..)"', call)[1]],
        "continuous": int(re.search(r"order = (\d)", call)[1]),
        "switchers": "in" if '"up"' in call else "both",
        "cluster": "state" if "cluster" in call else None,
        "extrapolate": "noextrapolation" not in call,
    }
    has_its_error = "se is too small" not in case.get("note", "")
    for event, table in ((0, "overall"), (-1, "placebo")):
        for theirs in case["values"].get(table, []):
            # R's ATS is the regression's under every method.
            own = {"estimand": "ats", "estimator": "reg"} if theirs["estimator"] == "AS" else {}
            rows = did.did_m(FORMULA, data(case["data"]), **options | own).tidy()
            ours = rows.set_index("event").loc[event]
            expected = {
                name: theirs.get(f"{name}_corrected", theirs[name]) for name in ("estimate", "se")
            }
            assert ours["estimate"] == pytest.approx(expected["estimate"], rel=1e-6)
            assert (ours["n_treated"], ours["n_control"]) == (
                theirs["switchers"],
                theirs["stayers"],
            )
            if has_its_error:
                assert ours["std_error"] == pytest.approx(expected["se"], rel=1e-6)


def two_periods(seed, size=1000, curved=0.0, jitter=0.0):
    """Slopes are 1 + D₁/2. The chance of staying is logistic in D₁, and trends may be curved."""
    rng = np.random.default_rng(seed)
    first = rng.uniform(-1, 1, size)
    moves = rng.random(size) < 1 / (1 + np.exp(-first))
    change = moves * rng.uniform(0.5, 1.5, size) + rng.uniform(-jitter, jitter, size)
    slope = 1 + first / 2
    trend = first + curved * np.exp(2 * first) + rng.normal(size=size)
    columns = {"id": np.tile(range(size), 2), "year": np.repeat([1, 2], size)}
    columns |= {"d": [*first, *first + change], "y": [*first * 0, *trend + slope * change]}
    return pd.DataFrame(columns)


GRID = np.linspace(-1, 1, 10001)
TRUTH = np.average(1 + GRID / 2, weights=1 / (1 + np.exp(-GRID)))


@pytest.mark.parametrize("estimator", ["ipw", "dr"])
def test_the_ats_is_its_formula_written_out(estimator):
    import statsmodels.api as sm

    wide = two_periods(0, curved=1).pivot(index="id", columns="year")
    x, change, y = sm.add_constant(wide["d"][1]), wide["d"][2] - wide["d"][1], wide["y"][2]
    stays = change == 0
    inverse = (1 / change).where(~stays, 0)
    weights = (
        inverse
        - stays * sm.OLS(inverse, x).fit().predict() / sm.Logit(stays, x).fit(disp=0).predict()
    )
    if estimator == "dr":
        y = y - sm.OLS(y[stays], x[stays]).fit().predict(x)
    options = {"continuous": 1, "estimator": estimator, "estimand": "ats"}
    result = did.did_m(FORMULA, two_periods(0, curved=1), **options)
    assert result.att.estimate == pytest.approx(weights @ y / (~stays).sum())


def test_weights_remove_the_bias_of_a_wrong_regression():
    frame = two_periods(0, 100_000, curved=3)
    reg, dr = (did.did_m(FORMULA, frame, continuous=1, estimator=e).att for e in ("reg", "dr"))
    assert abs(dr.estimate - TRUTH) < 3 * dr.std_error < abs(reg.estimate - TRUTH)


def test_a_trend_that_the_weights_do_not_balance_is_noted():
    frame = two_periods(0).eval("y = y + 1000 * year")
    assert note(did.did_m(FORMULA, frame, continuous=1, estimator="ipw"), "imbalance")


def test_with_exact_matches_the_estimators_coincide():
    fits = [did.did_m(FORMULA, data("multivalued"), estimator=e) for e in ("reg", "ipw", "dr")]
    for fit in fits[1:]:
        assert_allclose(fit.params, fits[0].params)


def test_quasi_stayers_count_as_if_they_had_not_moved():
    frame = two_periods(0, jitter=0.05)
    first = frame.groupby("id")["d"].transform("first")
    still = frame.assign(d=frame["d"].where((frame["d"] - first).abs() > 0.05, first))
    ours = did.did_m(FORMULA, frame, continuous=1, threshold=0.05).att
    plain = did.did_m(FORMULA, still, continuous=1).att
    assert_allclose([ours.estimate, ours.std_error], [plain.estimate, plain.std_error])
    with pytest.raises(did.DidError, match="threshold="):
        did.did_m(FORMULA, frame, continuous=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"estimator": "ipw"}, {"estimator": "dr"}, {"threshold": 0.05}], ids=str
)
def test_intervals_cover(options):
    hits = []
    for seed in range(1000):
        frame = two_periods(seed, jitter=options.get("threshold", 0))
        slopes = did.did_m(FORMULA, frame, continuous=1, **options).details("slopes")
        rows = slopes.query("switchers == 'both'")
        hits.append((rows["conf_low"] < TRUTH) & (rows["conf_high"] > TRUTH))
    print("RATE did_m", options, np.mean(hits, axis=0))
    assert np.mean(hits, axis=0).min() >= 0.93


def test_the_periods_weights_count_only_the_units_in_use_each_by_its_weight():
    frame, options = data("stayers"), {"continuous": 1, "switchers": "in", "estimator": "dr"}
    frame = frame.assign(times=frame["id"] % 3)
    copies = pd.concat([frame.query(f"times > {k}").eval(f"id = 2 * id + {k}") for k in (0, 1)])
    weighted = did.did_m(FORMULA, frame, weights="times", **options)
    assert weighted.att.estimate == pytest.approx(
        did.did_m(FORMULA, copies, **options).att.estimate
    )
