"""DID_ℓ and DID_M against R's DIDmultiplegtDYN, and against the textbook."""

import pytest
from support import (
    assert_estimate_like_r,
    assert_like_r,
    assert_published,
    assert_rows_like_r,
    data,
    r_cases,
)

import did

COUNTS = {"n": "nobs", "n_weighted": "nobs_weighted"}
COUNTS |= {"switchers": "n_treated", "switchers_weighted": "n_treated_weighted"}

NEWSPAPERS = "prestout ~ numdailies | cnty90 + year"
RENAMED = {"effects": "effects", "placebo": "placebos", "weight": "weights"}
RENAMED |= {
    name: name for name in ("normalized", "cluster", "switchers", "continuous", "same_switchers")
}
FLAGS = {
    "same_switchers_pl": {"same_switchers": "placebos"},
    "only_never_switchers": {"control": "never"},
    "dont_drop_larger_lower": {"crossing": "keep"},
    "drop_if_d_miss_before_first_switch": {"missing_treatment": "drop"},
    "less_conservative_se": {"vcov": "path"},
    "predict_het": {"predictors": "x1"},
}


def fit_like(case):
    args = case["args"]
    options = {ours: args[theirs] for theirs, ours in RENAMED.items() if theirs in args}
    for flag in FLAGS.keys() & args.keys():
        options |= FLAGS[flag]
    controls = args.get("controls", [])
    right = " + ".join(
        [args["treatment"], *([controls] if isinstance(controls, str) else controls)]
    )
    effects = "+ region^year" * ("trends_nonparam" in args) + "+ id[year]" * ("trends_lin" in args)
    formula = f"{args['outcome']} ~ {right} | {args['group']} + {args['time']} {effects}"
    return did.did_l(formula, data(case["data"]), **options)


@r_cases("DIDmultiplegtDYN")
def test_agrees_with_r(case):
    result, tables, scalars = fit_like(case), case["tables"], case["scalars"]
    records = [row | {"event": row["ell"] - 1} for row in tables["effects"]]
    records += [row | {"event": -1 - row["ell"]} for row in tables.get("placebos", [])]
    assert_rows_like_r(case, result, records, event="event")
    counts = result.details("counts").set_index("event")
    for record in records:
        for column in COUNTS.keys() - {*case.get("unreliable", [])}:
            assert_like_r(case, column, counts.loc[record["event"], COUNTS[column]], record)
    for record in tables.get("average_total_effect", []):
        assert_estimate_like_r(case, result.att, record)
        assert f"over {scalars['average_periods_cumulated']:.4g} periods" in " ".join(
            str(result).split()
        )
    effects = result.aggregate("event", window=(0, None))
    tests = {"joint_effects": effects.test_zero, "effects_equal": effects.test_equal}
    for name, test in (tests | {"joint_placebos": result.pretrend_test}).items():
        if scalars.get(f"p_{name}") is not None:
            assert_like_r(case, f"p_{name}", test().p_value, scalars)
    for record in tables.get("predict_het", []):
        row = result.details("predictors").set_index("event").loc[record["ell"] - 1]
        for column, ours in {
            "estimate": row.estimate,
            "se_hc2": row.std_error,
            "p_joint_hc2": row.joint_p_value,
        }.items():
            assert_like_r(case, column, ours, record)


def stata_names(result):
    ours = {"average total effect": result.att.estimate}
    ours["average total effect, standard error"] = result.att.std_error
    for row in result.tidy().itertuples():
        name = f"Effect_{row.event + 1}" if row.event >= 0 else f"Placebo_{-1 - row.event}"
        ours |= {name: row.estimate, f"{name}, standard error": row.std_error}
    equal = result.aggregate("event", window=(0, None)).test_equal()
    return ours | {"equal effects, p-value": equal.p_value}


def test_the_newspaper_event_studies():
    gentzkow = data("gentzkow")
    result = did.fit(NEWSPAPERS, gentzkow, effects=4, placebos=4)
    assert result.method == "did_l"
    assert_published("companion_gentzkow_dyn", stata_names(result))
    switchers = result.tidy().set_index("event").n_treated
    never = (gentzkow.groupby("cnty90").numdailies.nunique() == 1).sum()
    ours = {f"effect {ell}, switchers": switchers[ell - 1] for ell in (1, 4)}
    ours |= {
        "effect 1, percentage points": 100 * result.params[0],
        "counties that never switch": never,
    }
    assert_published(
        "gentzkow_dyn", ours | {"switchers left out of effect 1": 1195 - never - switchers[0]}
    )
    normalized = did.fit(NEWSPAPERS, gentzkow, effects=4, placebos=4, normalized=True)
    assert_published("companion_gentzkow_dyn_normalized", stata_names(normalized))
    assert_published("gentzkow_dyn_normalized", stata_names(normalized))
    book = [1, 0.48, 0.52, 0.35, 0.31, 0.33, 0.28, 0.26, 0.23, 0.24]
    assert normalized.details("lag_weights").weight.tolist() == pytest.approx(book, abs=0.01)


def test_the_newspaper_paths_and_lag_test():
    gentzkow, ours = data("gentzkow"), {}
    for ell in (1, 2, 4):
        for row in (
            did.fit(NEWSPAPERS, gentzkow, effects=ell, paths=3).details("paths").itertuples()
        ):
            ours[f"effect {ell}, percent of switchers on path ({row.path.replace(' ', '')})"] = (
                100 * row.share
            )
    assert_published("gentzkow_dyn_paths", ours)
    steady = gentzkow.query("year <= first_change or same_treat_after_first_change == 1")
    result = did.fit(NEWSPAPERS, steady, effects=2, same_switchers=True)
    assert_published(
        "gentzkow_dyn_lag_test", stata_names(result) | {"switchers": result.tidy().n_treated.max()}
    )


def test_the_newspaper_slopes():
    slopes = did.did_m(NEWSPAPERS, data("gentzkow")).details("slopes").query("switchers == 'both'")
    ours = {"switching cells": slopes.n_treated.max()}
    for row in slopes.itertuples():
        name = row.estimand.upper() + " placebo" * (row.event < 0)
        ours |= {name: row.estimate, f"{name}, standard error": row.std_error}
    assert_published("gentzkow_static_switchers", ours, "ATS")
    assert_published("gentzkow_static_switchers", ours, "cells")


def test_the_wolfers_event_study():
    result = did.did_l("div_rate ~ udl | state + year | weights=stpop", data("wolfers"), effects=13)
    assert_published("companion_wolfers_dyn", stata_names(result))
