"""Balance tests and the Cramér-von Mises test."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import FORMULA, assert_published, data, note

import did
from did.checks import conditional
from did.inference.bootstrap import Bootstrap

ADJUSTED = "y ~ d + x1 + x2 | id + year"


def test_published_balance_tests():
    formula = "div_rate ~ udl | state + year | cohort=cohort, weights=stpop"
    timing = did.balance_test(formula, data("wolfers"))
    ours = {
        "F test, p-value": timing.p_value,
        "states treated from 1956": note(timing, "always treated").rows / 33,
        "states adopting during the panel": int(timing.summary()._facts["Design"].split()[2]),
    }
    assert_published("wolfers_random_timing", ours)
    data("pierce_schott")
    dose = did.balance_test("lemp ~ dose | indusid + year", did.datasets.pierce_schott(long=True))
    assert_published("pierce_random_dose", {"F test, p-value": dose.p_value})


@pytest.mark.parametrize("cluster", ["id", "state"])
def test_balance_regressions_match_statsmodels(cluster):
    frame = data("balanced")
    ours = did.balance_test("y ~ d + x1 | id + year", frame, weights="w", cluster=cluster)
    early = frame[frame["year"] < 2003]
    last = early[early["year"] == 2002].set_index("id").sort_index()

    def p_value(y, x, rows):
        how = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(rows[cluster])[0]}}
        how = {"cov_type": "HC2"} if rows[cluster].is_unique else how
        root = np.sqrt(rows["w"].to_numpy())
        design = sm.add_constant(np.asarray(x, dtype=float)) * root[:, None]
        fit = sm.OLS(np.asarray(y) * root, design).fit(use_t=True, **how)
        return float(fit.f_test(np.eye(design.shape[1])[1:]).pvalue)

    def gap(name, rows):
        return p_value(rows[name], pd.get_dummies(rows["g"], drop_first=True), rows)

    assert ours.pooled_test.p_value == pytest.approx(gap("y", early))
    singles = [gap("y", rows) for _, rows in early.groupby("year")] + [
        gap("x1", last.reset_index())
    ]
    assert ours.period_test.p_value == pytest.approx(min(min(singles) * len(singles), 1))
    wide = early.pivot(index="id", columns="year", values="y").assign(x1=last["x1"])
    dates = last["g"].replace(0, frame["year"].max() + 1)
    assert ours.joint_test.p_value == pytest.approx(p_value(dates, wide, last.reset_index()))


def test_permutation_test_sees_what_regressions_miss():
    frame = did.simulate(150, 3, cohorts={3: 0.5})
    frame["y"] = np.random.default_rng(0).normal(size=450) * np.where(frame.first_treat, 4, 1)
    ours = did.balance_test("y ~ treat | unit + time", frame, permutations=199)
    wide = frame.pivot(index="unit", columns="time", values="y").to_numpy()[:, :2]
    date = frame.groupby("unit")["first_treat"].first().replace(0, 4).to_numpy()
    on_y, on_date = np.all(wide <= wide[:, None], axis=2), date <= date[:, None]
    gaps = (on_y & on_date).mean(axis=1) - on_y.mean(axis=1) * on_date.mean(axis=1)
    assert ours.permutation_test.statistic == pytest.approx(np.sqrt(150) * np.abs(gaps).max())
    assert ours.permutation_test.p_value < 0.02 < ours.joint_test.p_value


def test_balance_options_and_designs():
    frame = data("balanced")
    assert did.balance_test(FORMULA, frame, groups="halves").pooled_test.df == 2
    assert set(did.balance_test(FORMULA, frame, anticipation=1).tidy()["time"]) == {2001}
    rows = did.balance_test("y ~ 1 | g + year", data("cross_section"), cohort="g", panel=False)
    assert np.isfinite(rows.p_value) and rows.joint_test.reason
    lonely = frame[(frame["g"] == 0) | (frame["id"] == frame.query("g == 2005")["id"].iloc[0])]
    assert "fewer than two" in did.balance_test(FORMULA, lonely).pooled_test.reason


def test_absent_rows_do_not_date_a_dose():
    frame = data("dose")
    holes = frame.drop(frame.index[5::41]).sample(frac=1, random_state=0)
    found, whole = (did.balance_test(FORMULA, own) for own in (holes, frame))
    assert found.kind == "dose" and list(found.tidy()["time"]) == list(whole.tidy()["time"])
    assert found.p_value != whole.p_value


def naive_cramer_von_mises(frame, control, cluster, draws):
    """The supplement's formulas, with dense matrices."""
    units = frame.groupby("id").first()
    y = frame.pivot(index="id", columns="year", values="y")
    x, w, g = sm.add_constant(units[["x1", "x2"]].to_numpy()), units["w"].to_numpy(), units["g"]
    inside = np.all(x[:, None] <= x, axis=2)
    members = pd.get_dummies(units[cluster] if cluster != "id" else units.index).to_numpy(float)
    if cluster == "id":  # units draw their multipliers in the order of their cohorts
        members = members[:, np.argsort(g.replace(0, 9999).to_numpy(), kind="stable")]
    bootstrap = Bootstrap(draws, "rademacher", 0)
    multipliers = bootstrap.perturb(np.eye(members.shape[1]), bootstrap.generator()) @ members.T
    total = 0
    for cohort, t in ((c, t) for c in set(g) - {0} for t in y.columns[1:] if t < c):
        d = (g == cohort).to_numpy() * 1.0
        c = ((g == 0) | ((g > t) & (control == "not_yet"))).to_numpy() * (1 - d)
        used = d + c > 0
        logit = sm.GLM(d[used], x[used], sm.families.Binomial(), var_weights=w[used]).fit(tol=1e-12)
        p, v = logit.predict(x), w * used
        w1, w0 = (own / own.sum() for own in (w * d, w * c * p / (1 - p)))
        z = inside * (y[t] - y[t - 1]).to_numpy()[:, None]
        on_logit = np.linalg.solve(x.T * (v * p * (1 - p)) @ x, x.T * (v * (d - p))).T
        psi = w1[:, None] * (z - w1 @ z) - w0[:, None] * (z - w0 @ z)
        psi -= on_logit @ (x.T * w0 @ (z - w0 @ z))
        total = total + np.vstack([(w1 - w0) @ z, multipliers @ psi]) ** 2 @ w / w.mean()
    return (
        total[0],
        np.sort(total[1:])[int(0.95 * draws) - 1],
        np.sum(total >= total[0]) / len(total),
    )


@pytest.mark.parametrize(("control", "cluster"), [("never", "id"), ("not_yet", "state")])
def test_cramer_von_mises_follows_the_formulas_in_any_blocks(control, cluster, monkeypatch):
    frame = data("balanced")
    monkeypatch.setattr(conditional, "_STEPS_AT_ONCE", 1)
    monkeypatch.setattr(conditional, "_UNITS_AT_ONCE", 110)
    monkeypatch.setattr("did.checks.shared.orthants._MARKS_AT_ONCE", 5000)
    options = {"control": control, "cluster": cluster, "weights": "w", "bootstrap": 200}
    ours = did.conditional_pretrend_test(ADJUSTED, frame, **options)
    expected = naive_cramer_von_mises(frame, control, cluster, 200)
    assert (ours.statistic, ours.critical_value, ours.p_value) == pytest.approx(expected, rel=1e-5)


def test_cramer_von_mises_options():
    frame = data("balanced")
    whole = did.conditional_pretrend_test(ADJUSTED, frame, bootstrap=99)
    thin = did.conditional_pretrend_test(ADJUSTED, frame, bootstrap=99, points=100)
    assert thin.statistic == pytest.approx(whole.statistic, rel=0.15) and note(thin, "points")
    early = did.conditional_pretrend_test(ADJUSTED, frame, bootstrap=99, anticipation=1).tidy()
    expected = whole.tidy().query("time < cohort - 1")
    np.testing.assert_allclose(early["statistic"], expected["statistic"])
    kept, dropped = (
        did.conditional_pretrend_test(ADJUSTED, data("unbalanced"), bootstrap=99, unbalanced=rule)
        for rule in ("pairs", "drop")
    )
    assert note(dropped, "unbalanced") and kept.statistic != dropped.statistic
    frame["apart"] = (frame["g"] == 2005) + frame["x1"] / 100
    some = did.conditional_pretrend_test("y ~ d + apart | id + year", frame, bootstrap=99)
    assert list(some.tidy()["p_value"].isna()) == list(some.tidy()["cohort"] == 2005)
    assert note(some, "failed cells").cells == 3 and np.isfinite(some.p_value)


def test_memory_is_not_quadratic():
    frame = did.simulate(5000, 3, cohorts={3: 0.4})
    tracemalloc.start()
    did.conditional_pretrend_test("y ~ treat + x | unit + time", frame, bootstrap=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 * 0.6


@pytest.mark.parametrize("call", [did.balance_test, did.conditional_pretrend_test])
def test_order_labels_scale_and_level_change_nothing(call):
    frame = data("balanced").query("year < 2006")
    changed = frame.sample(frac=1, random_state=0).assign(
        y=lambda f: 1e8 - 7 * f["y"], id=lambda f: "u" + (f["id"] * 7 % 1009).astype(str)
    )
    ours, again = (call(ADJUSTED, own, cluster="state") for own in (frame, changed))
    np.testing.assert_allclose(ours.tidy()["p_value"], again.tidy()["p_value"], atol=1e-6)
    assert ours.p_value == pytest.approx(again.p_value, abs=1e-6)
    assert pickle.loads(pickle.dumps(ours)).plot().get_legend()


@pytest.mark.parametrize(
    ("call", "formula", "options", "words"),
    [
        (did.balance_test, FORMULA + " + region^year", {}, "no further fixed effects"),
        (did.balance_test, FORMULA, {"by": "region"}, "no option 'by'"),
        (did.balance_test, FORMULA, {"permutations": 99, "weights": "w"}, "cannot be combined"),
        (did.balance_test, FORMULA, {"anticipation": 9}, "No unit starts untreated"),
        (did.conditional_pretrend_test, FORMULA, {}, "needs covariates"),
        (did.conditional_pretrend_test, "y ~ d + I(0 * x1) | id + year", {}, "No covariate varies"),
        (did.conditional_pretrend_test, ADJUSTED, {"panel": False}, "cross-sections"),
        (did.conditional_pretrend_test, ADJUSTED, {"bootstrap": 3}, "number of draws"),
        (did.conditional_pretrend_test, ADJUSTED, {"anticipation": 6}, "two periods before"),
    ],
)
def test_mistakes_are_named(call, formula, options, words):
    with pytest.raises(did.DidError, match=words):
        call(formula, data("balanced"), **options)


def selected_panel(seed, violation=0.0, shocks=0.0):
    """Selection and trends both depend on x. The violation averages to zero among the treated."""
    rng = np.random.default_rng(seed)
    x, state, time = rng.normal(size=(400, 1)), np.arange(400)[:, None] // 8, np.arange(1, 5)
    draw = rng.random((50, 1))[state[:, 0]] if shocks else rng.random((400, 1))
    treated = draw < 1 / (1 + np.exp(0.4 - 0.5 * x))
    slope = 0.5 * x + violation * treated * (x - x[treated].mean())
    y = (
        x
        + slope * time
        + rng.normal(size=(400, 4))
        + shocks * rng.normal(size=(50, 4))[state[:, 0]]
    )
    columns = {"id": np.arange(400)[:, None], "year": time, "y": y, "x": x, "state": state}
    columns |= {"d": treated * (time == 4) * 1, "w": rng.uniform(0.5, 1.5, (400, 1))}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": "state", "weights": "w"}])
def test_cramer_von_mises_has_its_size(options):
    frames = (selected_panel(seed, shocks=0.5 * bool(options)) for seed in range(400))
    formula = "y ~ d + x | id + year | bootstrap=199"
    rate = np.mean(
        [did.conditional_pretrend_test(formula, f, **options).p_value <= 0.05 for f in frames]
    )
    print(options, rate)
    assert 0.02 < rate < 0.08


@pytest.mark.slow
def test_cramer_von_mises_has_power_where_the_wald_test_has_none():
    formula, rejections = "y ~ d + x | id + year", []
    for frame in (selected_panel(seed, violation=0.6) for seed in range(200)):
        wald = did.att_gt(formula, frame).pretrend_test(cells=True)
        ours = did.conditional_pretrend_test(formula, frame, bootstrap=199)
        rejections.append([ours.p_value <= 0.05, wald.p_value <= 0.05])
    ours, wald = np.mean(rejections, axis=0)
    print(ours, wald)
    assert ours > 0.7 and wald < 0.1
