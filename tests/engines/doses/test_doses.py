"""The dose estimators and linearity tests against naive formulas, peers and known truths."""

import importlib.util
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_covers, assert_same, data, note, numbers

import did

TRENDS = FORMULA + " + id[year]"
needs_nprobust = pytest.mark.skipif(
    not importlib.util.find_spec("nprobust"), reason="needs the extra 'doses' (nprobust)"
)


def study(seed=0, units=200, low=0.0, stayers=0.0, years=(-2, -1, 0, 1), curve=1.0, size=1):
    """Doses are U(low, low + 1) from year 0 and shared by ``size`` units; effects d + curve·d²."""
    rng = np.random.default_rng(seed)
    state, years = np.arange(units) // size, np.array(years)
    dose = ((low + rng.random(units)) * (rng.random(units) >= stayers))[state, None]
    shocks = rng.normal(size=(2, units, len(years))).cumsum(axis=2)
    noise = shocks[0] + shocks[1][state] * (size > 1)
    d = dose * (years >= 0)
    y = d + curve * d**2 + 3 * dose + np.sin(years) + 0.5 * noise * (0.75 + dose / 2)
    unit = np.arange(units)[:, None]
    columns = {"id": unit, "year": years, "d": d, "y": y, "w": 1 + unit % 3, "half": unit % 2}
    columns["state"] = state[:, None]
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


def wide(frame, column="y"):
    return frame.pivot(index="id", columns="year", values=column)


@pytest.mark.parametrize("baseline", ["zero", "lowest"])
def test_watt_with_stayers_is_two_stage_least_squares(baseline):
    from linearmodels import IV2SLS

    frame = study(stayers=0.3, size=2)
    frame["d"] += 0.4 * (frame.year >= 0) * (baseline == "lowest")
    result = did.had(FORMULA, frame, baseline=baseline, weights="w", cluster="state")
    y, unit = wide(frame), frame.query("year == 1").set_index("id").assign(one=1)
    for event in (-2, 0, 1):
        above = (unit.d > unit.d.min()).rename("above") * 1.0
        model = IV2SLS(y[event] - y[-1], unit.one, unit.d, above, weights=unit.w)
        theirs = model.fit(cov_type="clustered", clusters=unit.state)
        assert result.params[event] == pytest.approx(theirs.params["d"])
        assert result.bse[event] == pytest.approx(theirs.std_errors["d"])


@pytest.mark.parametrize("estimand", ["att", "watt"])
def test_the_covariance_is_that_of_the_formula_by_numerical_derivatives(estimand):
    frame = study(units=40, low=0.5, stayers=0.4)
    frame["d"] *= 1 + frame.year * frame.w
    y, d = wide(frame), wide(frame, "d")

    def formula(w):
        slopes = []
        for event, dose in ((-2, d[0]), (0, d[0]), (1, d[0] + d[1])):
            change, on = y[event] - y[-1], dose > 0
            gap = change[on] - np.average(change[~on], weights=w[~on])
            size = w[on] * (dose[on] if estimand == "watt" else 1)
            slopes.append(np.average(gap / dose[on], weights=size))
        return np.array(slopes)

    result = did.had(FORMULA, frame, estimand=estimand, normalized=True)
    influence = np.array([formula(1 + 1e-6 * e) - formula(np.ones(40)) for e in np.eye(40)]) / 1e-6
    np.testing.assert_allclose(result.params, formula(np.ones(40)))
    np.testing.assert_allclose(result.cov_params(), influence.T @ influence, rtol=1e-4)


def test_a_binary_dose_gives_the_usual_event_study(balanced):
    frame = balanced.query("g in (0, 2005)")
    assert_same(did.had(FORMULA, frame), did.att_gt(FORMULA, frame, base="universal"))


def test_unit_trends_follow_the_calendar():
    frame = study(stayers=0.3, years=(-7, -4, -3, -1, 0, 3))
    result, y = did.had(TRENDS, frame), wide(frame)
    assert list(result.params.index) == [-3, -2, 0, 1]
    net = frame.y - frame.id.map((y[-1] - y[-3]) / 2) * frame.year
    assert_same(result, did.had(FORMULA, frame.assign(y=net).query("year != -3")))


@needs_nprobust
def test_all_inference_is_centred_on_the_corrected_estimate():
    result = did.fit(FORMULA, study(), by="half")
    rows = result.tidy().merge(result.details("horizons"))
    centre = (rows.estimate - rows.bias).to_numpy()
    assert np.abs(rows.bias).min() > 1e-3
    np.testing.assert_allclose((rows.conf_low + rows.conf_high) / 2, centre)
    np.testing.assert_allclose((rows.band_low + rows.band_high) / 2, centre)
    np.testing.assert_allclose(rows.p_value, 2 * stats.norm.sf(np.abs(centre / rows.std_error)))
    np.testing.assert_allclose(result.conf_int(0.5).mean(axis=1), centre)
    overall = (result.att.conf_low + result.att.conf_high) / 2
    np.testing.assert_allclose(overall, centre.reshape(2, 3)[:, 1:].mean(axis=1))
    effects, covariance = result.aggregate("event"), result.cov_params().to_numpy()
    combined = effects.combine(weights := np.arange(6.0))
    assert combined.estimate == pytest.approx(weights @ rows.estimate)
    assert combined.statistic * combined.std_error == pytest.approx(weights @ centre)
    steps = np.diff(np.eye(6), axis=0)
    for test, of in ((effects.test_zero(), np.eye(6)), (effects.test_equal(), steps)):
        wald = of @ centre @ np.linalg.solve(of @ covariance @ of.T, of @ centre)
        assert test.statistic == pytest.approx(wald)


@needs_nprobust
def test_a_given_bandwidth_gives_the_weighted_regression():
    frame = study()
    change, dose = wide(frame)[0] - wide(frame)[-1], wide(frame, "d")[0]
    root = np.sqrt(np.maximum(1 - dose / 0.4, 0))
    result = did.had(FORMULA, frame, kernel="triangular", bandwidth=0.4)
    for degree, ours in ((1, result.params[0]), (2, result.conf_int().loc[0].mean())):
        intercept = np.polyfit(dose, change, degree, w=root)[-1]
        assert ours == pytest.approx((change.mean() - intercept) / dose.mean())
    with pytest.raises(did.DidError, match=r"bandwidth must be 0.* or more"):
        did.had(FORMULA, frame, bandwidth=0.001)


@needs_nprobust
def test_horizons_that_repeat_each_other_are_perfectly_correlated():
    frame = study(units=1000)
    frame["y"] = frame.y.mask(frame.year == 1, frame.y.shift())
    result = did.had(FORMULA, frame)
    assert result.att.std_error == pytest.approx(result.bse[0])
    drawn = did.had(FORMULA, frame, bootstrap=4999)
    np.testing.assert_allclose(drawn.bse, result.bse, rtol=0.1)


@needs_nprobust
def test_what_auto_compares_with():
    def is_local(frame, **options):
        return "bandwidth" in did.had(FORMULA, frame, effects=1, **options).details("horizons")

    for low, stayers, expected in ((0, 3, True), (0, 10, False), (0.5, 3, False)):
        frame = study(low=low, years=(-1, 0))
        frame["d"] *= frame.id >= stayers
        assert is_local(frame) == expected
    assert is_local(study(years=(-1, 0)).round({"d": 2}))
    shared = did.had(FORMULA, study(size=2), cluster="state").details("horizons")
    assert shared.quasi_stayer_p_value.min() > 0
    assert is_local(study(stayers=0.1), control="quasi_stayers")


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"stayers": 0.3}, {"weights": "w", "estimand": "att"}),
        pytest.param({}, {"normalized": True}, marks=needs_nprobust),
        pytest.param(
            {"low": 1, "size": 2}, {"baseline": "lowest", "cluster": "state"}, marks=needs_nprobust
        ),
    ],
)
def test_what_must_not_matter(design, options):
    frame = study(**design).drop(index=[2, 7]).assign(y=lambda f: (f.y * 1024).round() / 1024)
    before, result = frame.copy(), did.had(FORMULA, frame, **options)
    pd.testing.assert_frame_equal(frame, before)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    other = frame.sample(frac=1, random_state=0).assign(id=lambda f: (f.id * 79 % 211).astype(str))
    assert_same(did.had(FORMULA, other.assign(y=other.y + 1e8), **options), result, 1e-6)
    scaled = did.had(FORMULA, frame.assign(y=frame.y * -1e-9, d=frame.d * 1e6), **options)
    np.testing.assert_allclose(numbers(scaled) / [-1e-15, 1e-15], numbers(result), 1e-6)


def test_gaps_cost_only_their_own_rows():
    frame = study(stayers=0.3)
    lost = (frame.id == 5) & (frame.year == -1) | (frame.year == 1) & (frame.d == 0)
    with pytest.warns(did.DidWarning, match="not seen in -1"):
        result = did.had(FORMULA, frame.assign(y=frame.y.mask(lost)), placebos=3)
    assert result.nobs + sum(own.rows for own in result.notes) == len(frame)
    assert "Event 1" in note(result, "failed cells").message and 1 not in result.params
    assert "1 can be estimated" in note(result, "too many placebos").message
    assert result.att.estimate == pytest.approx(did.had(FORMULA, frame[frame.id != 5]).params[0])


def test_without_nprobust(monkeypatch):
    monkeypatch.setitem(sys.modules, "nprobust", None)
    with pytest.raises(did.DidError, match="pip install nprobust"):
        did.fit(FORMULA, study())
    assert did.had(FORMULA, study(stayers=0.3)).att.p_value < 0.001
    assert did.linearity_test(FORMULA, study()).quasi_stayer_test.p_value > 0
    assert "nprobust" in str(did.describe(FORMULA, study()))


@pytest.mark.parametrize("call", [did.had, did.linearity_test])
@pytest.mark.parametrize(
    ("formula", "dose", "message"),
    [
        ("y ~ d + w | id + year", "d", "cannot adjust for w"),
        (FORMULA + " + half^year", "d", r"cannot adjust for half\^year"),
        (FORMULA + " | panel=False", "d", "panel"),
        (FORMULA + " | cluster=year", "d", "changes within units"),
        (FORMULA + " | effects=0", "d", "1 or more"),
        (FORMULA, "d - 0.5 * (d > 0)", "negative"),
        (FORMULA, "d + 1", "in the first period"),
        (FORMULA, "d * (year >= half)", "start after 0"),
        (FORMULA, "d * (year <= half)", "return to 0"),
        (TRENDS, "(year > -2) * w", "two periods before"),
    ],
)
def test_what_both_calls_refuse(call, formula, dose, message):
    with pytest.raises(did.DidError, match=message):
        call(formula, study().eval(f"d = {dose}"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (study(), {"estimand": "att"}, "needs stayers"),
        (study(), {"weights": "w"}, "needs stayers"),
        (study(), {"control": "stayers"}, "fewer than two stayers"),
        (study(), {"bandwidth": 0}, "positive"),
        (study(stayers=0.3), {"kernel": "uniform"}, "apply to quasi-stayers"),
        (study().eval("d = w * (year >= 0)"), {}, "baseline='lowest'"),
    ],
)
def test_what_had_refuses(frame, options, message):
    with pytest.raises(did.DidError, match=message):
        did.had(FORMULA, frame, **options)


def test_stute_is_the_formula_with_ties():
    frame = study(units=60, curve=0.5).round({"d": 1})
    found = did.linearity_test(FORMULA, frame, bootstrap=3999)
    y, dose = wide(frame), wide(frame, "d")[0].to_numpy()
    below, rng = dose[:, None] >= dose, np.random.default_rng(1)
    root = np.sqrt(5)
    v = np.where(rng.random((60, 4000)) < (root - 1) / (2 * root), 1 + root, 1 - root) / 2
    totals = 0
    for row in found.tidy().itertuples():
        x = np.vander(dose, 1 + (row.event >= 0))
        annihilate = np.eye(60) - x @ np.linalg.pinv(x)
        residual = annihilate @ (y[row.time] - y[-1])
        draws = np.sum((below @ annihilate @ (v * residual[:, None])) ** 2, axis=0) / 60**2
        assert row.stute == pytest.approx(np.sum((below @ residual) ** 2) / 60**2)
        assert row.stute_p_value == pytest.approx(np.mean(draws > row.stute), abs=0.04)
        totals = totals + draws * (row.event >= 0)
    assert found.p_value == pytest.approx(np.mean(totals > found.statistic), abs=0.04)


def test_linearity_options_invariance_and_display():
    frame = study(curve=8).assign(y=lambda f: (f.y * 1024).round() / 1024)
    found = did.linearity_test(FORMULA, frame)
    assert found.p_value == 0.001 and found.tidy().yatchew_p_value.iloc[1] < 0.001
    assert did.linearity_test(FORMULA, frame, degree=2).p_value > 0.05
    assert (
        did.linearity_test(FORMULA, frame, seed=1).placebo_test.p_value
        != found.placebo_test.p_value
    )
    other = frame.sample(frac=1, random_state=0).assign(y=lambda f: 1e8 - 4 * f.y, d=frame.d * 1e-9)
    expected = found.tidy().assign(stute=lambda f: f.stute * 16)
    pd.testing.assert_frame_equal(did.linearity_test(FORMULA, other).tidy(), expected)
    clustered = did.linearity_test(FORMULA, study(size=4), cluster="state", placebos=0)
    assert clustered.tidy().yatchew.isna().all() and np.isnan(clustered.placebo_test.p_value)
    again = pickle.loads(pickle.dumps(found))
    assert "linear in the dose: Stute =" in str(again) and len(again.plot().lines) == 6


def test_two_doses_leave_only_the_placebos_to_test():
    frame = data("balanced").query("g in (0, 2005)")
    found = did.linearity_test(FORMULA, frame)
    assert (
        np.isnan(found.p_value) and found.placebo_test.p_value > 0 and note(found, "failed cells")
    )
    with pytest.raises(did.DidError, match="nothing to test"):
        did.linearity_test(FORMULA, frame, placebos=0)


def degenerate(seed):
    rng = np.random.default_rng(seed)
    units, stayers = rng.choice([3, 8, 30, 60]), rng.choice([0, 0, 0.1, 0.5])
    frame = study(seed, units, rng.choice([0, 1]), stayers, size=rng.choice([1, 1, 2, 20]))
    frame = frame.round({"d": rng.choice([0, 1, 9]), "y": rng.choice([-1, 0, 9])})
    frame["y"] = frame.y if seed % 7 else frame.d
    holes = rng.random((len(frame), 2)) < rng.choice([0, 0, 0.3])
    frame[["y", "d"]] = frame[["y", "d"]].mask(holes)
    options = {"baseline": "lowest", "normalized": True, "cluster": "state", "by": "half"}
    return (
        rng.choice([FORMULA, TRENDS]),
        frame,
        {k: options[k] for k in options if rng.random() < 0.3},
    )


def test_degenerate_doses_give_a_table_or_an_error():
    shown = 0
    for formula, frame, options in map(degenerate, range(40)):
        shared = {"cluster": options.get("cluster"), "bootstrap": 20}
        for call, own in ((did.had, options), (did.linearity_test, shared)):
            try:
                text = str(call(formula, frame, **own))
            except did.DidError:
                continue
            shown += 1
            assert "nan" not in text
    assert shown > 25


# The true slopes are 1 + d from no dose, and 1 + d + low from the lowest.
STAYERS = {"units": 1000, "low": 0.5, "stayers": 0.3}
SIMULATIONS = {
    "watt": (STAYERS, {}, 1 + 13 / 12),
    "att": (STAYERS, {"estimand": "att"}, 2),
    "quasi-stayers": ({"units": 500}, {}, 1 + 2 / 3),
    "lowest": ({"units": 500, "low": 0.5, "years": (-1, 0)}, {"baseline": "lowest"}, 2 + 2 / 3),
    "clusters": ({"units": 600, "size": 2, "years": (-1, 0)}, {"cluster": "state"}, 1 + 2 / 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATIONS)
def test_bias_and_coverage(name):
    design, options, truth = SIMULATIONS[name]
    if "stayers" not in design:
        pytest.importorskip("nprobust", reason="needs the extra 'doses' (nprobust)")
    errors, hits, in_band, centres, covariance = [], [], [], [], 0
    for seed in range(200):
        result = did.had(FORMULA, study(seed, **design), progress=False, **options)
        rows, att = result.tidy().dropna(), result.att
        errors.append([att.estimate - truth, (att.conf_low + att.conf_high) / 2 - truth])
        hits.append(att.conf_low < truth < att.conf_high)
        in_band.append((truth * (rows.event >= 0)).between(rows.band_low, rows.band_high).all())
        centres.append((rows.conf_low + rows.conf_high).to_numpy() / 2)
        covariance = covariance + result.cov_params().to_numpy()
    bias, spread = np.mean(errors, axis=0), np.std(errors, axis=0)
    print(name, "bias", bias, "spread", spread, "interval", np.mean(hits), "band", np.mean(in_band))
    assert abs(bias[1]) < 3 * spread[1] / np.sqrt(200) and abs(bias[0]) < spread[0] / 2
    assert_covers(hits)
    scale = np.sqrt(np.diag(covariance))
    correlation = np.corrcoef(np.transpose(centres))
    np.testing.assert_allclose(covariance / np.outer(scale, scale), correlation, atol=3 / 200**0.5)
    if "stayers" in design:  # with quasi-stayers the band falls short, as docs/doses.md says
        assert_covers(in_band)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_size_of_the_tests(size):
    kept = []
    for seed in range(200):
        frame, cluster = study(seed, 450, curve=0, size=size), "state" if size > 1 else None
        found = did.linearity_test(FORMULA, frame, bootstrap=99, cluster=cluster, seed=seed)
        p_values = [found.p_value, found.placebo_test.p_value]
        if size == 1:
            tied = did.linearity_test(
                FORMULA, frame.eval("d = w * (d > 0)").assign(y=frame.y - frame.d), bootstrap=20
            )
            p_values += [found.quasi_stayer_test.p_value]
            p_values += [own.tidy().yatchew_p_value[1] for own in (found, tied)]
        kept.append(np.array(p_values) > 0.05)
    print("rejections", 1 - np.mean(kept, axis=0))
    assert_covers(kept)
