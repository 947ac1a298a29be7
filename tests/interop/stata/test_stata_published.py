"""The textbook's Stata lines, on its own files, against the numbers printed for them."""

import functools
import os
from pathlib import Path

import pandas as pd
import pytest
from support import PUBLISHED, data

import did
from did.datasets.cache import sources

PANEL = "prestout cnty90 year numdailies"
CLUSTERED = "absorb(cnty90) cluster(cnty90)"
EVENT_STUDY = "reg div_rate rel_time* i.state i.year [w=stpop], vce(cluster state)"
NEVER_IS_MISSING = "replace cohort = . if cohort == 0\n"


@functools.cache
def dta(name):
    data(name)  # skips if the file is absent
    return did.read(Path(os.environ["DID_DATA_HOME"], sources()[name]["file"]))


def with_state_year_dummies():
    dummies = pd.get_dummies(dta("gentzkow")["styr"], dtype="int8")
    dummies.columns = [f"styr{at + 1}" for at in range(dummies.shape[1])]
    return dta("gentzkow").join(dummies)


def check(table, ours, *described, slack=0.0):
    """Require every value, except those that only describe the data, which no command prints."""
    for name, (value, tolerance) in PUBLISHED[f"stata_{table}"].items():
        if name not in described:
            assert ours[name] == pytest.approx(value, abs=tolerance * (1 + 1e-9) + slack), name


def rows(labels, result):
    values = dict(zip(labels, result.params, strict=True))
    return values | {f"{k}, standard error": v for k, v in zip(labels, result.bse, strict=True)}


def counts(weights, prefix=""):
    return {
        f"{prefix}effects with non-zero weight": weights.n_positive + weights.n_negative,
        f"{prefix}positive weights, count": weights.n_positive,
        f"{prefix}negative weights, count": weights.n_negative,
        f"{prefix}negative weights, sum": weights.sum_negative,
        f"{prefix}positive weights, sum": weights.sum_positive,
    }


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("gentzkow_twfe", f"areg prestout i.year numdailies, {CLUSTERED}"),
        ("gentzkow_fd", "areg changeprestout changedailies, absorb(styr) cluster(cnty90)"),
        pytest.param(
            "gentzkow_twfe_stateyear",
            f"areg prestout i.year i.styr numdailies, {CLUSTERED}",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_areg(table, line):
    fit = did.stata(line, dta("gentzkow"))
    ours = {
        "coefficient": fit.att.estimate,
        "increase in turnout, percentage points (100 x coefficient)": 100 * fit.att.estimate,
        "reduction in turnout, percentage points (-100 x coefficient)": -100 * fit.att.estimate,
        "standard error": fit.att.std_error,
        "counties": int(fit.summary()._facts["Clusters"].replace(",", "")),
    }
    check(table, ours)


def test_distributed_lag():
    line = f"areg prestout i.year numdailies lag_numdailies, {CLUSTERED}"
    fit, ours = did.stata(line, dta("gentzkow")), {}
    for name, term in ("current", "numdailies"), ("lag", "lag_numdailies"):
        ours |= {f"{name}, coefficient": fit.params[term], f"{name}, standard error": fit.bse[term]}
    check("gentzkow_distributed_lag", ours)


def test_wolfers_regressions():
    fit = did.stata("reg div_rate udl i.state i.year [w=stpop], vce(cluster state)", dta("wolfers"))
    weights = did.stata(
        "twowayfeweights div_rate state year udl, type(feTR) "
        "test_random_weights(exposurelength) weight(stpop)",
        dta("wolfers"),
    )
    correlation = weights.details("predictors")["correlation"].item()
    ours = {"coefficient": fit.params["udl"], "coefficient, standard error": fit.bse["udl"]}
    ours |= {
        "observations": fit.nobs,
        "correlation of the weights with exposurelength": correlation,
    }
    check("companion_wolfers_twfe", ours)
    check("wolfers_twfe_weights", counts(weights))


def test_event_study_by_hand_made_dummies():
    fit = did.stata(EVENT_STUDY, dta("wolfers"))
    check("companion_wolfers_event_study", rows(fit.params.index, fit))
    test = did.stata(f"{EVENT_STUDY}\ntestparm rel_timeminus1-rel_timeminus9", dta("wolfers"))
    check("wolfers_event_study", {"joint pre-trend F test, p-value": test.p_value})
    assert (test.df, test.df_denominator) == (9, 50)


def test_random_timing():
    line = (
        "reg div_rate i.early_late_never if cohort!=1956&year<=1968 [w=stpop], vce(cluster state)"
    )
    test = did.stata(f"{line}\ntestparm i.early_late_never", dta("wolfers"))
    described = "states treated from 1956", "states adopting during the panel"
    check("wolfers_random_timing", {"F test, p-value": test.p_value}, *described)


@pytest.mark.parametrize("table", ["pierce_twfe", "pierce_pretrends", "pierce_pretrends_linear"])
def test_hc2_intervals(table):
    ours = {}
    for y in {name.split(",")[0] for name in PUBLISHED[f"stata_{table}"] if "," in name}:
        fit = did.stata(f"reg {y} ntrgap, vce(hc2, dfadjust)", dta("pierce_schott"))
        ours |= {f"{y}, coefficient": fit.att.estimate, "industries": fit.nobs}
        ours |= {f"{y}, 95% lower": fit.att.conf_low, f"{y}, 95% upper": fit.att.conf_high}
    check(table, ours)


def test_hc2_joint_test():
    line = "reg ntrgap lemp1997 lemp1998 lemp1999 lemp2000, vce(hc2, dfadjust)"
    test = did.stata(line, dta("pierce_schott")).test("lemp*")
    check("pierce_random_dose", {"F test, p-value": test.p_value})


def test_weights():
    weights = did.stata(f"twowayfeweights {PANEL}, type(feTR)", dta("gentzkow"))
    check("gentzkow_twfe_weights", counts(weights))
    line = "twowayfeweights delta2001 indusid cons ntrgap ntrgap, type(fdTR)"
    check("pierce_weights", counts(did.stata(line, dta("pierce_schott"))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("gentzkow_twfe_stateyear_weights", f"{PANEL}, type(feTR) controls(styr1-styr683)"),
        (
            "gentzkow_fd_weights",
            "changeprestout cnty90 year changedailies numdailies, type(fdTR) "
            "controls(styr1-styr683) test_random_weights(year)",
        ),
    ],
)
def test_weights_with_state_year_dummies(table, line):
    check(table, counts(did.stata(f"twowayfeweights {line}", with_state_year_dummies())))


def test_weights_of_several_treatments():
    line = f"twowayfeweights {PANEL}, other_treatments(lag_numdailies) type(feTR)"
    own, lag = did.stata(line, dta("gentzkow")).tidy("term").itertuples()
    check("gentzkow_distributed_lag_weights", counts(own) | counts(lag, "lag: "))
    weights = did.stata(
        "twowayfeweights div_rate state year rel_time1, type(feTR) test_random_weights(year) "
        "weight(stpop) other_treatments(rel_time2-rel_time16) "
        "controls(rel_timeminus1-rel_timeminus9)",
        dta("wolfers"),
    )
    own, second, third, *_ = weights.tidy("term").itertuples()
    ours = counts(second, "second-year effects: ") | counts(third, "third-year effects: ")
    ours["own effects, all weighted positively"] = own.n_positive
    ours["correlation of own weights with year"] = weights.details("predictors")["correlation"][0]
    check("wolfers_event_study_weights", ours)


def dyn(text, name="gentzkow"):
    fit = did.stata(f"did_multiplegt_dyn {text}", dta(name))
    labels = [f"Effect_{e + 1}" if e >= 0 else f"Placebo_{-1 - e}" for e in fit.params.index]
    ours = rows(labels, fit) | {
        "average total effect": fit.att.estimate,
        "average total effect, standard error": fit.att.std_error,
        "equal effects, p-value": fit.aggregate(window=(0, None)).test_equal().p_value,
    }
    switchers = fit.details("counts").set_index("event")["n_treated"]
    ours |= {f"effect {event + 1}, switchers": count for event, count in switchers.items()}
    return ours | {"switchers": switchers[0]}


def test_did_multiplegt_dyn():
    ours = dyn(f"{PANEL}, effects(4) placebo(4) effects_equal(all)")
    ours["effect 1, percentage points"] = 100 * ours["Effect_1"]
    check("gentzkow_dyn", ours, "counties that never switch", "switchers left out of effect 1")
    normalized = f"{PANEL}, effects(4) placebo(4) normalized effects_equal(all)"
    check("gentzkow_dyn_normalized", dyn(normalized))
    check("companion_gentzkow_dyn_normalized", dyn(f"{normalized} cluster(cnty90)"))
    check("companion_gentzkow_dyn", dyn(f"{PANEL}, effects(4) placebo(4) cluster(cnty90)"))
    lag_test = (
        f"{PANEL} if year<=first_change|same_treat_after_first_change==1, effects(2) "
        "effects_equal(all) same_switchers graph_off"
    )
    check("gentzkow_dyn_lag_test", dyn(lag_test))
    wolfers = "div_rate state year udl, effects(13) placebo(13) weight(stpop) graph_off"
    check("companion_wolfers_dyn", dyn(wolfers, "wolfers"))


def test_treatment_paths():
    ours = {}
    for k in 1, 2, 4:
        line = f"did_multiplegt_dyn {PANEL}, effects({k}) design(0.8,console) graph_off"
        shares = did.stata(line, dta("gentzkow")).details("paths").groupby("path")["share"].first()
        assert shares.sum() - shares.min() < 0.8 <= shares.sum()
        for path, share in shares.items():
            ours[f"effect {k}, percent of switchers on path ({path.replace(' ', '')})"] = (
                100 * share
            )
    check("gentzkow_dyn_paths", ours)


def test_did_multiplegt_stat():
    fit = did.stata(f"did_multiplegt_stat {PANEL}, placebo(1) exact_match", dta("gentzkow"))
    ours = {}
    for row in fit.details("slopes").query("switchers == 'both'").itertuples():
        name = row.estimand.upper() + " placebo" * (row.event < 0)
        ours |= {name: row.estimate, f"{name}, standard error": row.std_error}
        ours.setdefault("switching cells", row.n_treated)
    described = (
        f"percent of {own} switches starting from 0 newspapers" for own in ("first", "all")
    )
    check("gentzkow_static_switchers", ours, *described)


def test_did_imputation():
    line = NEVER_IS_MISSING + "did_imputation div_rate state year cohort [aweight=stpop], "
    fit = did.stata(line + "horizons(0/15) autosample minn(0) pre(9)", dta("wolfers"))
    check("wolfers_imputation_pretrends", {"F test, p-value": fit.pretrend_test().p_value})
    fit = did.stata(line + "horizons(0/12) autosample minn(0) pre(13)", dta("wolfers"))
    assert list(fit.params.index) == list(range(-13, 13))
    # Stata stops 1e-7 short of least squares, as test_regression_reference shows with dummies.
    ours = rows([f"tau{e}" for e in fit.params.index], fit)
    check("companion_wolfers_imputation", ours, slack=1e-7)


def test_eventstudyinteract():
    frame = dta("wolfers").query("cohort != 1956")
    frame = frame.drop(columns=frame.filter(like="rel_time").columns)
    event = (frame["year"] - frame["cohort"]).where(frame["cohort"] > 0).clip(-14, 12)
    for k in range(1, 14):
        frame[f"rel_time{k}"], frame[f"rel_timeminus{k}"] = event == k - 1, event == -k - 1
    fit = did.stata(
        "eventstudyinteract div_rate rel_time* [aweight=stpop], absorb(i.state i.year) "
        "cohort(cohort) control_cohort(controlgroup) vce(cluster state)",
        frame,
    )
    check("companion_wolfers_sun_abraham", rows(fit.params.index, fit))


def test_csdid_prints_the_published_table():
    line = "csdid div_rate [weight=stpop], ivar(state) time(year) gvar(cohort) notyet agg(event)"
    ours = {}
    for label, estimate, error, *_ in (
        did.stata(line, dta("wolfers")).summary("stata")._sections[0].rows
    ):
        ours |= {label: float(estimate), f"{label}, standard error": float(error)}
    assert len(ours) == 100
    check("companion_wolfers_csdid", ours)
