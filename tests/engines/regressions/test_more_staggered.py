"""Extended TWFE, local projections and the chained DID."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import (
    FORMULA,
    assert_covers,
    assert_estimate_like_r,
    assert_rows_like_r,
    assert_same,
    case_data,
    data,
    lagged_panel,
    note,
    r_cases,
)

import did


@r_cases("etwfe")
def test_etwfe_agrees_with_r(case):
    args, tables, frame = case["args"], case["tables"], case_data(case)
    formula = (
        f"{args['fml'].replace('~ 0', '~ 1').replace('~ l', '~ 1 + l')} | {args['vcov'][1:]} + year"
    )
    result = did.etwfe(formula, frame, cohort=args["gvar"], control=args.get("cgroup", "not_yet"))
    assert_estimate_like_r(case, result.att, tables["simple"][0])
    events = [row for row in tables["event"] if row["event_time"] != -1]
    assert_rows_like_r(case, result.aggregate("event"), events, event="event_time")
    assert_rows_like_r(case, result.aggregate("cohort"), tables["group"], cohort="group")
    assert_rows_like_r(case, result.aggregate("calendar"), tables["calendar"], time="time")


FAMILIES = {
    "linear": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_etwfe_is_the_saturated_glm(family):
    frame = data("unbalanced").dropna().reset_index(drop=True)
    frame["y"] = 1 / (1 + np.exp(-frame.y / 4))
    shared = pd.get_dummies(frame[["g", "year"]].astype(str), dtype=float).to_numpy()[:, 1:]
    cells = pd.get_dummies((frame.g * 10_000 + frame.year).where(frame.d == 1), dtype=float)
    x, untreated = (
        np.hstack([own, own * frame[["xt"]].to_numpy()])
        for own in (np.hstack([shared, cells]), np.hstack([shared, cells * 0]))
    )
    link, w = FAMILIES[family].link, frame.wt.to_numpy()
    fit = sm.GLM(frame.y.to_numpy(), x, FAMILIES[family], var_weights=w).fit(tol=1e-13)
    share, (on, off) = w * frame.d / (w @ frame.d), (own @ fit.params for own in (x, untreated))
    gradient = (share * link.inverse_deriv(on)) @ x - (share * link.inverse_deriv(off)) @ untreated
    scores = pd.DataFrame(fit.model.score_obs(fit.params, scale=1)).groupby(frame.state).sum()
    influence = scores @ fit.normalized_cov_params @ gradient
    ours = did.etwfe(
        "y ~ 1 + xt | id + year", frame, cohort="g", weights="wt", cluster="state",
        family=family, small_sample="none",
    ).att  # fmt: skip
    assert ours.estimate == pytest.approx(share @ (link.inverse(on) - link.inverse(off)), rel=1e-6)
    assert ours.std_error == pytest.approx(np.linalg.norm(influence), rel=1e-5)


@pytest.mark.parametrize("options", [{"vcov": "iid"}, {"vcov": "hetero"}, {"cluster": "g + year"}])
def test_etwfe_on_cross_sections_is_sun_and_abrahams_regression(options):
    frame, formula = data("cross_section"), "y ~ 1 | g + year | cohort=g, panel=False"
    options = options | ({"small_sample": "none"} if "cluster" in options else {})
    ours = did.etwfe(formula, frame, control="never", **options)
    assert_same(ours, did.sun_abraham(formula, frame, **options), 1e-6)


def test_etwfe_at_the_bounds_of_the_outcome(balanced):
    frame = balanced.assign(y=(balanced.y > balanced.y.median()) * 1.0)
    frame.loc[(frame.g == 2005) & (frame.year == 2006), "y"] = 0
    frame.loc[(frame.g == 2003) & (frame.d == 0), "y"] = 0
    result = did.etwfe(FORMULA, frame, family="poisson", control="never")
    means = frame.pivot_table("y", "g", "year")
    expected = -means.at[2005, 2004] * means.at[0, 2006] / means.at[0, 2004]
    assert result.aggregate("cell").params[2005, 2006] == pytest.approx(expected)
    assert "(2003, 2003)" in note(result, "failed cells").message
    with pytest.raises(did.DidError, match="between 0 and 1"):
        did.etwfe(FORMULA, balanced, family="logit")


@pytest.mark.parametrize("control", ["never", "not_yet"])
def test_reweighted_projections_are_att_gt(balanced, control):
    fits = [
        did.lp_did(FORMULA, balanced, reweight=True, control=control, weights="w", placebos=0),
        did.att_gt(FORMULA, balanced, control=control, weights="w"),
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params.loc[0:])
    assert fits[0].att.estimate == pytest.approx(fits[1].att.estimate)


@pytest.mark.parametrize("events", [[-3], [2], [0, 1, 2]])
def test_a_projection_is_least_squares_on_clean_rows(events):
    frame = data("unbalanced").dropna()
    y = frame.set_index(["id", "year"]).y

    def at(shift):
        return y.reindex(pd.MultiIndex.from_arrays([frame.id, frame.year + shift])).to_numpy()

    rows = frame.assign(change=np.mean([at(k) for k in events], axis=0) - at(-1), before=at(-1))
    is_clean = (rows.g == 0) | (rows.g > rows.year + max(*events, 0))
    rows = rows[(rows.g == rows.year) | is_clean].dropna()
    theirs = smf.wls("change ~ d + xt + before + C(year)", rows, weights=rows.wt).fit(
        cov_type="cluster", cov_kwds={"groups": rows.state}
    )
    result = did.lp_did(
        "y ~ d + xt | id + year", frame, cohort="g", weights="wt", cluster="state",
        baseline_outcome=1, effects=3,
    )  # fmt: skip
    table = result.tidy().set_index("event")
    ours = table.loc[events[0]] if len(events) == 1 else result.details("pooled").iloc[0]
    assert (ours.estimate, ours.std_error) == pytest.approx((theirs.params.d, theirs.bse.d))


def test_projections_of_a_treatment_that_turns_off():
    result = did.lp_did(FORMULA, lagged_panel([2.0, 1.0], units=1500), lags=1, effects=3)
    np.testing.assert_allclose(result.params.loc[0:], [2, 3, 3])
    np.testing.assert_allclose(result.params.loc[:-1], 0, atol=1e-10)


def test_projections_from_the_mean_of_earlier_periods(balanced):
    one = balanced.query("g in (0, 2005)")
    ours = did.lp_did(FORMULA, one, base_periods="all").params.loc[0:]
    np.testing.assert_allclose(ours, did.imputation(FORMULA, one).params.loc[0:])


@pytest.mark.parametrize("terms", ["d", "d + x1"])
@pytest.mark.parametrize("options", [{}, {"base": "universal", "anticipation": 1}])
def test_the_chain_telescopes_on_a_balanced_panel(balanced, terms, options):
    formula = f"y ~ {terms} | id + year"
    assert_same(did.chained(formula, balanced, **options), did.att_gt(formula, balanced, **options))


def test_the_chain_adds_up_one_period_comparisons():
    frame = data("unbalanced")
    steps = frame.pivot(index="id", columns="year", values="y").diff(axis=1)
    g = frame.groupby("id").g.max()
    expected = sum(
        steps[t][g == 2003].mean() - steps[t][(g == 0) | (g > t)].mean() for t in range(2003, 2007)
    )
    result = did.chained(FORMULA, frame, cohort="g", control="not_yet")
    assert result.aggregate("cell").params[2003, 2006] == pytest.approx(expected)


def test_stata_lines(balanced):
    frame = balanced.assign(n=np.exp(balanced.y / 5))
    line = "jwdid n x1, ivar(id) tvar(year) gvar(g) never method(poisson)\nestat group"
    ours = did.etwfe("n ~ d + x1 | id + year", frame, control="never", family="poisson")
    # Stata's poisson lacks the factor (N − 1)/(N − K). Each of 5 × 8 cells has a level and a slope.
    factor = (len(frame) - 2 * 5 * 8) / (len(frame) - 1)
    expected = ours.aggregate("cohort").bse * np.sqrt(factor)
    np.testing.assert_allclose(did.stata(line, frame).bse, expected)
    line = "lpdid y, u(id) t(year) treat(d) pre(3) post(2) rw never"
    ours = did.lp_did(FORMULA, frame, effects=3, placebos=2, reweight=True, control="never")
    # With rw, lpdid counts fewer rows in its small-sample factor; printed.py checks those errors.
    np.testing.assert_allclose(did.stata(line, frame).params, ours.params)
    ours = did.lp_did(FORMULA, frame, effects=3, placebos=2, control="never")
    assert_same(did.stata(line.replace(" rw", ""), frame), ours)
    assert list(ours.params.index) == [-3, -2, 0, 1, 2]


def drawn(design, seed):
    """Return a panel, and its true effect at event 1."""
    frame = did.simulate(1500, 5, cohorts={3: 0.3, 4: 0.3}, persistence=0.5, seed=seed)
    rng, index = np.random.default_rng(seed), 0.1 * frame.time + 0.2 * frame.first_treat - 1
    if design == "rotating":
        return frame[(frame.time - frame.unit % 4).between(1, 2)], 1.5
    if design == "linear":
        return frame, 1.5
    mean = FAMILIES[design].link.inverse
    on, off = mean(index + 0.5 * frame.treat), mean(index)
    frame["y"] = rng.poisson(on) if design == "poisson" else rng.binomial(1, on)
    return frame, (on - off)[(frame.time - frame.first_treat == 1) & (frame.treat == 1)].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "design"),
    [*(("etwfe", family) for family in FAMILIES), ("lp_did", "linear"), ("chained", "rotating")],
)
def test_bias_and_coverage(method, design):
    options, errors, hits = {"family": design} if method == "etwfe" else {}, [], []
    for seed in range(300):
        frame, truth = drawn(design, seed)
        result = did.fit("y ~ 1 | unit + time", frame, method, cohort="first_treat", **options)
        errors.append(result.params[1] - truth)
        hits.append(result.conf_int().loc[1, 0] <= truth <= result.conf_int().loc[1, 1])
    print(f"\n{method} {design}: {np.mean(errors):.3f} ({np.std(errors):.3f}) {np.mean(hits):.1%}")
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))
    assert_covers(hits)
