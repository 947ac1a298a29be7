"""The decompositions of TWFE against R and the textbook."""

import os
from pathlib import Path

import pandas as pd
import pytest
from support import assert_like_r, assert_published, data, r_cases

import did
from did.interop.r.functions.twowayfeweights import twowayfeweights


def case_frame(case):
    is_packaged = case["data"] == "castle" and "l_pop" not in case["call"]
    return did.datasets.castle() if is_packaged else data(case["data"])


@r_cases("TwoWayFEWeights")
def test_weights_equal_rs(case):
    frame, tables = case_frame(case), case["tables"]
    res = twowayfeweights(data=frame, **case["args"])
    assert_like_r(case, "beta", res.estimate, case["scalars"])
    for name in ("sigma_zero", "sigma_opposite_sign"):
        assert_like_r(case, name, getattr(res, name), case["scalars"])
    terms = res.tidy("term").set_index("term")
    for record in tables["summary"]:
        for name, ours in terms.loc[record["treatment"], "n_cells":"sum_negative"].items():
            assert_like_r(case, name, ours, record)
    for record in tables.get("random_weights", []):
        ours = res.details("predictors").rename(columns={"std_error": "se"}).iloc[0]
        for name in ("estimate", "se", "correlation"):
            assert_like_r(case, name, ours[name], record)
    cells = res.tidy().set_index(["unit", "time"])["weight"]
    for record in tables.get("weights", []):
        assert_like_r(case, "weight", cells[record["group"], record["time"]], record)


@r_cases("bacondecomp")
def test_bacon_equals_rs(case):
    args, frame, records = case["args"], case_frame(case), case["tables"]["two_by_twos"]
    res = did.bacon(f"{args['formula']} | {args['id_var']} + {args['time_var']}", frame)
    dates = {"never": 99999, "always": frame["year"].min()}
    ours = {
        (r.cohort, dates.get(r.control_cohort, r.control_cohort)): r
        for r in res.tidy().itertuples()
    }
    assert len(ours) == len(records)
    for record in records:
        row = ours[record["treated"], record["untreated"]]
        assert row.type == record["type"].lower().replace("untreated", "never treated")
        assert_like_r(case, "estimate", row.estimate, record)
        assert_like_r(case, "weight", row.weight, record)
    for name in case["scalars"]:
        assert_like_r(case, name, getattr(res, name.replace("beta", "estimate")), case["scalars"])


def counts(res, term=0, prefix=""):
    row = res.tidy("term").iloc[term]
    return {
        f"{prefix}effects with non-zero weight": row.n_positive + row.n_negative,
        f"{prefix}positive weights, count": row.n_positive,
        f"{prefix}negative weights, count": row.n_negative,
        f"{prefix}positive weights, sum": row.sum_positive,
        f"{prefix}negative weights, sum": row.sum_negative,
    }


def test_the_gentzkow_weights():
    frame, formula = data("gentzkow"), "prestout ~ numdailies | cnty90 + year"
    assert_published("gentzkow_twfe_weights", counts(did.twfe_weights(formula, frame)))
    for effect in ("styr", "st^year"):
        res = did.twfe_weights(f"{formula} + {effect}", frame)
        assert_published("gentzkow_twfe_stateyear_weights", counts(res))
    res = did.twfe_weights(
        "changeprestout ~ changedailies | cnty90 + year + styr",
        frame, regression="fd", differenced=True, treatment_level="numdailies", predictors="year",
    )  # fmt: skip
    assert_published("gentzkow_fd_weights", counts(res))
    test = res.details("predictors").iloc[0]
    assert (round(test.correlation, 4), round(test.statistic, 2)) == (-0.0632, -3.28)
    for options in ({"lags": 1}, {"other_treatments": "lag_numdailies"}):
        res = did.twfe_weights(formula, frame, **options)
        assert_published("gentzkow_distributed_lag_weights", counts(res) | counts(res, 1, "lag: "))


def test_the_wolfers_weights():
    frame, formula = data("wolfers"), "div_rate ~ udl | state + year | weights=stpop"
    res = did.twfe_weights(formula, frame, predictors="exposurelength")
    assert_published("wolfers_twfe_weights", counts(res))
    name = "correlation of the weights with exposurelength"
    assert_published(
        "companion_wolfers_twfe", {name: res.details("predictors").correlation[0]}, name
    )
    # The book's dummies date Oklahoma's law to 1953, and put Alaska in the last bin throughout.
    dated = frame.assign(cohort=frame.state.map({1: 1900, 37: 1953}).fillna(frame.cohort))
    from_dates = did.twfe_weights(
        formula, dated, cohort="cohort", event=0, bin=(-10, 15), predictors="year"
    )
    from_dummies = twowayfeweights(
        frame, "div_rate", "state", "year", "rel_time1", weights=frame.stpop,
        other_treatments=[f"rel_time{k}" for k in range(2, 17)],
        controls=[f"rel_timeminus{k}" for k in range(1, 10)], test_random_weights="year",
    )  # fmt: skip
    for res, first in ((from_dates, 10), (from_dummies, 0)):
        ours = counts(res, first + 1, "second-year effects: ")
        ours |= counts(res, first + 2, "third-year effects: ")
        ours["own effects, all weighted positively"] = res.n_positive
        ours["correlation of own weights with year"] = res.details("predictors").correlation[0]
        assert_published("wolfers_event_study_weights", ours)
        assert res.n_negative == 0


def test_the_pierce_schott_weights():
    wide = data("pierce_schott")
    res = twowayfeweights(wide, "delta2001", "indusid", "cons", "ntrgap", "fdTR", "ntrgap")
    assert_published("pierce_weights", counts(res))
    long = did.datasets.pierce_schott(long=True).query("year in (2000, 2001)")
    assert_published(
        "pierce_weights", counts(did.twfe_weights("lemp ~ dose | indusid + year", long))
    )


def test_the_enikolopov_weights():
    file = Path(os.environ.get("DID_DATA_HOME", ""), "enikolopov.csv.gz")
    if not file.exists():
        pytest.skip(f"{file.name} is not in the folder that DID_DATA_HOME names")
    res = did.twfe_weights("votes_sps ~ ntv | tik_id + year", pd.read_csv(file))
    assert_published("enikolopov_weights", counts(res))
