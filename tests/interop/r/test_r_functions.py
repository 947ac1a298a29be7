"""R's own calls, argument for argument, against R's numbers."""

import numpy as np
import pytest
from support import (
    FORMULA,
    assert_estimate_like_r,
    assert_rows_like_r,
    assert_same,
    case_data,
    data,
    r_cases,
)

import did

NAMES = {"yname": "y", "tname": "year", "idname": "id", "gname": "g"}


@pytest.mark.slow
@r_cases("did")
def test_att_gt(case):
    fit = did.r.att_gt(data=case_data(case), **case["args"])
    cells = fit.aggregate("cell")
    assert_rows_like_r(case, cells, case["tables"]["att_gt"], cohort="group", time="time")
    if "simple" in case["tables"]:
        overall = did.r.aggte(fit, type="simple", na_rm=True).overall
        assert_estimate_like_r(case, overall, case["tables"]["simple"][0])


@r_cases("did2s")
def test_did2s(case):
    fit, rows = did.r.did2s(data=case_data(case), **case["args"]), case["tables"]["coefficients"]
    if "i(" not in case["args"]["second_stage"]:
        assert_estimate_like_r(case, fit.att, rows[0])
    else:
        for ours, theirs in zip(fit.tidy().itertuples(), rows, strict=True):
            assert_estimate_like_r(case, ours, theirs)


@r_cases("didimputation")
def test_did_imputation(case):
    fit, tables = did.r.did_imputation(data=case_data(case), **case["args"]), case["tables"]
    if "static" in tables:
        assert_estimate_like_r(case, fit.att, tables["static"][0])
    else:
        rows = tables["horizons"] + tables.get("pretrends", [])
        assert_rows_like_r(case, fit, rows, event="event_time")
        assert len(fit.params) == len(rows)


@pytest.mark.slow
@r_cases("DIDmultiplegtDYN")
def test_did_multiplegt_dyn(case):
    fit = did.r.did_multiplegt_dyn(df=case_data(case), **case["args"])
    rows = [row | {"event": row["ell"] - 1} for row in case["tables"]["effects"]]
    assert_rows_like_r(case, fit, rows, event="event")


def test_defaults_are_those_of_r(balanced):
    fit = did.r.att_gt(**NAMES, data=balanced, print_details=False)
    assert_same(fit, did.att_gt(FORMULA, balanced, bootstrap=1000))
    text = str(did.r.aggte(fit, **{"na.rm": True}).summary(style="r"))
    assert "group/cohort aggregation" in text and "Simult." in text
    assert "Pointwise" in str(did.r.aggte(fit, "dynamic", cband=False).summary(style="r"))


def test_did2s_dates_cohorts_by_event_time_where_a_gap_hides_adoption(balanced):
    frame = balanced.query("year != g or id % 2 == 0")
    frame = frame.assign(e=np.where(frame["g"] > 0, frame["year"] - frame["g"], np.inf))
    fit = did.r.did2s(frame, "y", "~ 0 | year + id", "~ i(e, ref = c(-1, Inf))", "d", "state")
    expected = did.two_stage(FORMULA, frame, cohort="g", cluster="state")
    np.testing.assert_allclose(fit.bse, expected.bse.drop(-1))
    assert fit.pretrend_test() == expected.pretrend_test()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: did.r.att_gt(**NAMES, data=f, fix_weights="varying"), "no argument 'fix_w"),
        (lambda f: did.r.att_gt(**NAMES, data=f, control_group="not_yet"), "notyettreated"),
        (lambda f: did.r.att_gt(**NAMES, data=f, bstrap="FALSE"), "True or False"),
        (lambda f: did.r.att_gt(**NAMES, data=f, xformla="y ~ x1"), "one-sided"),
        (lambda f: did.r.att_gt(data=f), "yname"),
        (lambda f: did.r.aggte(did.r.att_gt(**NAMES, data=f), alp=0.1), "cannot change alp"),
        (lambda f: did.r.aggte(did.r.att_gt(**NAMES, data=f), balance_e=1), "ignores balance_e"),
        (lambda f: did.r.did2s(f, "y", "~ 0 | id", "~ d", "x1", "id"), "0 and 1"),
        (lambda f: did.r.did_imputation(f, **NAMES, wtr="w"), "no argument 'wtr'"),
        (lambda f: did.r.did_imputation(f, **NAMES, pretrends=[-3, -2]), "last periods"),
        (lambda f: did.r.did_imputation(f, **NAMES, horizon=[40]), "None of the rows"),
        (lambda f: did.r.did_multiplegt_dyn(f, "y", "id", "year", "d", save_sample=True), "save_s"),
    ],
)
def test_refusals_name_the_argument(balanced, call, message):
    with pytest.raises(did.DidError, match=message):
        call(balanced)


def test_aggte_wants_na_rm_for_missing_cells():
    frame = data("balanced").query("g != 2005 or year != 2006")
    fit = did.r.att_gt(**NAMES, data=frame, allow_unbalanced_panel=True, bstrap=False)
    with pytest.raises(did.DidError, match="na_rm=True"):
        did.r.aggte(fit)
