"""The imputation and regression methods against R, and against published tables."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import (
    PUBLISHED,
    assert_estimate_like_r,
    assert_published,
    assert_rows_like_r,
    case_data,
    data,
    r_cases,
)

import did


def our_formula(outcome, treatment, r_right_side):
    terms, effects = (side.strip(" ~") for side in r_right_side.split("|"))
    effects = effects.replace("region^year", "year + region^year")
    right = treatment if terms in ("", "0") else f"{treatment} + {terms.lstrip('+ ')}"
    return f"{outcome} ~ {right} | {effects} | panel={not effects.startswith('g ')}"


def by_cohort(records):
    return [row | {"group": int(re.search(r"\d{4}", row["term"])[0])} for row in records]


@r_cases("did2s")
def test_two_stage_agrees_with_did2s(case):
    args, records = case["args"], case["tables"]["coefficients"]
    formula = our_formula("y", "d", args["first_stage"])
    result = did.two_stage(
        formula,
        case_data(case),
        cohort="g",
        cluster=args["cluster_var"],
        weights=args.get("weights"),
    )
    assert result.nobs == case["scalars"]["n"]
    if "rel" in args["second_stage"]:
        assert_rows_like_r(case, result, records, event="event_time")
    elif "i(g" in args["second_stage"]:
        assert_rows_like_r(case, result.aggregate("cohort"), by_cohort(records), cohort="group")
    else:
        assert_estimate_like_r(case, result.att, records[0])


@r_cases("didimputation")
def test_imputation_agrees_with_didimputation(case):
    args, tables = case["args"], case["tables"]
    right = args.get("first_stage", f"0 | {args['idname']} + {args['tname']}")
    result = did.imputation(
        our_formula(args["yname"], "1", right),
        case_data(case),
        cohort=args["gname"],
        cluster=args.get("cluster_var"),
        weights=args.get("wname"),
        placebos=len(args.get("pretrends", [])),
    )
    if "static" in tables:
        assert_estimate_like_r(case, result.att, tables["static"][0])
    else:
        records = tables["horizons"] + tables.get("pretrends", [])
        assert_rows_like_r(case, result, records, event="event_time")


@r_cases("fixest")
def test_regressions_agree_with_fixest(case):
    args, tables = case["args"], case["tables"]
    outcome, first, rest = re.fullmatch(r"(\w+) ~ (\w+\(.*\)|\w+)(.*)", args["fml"]).groups()
    options = {
        name: args[name].lstrip("~") for name in ("cluster", "weights", "vcov") if name in args
    }
    frame, records = case_data(case), tables["coefficients"]
    events = [row for row in records if row.get("event_time") is not None]
    if first.startswith("sunab"):
        cohort = first[6:].partition(",")[0]
        result = did.sun_abraham(our_formula(outcome, "1", rest), frame, cohort=cohort, **options)
        assert_estimate_like_r(case, result.att, tables["att"][0])
        assert_rows_like_r(
            case, result.aggregate("cohort"), by_cohort(tables["cohort"]), cohort="group"
        )
    elif events:
        result = did.twfe(our_formula(outcome, "1", rest), frame, cohort="g", **options)
    else:
        result = did.twfe(our_formula(outcome, first, rest), frame, **options)
        assert_estimate_like_r(case, result.att, records[0])
        for at, record in enumerate(records[1:]):
            assert_estimate_like_r(case, result.coefficients.iloc[at], record)
    assert_rows_like_r(case, result, events, event="event_time")
    assert result.nobs == case["scalars"]["n"]
    p_values = (
        result.pvalues[[row["event_time"] for row in events]] if events else [result.att.p_value]
    )
    expected = [
        next(v for k, v in row.items() if k.startswith("p")) for row in events or records[:1]
    ]
    np.testing.assert_allclose(p_values, expected, rtol=1e-3, atol=1e-12)


def named(**estimates):
    ours = {}
    for name, estimate in estimates.items():
        ours |= {name: estimate.estimate, f"{name}, standard error": estimate.std_error}
    return ours


def test_gardners_table_2():
    autor, formula = data("autor"), "lnths ~ mico | state + year"
    assert_published("autor_twfe", named(coefficient=did.twfe(formula, autor).att), "coefficient")
    autor = autor[autor.groupby("state").mico.transform("first") == 0]
    for table, result in [
        ("autor_two_stage", did.two_stage(formula, autor)),
        ("autor_aggregated", did.sun_abraham(formula, autor, reference="untreated")),
    ]:
        rows = {
            "all periods": result.att,
            "first eight periods": result.aggregate("simple", window=(0, 7)).overall,
            "first stage on all rows with treatment-by-year terms": did.two_stage(
                formula, autor, first_stage="full"
            ).att,
        }
        assert_published(table, named(**rows))
    stacked = did.stacked(formula, autor, window=(-1, 7), small_sample="all", exits="untreated")
    assert_published("autor_stacked", named(**{"eight periods": stacked.att}))


@pytest.mark.parametrize(("number", "sizes"), [(1, [5, 5, 5]), (2, [5, 15, 10])])
def test_the_means_of_gardners_simulations(number, sizes):
    # The estimators are linear, so their means are their values without noise.
    frame = did.simulate(50, 10, noise=0, effect=0, seed=number)
    cohort = np.repeat([4, 5, 6, 0], [*sizes, 50 - sum(sizes)])[frame.unit - 1]
    effects = np.array([[2, 4, 6, 8], [1, 2, 3, 4], [0.5, 1, 3, 3.5]])
    event, treated = frame.time - cohort, (cohort > 0) & (frame.time >= cohort)
    effect = effects[(cohort - 4).clip(0), event.clip(0, 3)] * treated
    frame = frame.assign(treat=treated, y=frame.y + effect)
    formula = "y ~ treat | unit + time"
    fits = {
        "aggregated": did.sun_abraham(formula, frame, reference="untreated"),
        "two-stage": did.two_stage(formula, frame),
    }
    ours = {
        "all periods, true": effect[treated].mean(),
        "four periods, true": effect[treated & (event < 4)].mean(),
        "all periods, TWFE, mean": did.twfe(formula, frame).att.estimate,
        "four periods, stacked, mean": did.stacked(formula, frame, window=(-2, 3)).att.estimate,
    }
    for name, fit in fits.items():
        ours[f"all periods, {name}, mean"] = fit.att.estimate
        ours[f"four periods, {name}, mean"] = fit.aggregate("simple", balance=3).overall.estimate
    assert_published(f"gardner_simulation_{number}", ours)
    fits["aggregated"] = did.sun_abraham(formula, frame, reference=range(-5, -2))
    fits["TWFE"] = did.twfe(formula, frame, reference=range(-5, -2))
    studies = {
        f"period {event + 1}, {name}, mean": value
        for name, fit in fits.items()
        for event, value in fit.params.items()
    }
    assert_published(f"gardner_simulation_{number}_event_study", studies)


def textbook_names(result):
    rows = {
        f"rel_time{e + 1}" if e >= 0 else f"rel_timeminus{-1 - e}": e for e in result.params.index
    }
    tidy = result.tidy().set_index("event")
    return named(**{name: tidy.loc[event] for name, event in rows.items()})


def test_the_wolfers_tables():
    wolfers, formula = data("wolfers"), "div_rate ~ udl | state + year | weights=stpop"
    # The book's dummies date Oklahoma's law to 1953, and put Alaska in the last bin throughout.
    dated = wolfers.assign(cohort=wolfers.state.map({1: 1900, 37: 1953}).fillna(wolfers.cohort))
    twfe = did.twfe(formula, dated, cohort="cohort", small_sample="all", bin=(-10, 15))
    assert_published("companion_wolfers_twfe", named(coefficient=twfe.att), "coefficient")
    assert_published("companion_wolfers_event_study", textbook_names(twfe))
    assert twfe.pretrend_test().p_value == pytest.approx(0.863, abs=5e-4)
    sun_abraham = did.sun_abraham(formula, wolfers, cohort="cohort", bin=(-14, 12))
    assert_published("companion_wolfers_sun_abraham", textbook_names(sun_abraham))
    imputation = did.imputation(formula, wolfers, cohort="cohort", placebos=9)
    rows = {f"tau{row.event}": row for row in imputation.tidy().itertuples()}
    assert_published("companion_wolfers_imputation", named(**rows), "standard error")
    # Stata stops iterating about 1e-7 short of least squares, which shows in its seventh decimal.
    sample = wolfers.query("cohort != 1956").dropna(subset="div_rate")
    untreated = sample.query("udl == 0")
    exact = smf.wls("div_rate ~ C(state) + C(year)", untreated, weights=untreated.stpop).fit()
    effect = sample.div_rate - exact.predict(sample)
    for event in range(13):
        weights = sample.stpop * (sample.year - sample.cohort == event)
        assert imputation.params[event] == pytest.approx(
            np.average(effect, weights=weights), abs=1e-9
        )
        printed = PUBLISHED["companion_wolfers_imputation"][f"tau{event}"][0]
        assert imputation.params[event] == pytest.approx(printed, abs=2e-7)
    test = imputation.pretrend_test()
    assert (test.df, test.df_denominator) == (9, 48)
    assert_published("wolfers_imputation_pretrends", {"F test, p-value": test.p_value})


@pytest.mark.parametrize(
    ("table", "effects"), [("unconditional", ""), ("conditional", "+ region^year")]
)
def test_the_twfe_rows_of_callaway_and_santannas_table_3(table, effects):
    att = did.twfe(
        f"lemp ~ 1 | countyreal + year {effects}", data("min_wage"), cohort="first.treat"
    ).att
    assert_published(
        f"minwage_twfe_{table}", {"coefficient": att.estimate, "standard error": att.std_error}
    )
