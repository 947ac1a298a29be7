"""Synthetic control, synthetic DID and interactive fixed effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import FORMULA, assert_like_r, assert_same, data, factor_panel, note, numbers, r_cases

import did
from did.engines.synthetic.simplex import minimum

METHODS = ("synthetic_control", "synthetic_did", "interactive_fe")
QUICK = {"synthetic_control": {"solver": "exact"}, "synthetic_did": {"solver": "exact"}}


def fit(method, frame, formula=FORMULA, **options):
    return did.fit(formula, frame, method, **QUICK.get(method, {}) | options)


def wide(frame, column="y"):
    return frame.pivot(index="id", columns="year", values=column).to_numpy()


@r_cases("synthdid")
def test_like_r(case):
    frame, names = data(case["data"]), case["args"]
    if "subset" in case:
        frame = frame.query("g in (0, 2006)")
    method = "synthetic_control" if case["function"] == "sc_estimate" else "synthetic_did"
    error = case["scalars"].get("se_jackknife")
    formula = "{outcome} ~ {treatment} | {unit} + {time}".format(**names)
    result = did.fit(formula, frame, method, placebos=0, vcov="jackknife" if error else "none")
    assert_like_r(case, "estimate", result.att.estimate, case["scalars"])
    if error:
        assert_like_r(case, "se_jackknife", result.att.std_error, case["scalars"])
    for key in ("unit", "time")[: 1 + (method == "synthetic_did")]:
        table = result.details(f"{key}_weights")
        ours = dict(zip(table[key].astype(str), table.weight, strict=True))
        for record in case["tables"][f"{key}_weights"]:
            assert_like_r(case, "weight", ours[str(record[key])], record)


@pytest.mark.parametrize("ridge", [0, 1e-4, 1, 1e3])
@pytest.mark.parametrize("shape", [(6, 15), (30, 5)])
def test_the_exact_solver_finds_the_minimum(shape, ridge):
    gaps = np.random.default_rng(0).normal(0.7, size=shape)
    matrix = (gaps @ gaps.T + ridge * np.eye(len(gaps))) / (1 + ridge)
    best = optimize.minimize(
        lambda w: w @ matrix @ w, np.full(len(gaps), 1 / len(gaps)), jac=lambda w: 2 * matrix @ w,
        bounds=[(0, 1)] * len(gaps), constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )  # fmt: skip
    ours = minimum(gaps, ridge)
    assert ours.min() >= 0 and ours.sum() == pytest.approx(1)
    assert ours @ matrix @ ours == pytest.approx(best.fun, abs=1e-11)


def test_synthetic_did_is_the_weighted_regression():
    frame = factor_panel()
    result = did.synthetic_did(FORMULA, frame, vcov="none", placebos=0)
    units = frame.id.map(result.details("unit_weights").set_index("unit").weight).fillna(1 / 4)
    times = frame.year.map(result.details("time_weights").set_index("time").weight).fillna(1 / 4)
    events = [frame.d * (frame.year == year) for year in range(12, 16)]
    design = np.column_stack([*events, pd.get_dummies(frame.id), pd.get_dummies(frame.year)])
    root = np.sqrt(units * times).to_numpy()
    slopes = np.linalg.lstsq(design * root[:, None], frame.y * root, rcond=None)[0]
    np.testing.assert_allclose(result.params, slopes[:4])
    exact = fit("synthetic_did", frame, vcov="none", placebos=0)
    np.testing.assert_allclose(result.params, exact.params, atol=0.01)


def test_synthetic_control_finds_a_known_mixture():
    frame = factor_panel(((12, 1),), controls=8)
    y = wide(frame)
    frame.loc[frame.g > 0, "y"] = 0.3 * y[2] + 0.7 * y[5] + 2 * (np.arange(16) >= 12)
    result = fit("synthetic_control", frame)
    weights = result.details("unit_weights").head(2)
    assert dict(zip(weights.unit, weights.weight, strict=True)) == pytest.approx({5: 0.7, 2: 0.3})
    assert "5 (0.700), 2 (0.300)" in str(result)
    np.testing.assert_allclose(result.params, [0, 0, 0, 2, 2, 2, 2], atol=1e-9)
    lifted = frame.assign(y=frame.y + 50 * (frame.g > 0))
    assert fit("synthetic_control", lifted, demean=True).att.estimate == pytest.approx(2)
    assert fit("synthetic_control", lifted).att.estimate > 40


def test_interactive_fe_follows_the_three_steps():
    frame = factor_panel()
    y = wide(frame)
    controls, periods = y[:20], y[:20].mean(axis=0)
    residuals = controls - periods - controls.mean(axis=1, keepdims=True) + controls.mean()
    design = np.column_stack([np.ones(16), np.linalg.eigh(residuals.T @ residuals)[1][:, -2:]])
    gaps = [
        own - design @ np.linalg.lstsq(design[:12], own[:12], rcond=None)[0]
        for own in y[20:] - periods
    ]
    result = fit("interactive_fe", frame, vcov="none")
    np.testing.assert_allclose(result.params.loc[0:], np.mean(gaps, axis=0)[12:])
    assert result.details("cross_validation").mean_squared_error.argmin() == 2


def test_no_factors_is_imputation():
    frame = factor_panel()
    ours = fit("interactive_fe", frame, factors=0, vcov="none").params.loc[0:]
    np.testing.assert_allclose(ours, did.imputation(FORMULA, frame).params.loc[0:])


def test_interactive_fe_is_exact_without_noise():
    frame = factor_panel(((9, 2), (12, 3)), noise=0).eval("y = y + 3 * x")
    result = fit("interactive_fe", frame, "y ~ d + x | id + year", vcov="none")
    np.testing.assert_allclose(result.params, result.params.index >= 0, atol=1e-6)
    assert result.coefficients.estimate[0] == pytest.approx(3)
    assert "2, by cross-validation" in str(result)


@pytest.mark.parametrize("method", METHODS[:2])
def test_covariates_are_projected_out_on_the_never_treated(method):
    frame = factor_panel()
    never = frame[frame.g == 0]
    design = np.column_stack([never.x, pd.get_dummies(never.id), pd.get_dummies(never.year)])
    slope = np.linalg.lstsq(design, never.y, rcond=None)[0][0]
    result = fit(method, frame, "y ~ d + x | id + year", vcov="none")
    assert result.coefficients.estimate[0] == pytest.approx(slope)
    net = fit(method, frame.assign(y=frame.y - slope * frame.x), vcov="none")
    np.testing.assert_allclose(result.params, net.params)


def test_a_covariate_that_a_replicate_lacks_does_no_harm():
    frame = factor_panel(((12, 1),)).eval("x = 0.3 * (id == 3) * (year > 12)")
    result = fit("synthetic_did", frame, "y ~ d + x | id + year")
    assert result.att.std_error < 2 * fit("synthetic_did", frame).att.std_error


@pytest.mark.parametrize("method", METHODS)
def test_leads_are_held_out(method):
    frame = factor_panel()
    options = {"vcov": "placebo", "bootstrap": 30, "placebos": 2}
    options |= {"factors": 2} if method == "interactive_fe" else {}
    result = fit(method, frame, **options)
    earlier = frame.assign(d=(frame.g > 0) & (frame.year >= 10))
    earlier = earlier.query("year < 12") if method == "synthetic_did" else earlier
    backdated = fit(method, earlier, **options | {"vcov": "none", "bootstrap": None})
    np.testing.assert_allclose(result.params.loc[:-1], backdated.params.loc[0:1])
    jump = 5 * (frame.g > 0) * frame.year.isin([10, 11])
    broken = fit(method, frame.assign(y=frame.y + jump), **options)
    np.testing.assert_allclose(broken.params.loc[:-1], result.params.loc[:-1] + 5)
    assert broken.pretrend_test().p_value < 0.001 < result.pretrend_test().p_value


@pytest.mark.parametrize("method", METHODS[:2])
def test_staggered_adoption_averages_the_cohorts_own_fits(method):
    frame = factor_panel(((8, 2), (13, 5)))
    own = [fit(method, frame[frame.g.isin([0, g])], vcov="none").att.estimate for g in (8, 13)]
    result = fit(method, frame, vcov="none")
    assert result.att.estimate == pytest.approx(np.average(own, weights=[2 * 8, 5 * 3]))
    paths = result.details("trajectories").query("not in_sample")
    np.testing.assert_allclose((paths.treated - paths.synthetic).groupby(paths.cohort).mean(), own)
    means = frame.query("d == 1").groupby(["g", "year"]).y.mean()
    np.testing.assert_allclose(paths.treated, means)


def test_placebo_errors_are_the_spread_of_the_controls_estimates():
    frame = factor_panel(((12, 1),), controls=8)
    never, result = frame[frame.g == 0], fit("synthetic_did", frame)
    placebos = [
        fit("synthetic_did", never.eval(f"d = id == {i} and year >= 12"), vcov="none").att.estimate
        for i in range(8)
    ]
    assert result.att.std_error == pytest.approx(np.std(placebos))
    assert f"{np.sum(np.abs(placebos) >= abs(result.att.estimate))} of 8 placebo" in str(result)


@pytest.mark.parametrize("options", [{"vcov": "jackknife"}, {"bootstrap": 300}])
def test_errors_count_the_cohorts_shares(options):
    """With next to no noise, the only error is in which treated units were sampled."""
    frame = factor_panel(((8, 20), (12, 20)), controls=5).eval("y = id + year + d * g + x / 1000")
    result = fit("synthetic_did", frame, placebos=0, **options)
    assert result.bse[0] == pytest.approx(2 / np.sqrt(40), rel=0.1)


@pytest.mark.parametrize("options", [{"vcov": "jackknife"}, {"bootstrap": 50}])
def test_copies_within_a_cluster_add_no_information(options):
    frame = factor_panel(((12, 10),)).eval("state = id")
    copies = pd.concat([frame.eval(f"id = id + {100 * k}") for k in range(4)])
    once = fit("synthetic_did", frame, placebos=0, **options).att.std_error
    clustered = fit("synthetic_did", copies, placebos=0, cluster="state", **options)
    assert clustered.att.std_error == pytest.approx(once, rel=0.2)


def test_the_conformal_test_ranks_the_last_residual():
    frame = factor_panel(((15, 1),), controls=6)
    y = wide(frame)
    residuals = np.abs(minimum(y[:6] - y[6], 0) @ (y[:6] - y[6]))
    expected = np.mean(residuals >= residuals[-1])
    assert f"any period: p = {expected:.3f}" in str(fit("synthetic_control", frame))


@pytest.mark.parametrize("method", METHODS)
def test_what_must_not_matter(method):
    frame = factor_panel(((8, 2), (12, 3)))
    frame["y"] = (frame.y * 1024).round() / 1024
    before = frame.copy()

    def run(own):
        return fit(method, own, "y ~ d + x | id + year", bootstrap=20, placebos=1)

    result = run(frame)
    pd.testing.assert_frame_equal(frame, before)
    renamed = frame.sample(frac=1, random_state=0).assign(id=lambda f: (f.id * 7 % 29).astype(str))
    assert_same(run(renamed.assign(y=renamed.y + 1e8, year=renamed.year + 1990)), result, 1e-6)
    scaled = run(frame.assign(y=frame.y * -1e-9, x=frame.x * 1e9))
    np.testing.assert_allclose(numbers(scaled) * [-1e9, 1e9], numbers(result), 1e-6)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_dropped_units_are_counted():
    frame = factor_panel(((1, 1), (12, 3))).drop(index=5)
    frame.loc[20, "x"] = np.nan
    result = fit("synthetic_did", frame, "y ~ d + x | id + year", vcov="none")
    assert (note(result, "unbalanced").rows, note(result, "short history").rows) == (30, 16)
    assert result.nobs + sum(own.rows for own in result.notes) == len(frame)


def test_subgroups_are_fitted_on_their_own():
    frame = factor_panel().eval("half = id % 2")
    both = fit("synthetic_did", frame, by="half", vcov="jackknife")
    odd = fit("synthetic_did", frame.query("half == 1"), vcov="jackknife")
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(both.tidy().query("half == 1")[columns], odd.tidy()[columns])
    assert list(both.details("unit_weights").groupby("half").weight.sum()) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("method", "formula", "options", "message"),
    [
        ("synthetic_did", FORMULA, {"weights": "w"}, "takes no weights"),
        ("synthetic_did", FORMULA, {"panel": False}, "one row for each unit"),
        ("synthetic_did", FORMULA + " + id[year]", {}, "no further fixed"),
        ("synthetic_did", "y ~ d + w | id + year", {}, "not matched on"),
        ("synthetic_did", FORMULA, {"placebos": 11}, "at most 10"),
        ("synthetic_did", FORMULA, {"vcov": "jackknife"}, "needs two treated"),
        ("synthetic_did", FORMULA, {"bootstrap": 50}, "needs two treated"),
        ("synthetic_did", FORMULA, {"vcov": "none", "bootstrap": 50}, "draws nothing"),
        ("synthetic_did", FORMULA, {"vcov": "placebo", "cluster": "w"}, "cannot combine"),
        ("synthetic_did", FORMULA, {"by": "late"}, "fixed for each unit"),
        ("synthetic_control", FORMULA, {"vcov": "jackknife"}, "has no vcov='jackknife'"),
        ("interactive_fe", FORMULA, {"factors": -1}, "0 or more"),
        ("interactive_fe", FORMULA, {"factors": [1, 9]}, "at most 8 factors"),
        ("interactive_fe", FORMULA, {"factors": 11}, "fewer than 13 periods"),
    ],
)
def test_refusals(method, formula, options, message):
    frame = factor_panel(((12, 1),)).eval("w = 1 + id % 3").eval("late = year % 2")
    with pytest.raises(did.DidError, match=message):
        fit(method, frame, formula, **options)


@pytest.mark.parametrize(
    ("word", "method"), [("sdid", "synthetic_did"), ("sc", "synthetic_control")]
)
def test_the_stata_line(word, method):
    frame = did.simulate(30, 8, cohorts={6: 0.2})
    line = f"sdid y unit time treat, vce(placebo) method({word}) reps(20) seed(3)"
    ours = did.fit(
        "y ~ treat | unit + time", frame, method, vcov="placebo", bootstrap=20, seed=3, placebos=0
    )
    assert did.stata(line, frame).att == ours.att
