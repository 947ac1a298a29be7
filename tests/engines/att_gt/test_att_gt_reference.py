"""ATT(g,t) against R's did, and against Table 3 of the paper."""

import pytest
from support import (
    assert_estimate_like_r,
    assert_like_r,
    assert_published,
    assert_rows_like_r,
    case_data,
    data,
    r_cases,
)

import did

KINDS = {
    "dynamic": ("event", {"event": "event_time"}),
    "group": ("cohort", {"cohort": "group"}),
    "calendar": ("calendar", {"time": "time"}),
    "simple": ("simple", {}),
}


def fit_like(case):
    args = case["args"]
    is_panel = args.get("panel", True)
    right = args.get("xformla", "~").replace("~", "1 +").removesuffix("+")
    return did.att_gt(
        f"{args['yname']} ~ {right} | {args['idname' if is_panel else 'gname']} + {args['tname']}",
        case_data(case),
        cohort=args["gname"],
        panel=is_panel,
        control={"notyettreated": "not_yet"}.get(args.get("control_group"), "never"),
        estimator=args.get("est_method", "dr"),
        base=args.get("base_period", "varying"),
        anticipation=args.get("anticipation", 0),
        unbalanced="pooled" if args.get("allow_unbalanced_panel") else "drop",
        weights=args.get("weightsname"),
        cluster=args.get("clustervars"),
        bootstrap=args.get("biters"),
    )


@r_cases("did")
def test_agrees_with_r(case):
    result, tables, scalars = fit_like(case), case["tables"], case["scalars"]
    cells = result.aggregate("cell")
    assert len(cells.tidy()) == len(tables["att_gt"])
    assert_rows_like_r(case, cells, tables["att_gt"], cohort="group", time="time")
    if "crit_att_gt" in scalars:
        assert_like_r(case, "crit_att_gt", cells.critical_value, scalars)
    for name, how in case["aggregations"].items():
        if name.endswith("max_e") and case["data"] == "uneven":
            continue  # there R's max_e counts positions, and our window counts time
        kind, keys = KINDS[how["type"]]
        effects = result.aggregate(kind, (how.get("min_e"), how.get("max_e")), how.get("balance_e"))
        assert_rows_like_r(case, effects, tables[name], **keys)
        assert_estimate_like_r(
            case, effects.overall, tables.get(f"{name}_overall", tables[name])[0]
        )
        if f"crit_{name}" in scalars:
            assert_like_r(case, f"crit_{name}", effects.critical_value, scalars)
    if scalars.get("wald") is not None:
        assert_like_r(case, "wald", result.pretrend_test(cells=True).statistic, scalars)


def test_the_first_thing_people_type():
    result = did.fit("lemp ~ treat | countyreal + year | cohort=first.treat", data("mpdta"))
    assert result.att.estimate == pytest.approx(-0.0399513, abs=5e-8)
    assert result.att.std_error == pytest.approx(0.0120340, abs=5e-8)
    assert [note.kind for note in result.notes] == ["ever-treated flag"]


@pytest.mark.parametrize(
    ("table", "covariates"),
    [
        ("minwage_unconditional", ""),
        (
            "minwage_conditional",
            "+ factor(region) + white + hs + pov + pop + I(pop^2) + medinc + I(medinc^2)",
        ),
    ],
)
def test_table_3(table, covariates):
    result = did.fit(
        f"lemp ~ 1 {covariates} | countyreal + year", data("min_wage"), cohort="first.treat"
    )
    ours = {"simple average": result.att.estimate}
    for row, overall, effects in [
        ("group", "group", result.aggregate("cohort")),
        ("event time", "event study", result.aggregate("event")),
        ("calendar", "calendar", result.aggregate("calendar")),
        ("balanced event time", "balanced event study", result.aggregate("event", balance=1)),
    ]:
        ours |= {f"{row} {key}": value for key, value in effects.params.items()}
        ours[f"{overall}, overall"] = effects.overall.estimate
    for cell, value in result.aggregate("cell").params.items():
        ours["percent fall in employment, -100 x ATT({}, {})".format(*cell)] = -100 * value
    assert_published(table, ours)
