"""Effects in percent and in total, and the counterfactual that they rest on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import did
from did.engines.levels import PanelLevels

FORMULA = "y ~ treat | unit + time"
ADJUSTED = "y ~ treat + x | unit + time"
KINDS = ("simple", "event", "cohort", "calendar")


def proportional(n_units=400, seed=0, gaps=False, n_periods=5):
    """The effect is half of the untreated outcome, so it moves with the denominator."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    cohort = rng.choice([0, 2, 3], n_units)[unit]
    treat = (cohort > 0) & (time >= cohort)
    untreated = rng.gamma(4, 2.5, n_units)[unit] + 0.3 * time + rng.normal(size=len(unit))
    frame = pd.DataFrame({"unit": unit, "time": time, "g": cohort, "treat": treat * 1})
    frame["y"] = untreated * (1 + 0.5 * treat)
    frame["x"] = rng.normal(size=n_units)[unit] + 0.3 * rng.normal(size=len(unit))
    frame["w"], frame["other"] = rng.uniform(0.5, 2, n_units)[unit], rng.normal(size=len(unit))
    frame["state"], frame["eligible"] = unit // 8, unit % 2
    return frame.sample(frac=0.9, random_state=seed) if gaps else frame


def numbers(result, kind, scale="percent"):
    effects = result.aggregate(kind, scale=scale)
    rows = pd.concat([effects.tidy(), effects.overall.tidy()])
    return rows[["estimate", "std_error"]].to_numpy()


def test_percent_is_the_delta_method_written_out():
    frame = proportional().query("g != 3 and time in (1, 2)")
    wide = frame.pivot(index="unit", columns="time", values="y")
    is_treated = frame.groupby("unit")["g"].first() > 0
    treated, controls = wide[is_treated], wide[~is_treated].diff(axis=1)[2]
    untreated = treated[1].mean() + controls.mean()
    observed = treated[2].mean()
    of_treated = treated[2] / untreated - observed / untreated**2 * treated[1]
    variance = of_treated.var(ddof=0) / len(treated)
    variance += (observed / untreated**2) ** 2 * controls.var(ddof=0) / len(controls)
    result = did.att_gt(FORMULA, frame)
    percent = result.aggregate("simple", scale="percent").overall
    assert_allclose(percent.estimate, 100 * (observed / untreated - 1))
    assert_allclose(percent.std_error, 100 * np.sqrt(variance))
    assert f"counterfactual mean, without treatment: {untreated:.4g}." in str(result)
    # The effect's error over a fixed denominator would be too large here.
    assert percent.std_error < 0.9 * 100 * result.att.std_error / untreated


FITS = [
    (FORMULA, {"method": "att_gt"}),
    (FORMULA, {"method": "att_gt", "panel": False, "cluster": False}),
    (FORMULA, {"method": "att_gt", "unbalanced": "pairs"}),
    (ADJUSTED, {"method": "att_gt", "control": "not_yet"}),
    (ADJUSTED, {"method": "att_gt", "unbalanced": "pooled"}),
    (ADJUSTED, {"method": "imputation"}),
    (FORMULA, {"method": "two_stage"}),
    (ADJUSTED, {"method": "twfe", "bin": (-2, 1)}),
    (FORMULA, {"method": "twfe", "vcov": "hetero"}),
    (FORMULA, {"method": "sun_abraham"}),
    (FORMULA, {"method": "stacked"}),
    (FORMULA, {"method": "etwfe", "family": "linear"}),
    (FORMULA, {"method": "lp_did"}),
    (FORMULA, {"method": "chained"}),
    (FORMULA, {"method": "did_l", "effects": 2, "placebos": 1}),
    (ADJUSTED, {"method": "did_l", "effects": 2}),
    (FORMULA, {"method": "triple_difference", "eligible": "eligible"}),
]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("formula", "options"), FITS)
def test_compressed_scores_give_what_those_by_cluster_do(formula, options, gaps):
    frame, options = proportional(gaps=gaps), options | ({"weights": "w"} if gaps else {})
    alone = pickle.loads(pickle.dumps(did.fit(formula, frame, **options)))
    by_cluster = did.fit(f"other + {formula}", frame, **options)["y"]
    for kind in ("simple", "event"):
        assert_allclose(numbers(alone, kind, None), numbers(by_cluster, kind, None), atol=1e-9)
        assert_allclose(numbers(alone, kind), numbers(by_cluster, kind), atol=1e-7)


@pytest.mark.parametrize("method", ["att_gt", "imputation", "twfe", "did_l"])
def test_the_jackknife_in_percent_is_that_of_refits(method):
    frame = proportional(160)
    options = {"method": method, "cluster": "state"}
    percent = did.fit(FORMULA, frame, vcov="jackknife", **options).aggregate(
        "simple", scale="percent"
    )
    without = [
        did.fit(FORMULA, frame[frame.state != state], **options).aggregate(
            "simple", scale="percent"
        )
        for state in range(20)
    ]
    shifts = np.array([each.overall.estimate for each in without]) - percent.overall.estimate
    assert_allclose(percent.overall.std_error, np.sqrt(0.95 * shifts @ shifts), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "att_gt"},
        {"method": "att_gt", "vcov": "moderated", "cluster": "state"},
        {"method": "imputation"},
        {"method": "twfe"},
        {"method": "did_l", "effects": 2},
    ],
)
def test_intervals_in_percent_cover(options):
    fits = (did.fit(FORMULA, proportional(300, seed), **options) for seed in range(400))
    rows = pd.concat(fit.aggregate("simple", scale="percent").tidy() for fit in fits)
    assert 0.925 <= np.mean((rows.conf_low < 50) & (rows.conf_high > 50)) <= 0.985
    assert 0.88 < rows.std_error.mean() / rows.estimate.std() < 1.2


@pytest.mark.parametrize("kind", KINDS)
def test_percent_does_not_depend_on_units_labels_or_order(kind):
    frame = proportional(120)
    other = frame.assign(y=frame.y * 1e4, unit=-frame.unit).sample(frac=1, random_state=1)
    assert_allclose(numbers(did.fit(FORMULA, other), kind), numbers(did.fit(FORMULA, frame), kind))


def test_totals_are_sums_over_the_treated_rows():
    frame = proportional().query("time != 1 or unit % 7 > 0")
    result = did.imputation(FORMULA, frame, weights="w")
    effects = did.imputed_effects(FORMULA, frame.reset_index(drop=True), weights="w")
    weights = frame.w.to_numpy()[effects.index]
    total = weights @ effects["effect"]
    for kind in (*KINDS, "cumulative", "cell"):
        overall = result.aggregate(kind, scale="total").overall
        assert_allclose(overall.estimate, total)
        assert_allclose(overall.std_error, result.att.std_error * weights.sum())
    by_period = (effects["effect"] * weights).groupby(effects["time"]).sum()
    assert_allclose(result.aggregate("calendar", scale="total").params, by_period)
    assert_allclose(result.aggregate("cumulative", scale="total").params, by_period.cumsum())


def test_percent_from_logs():
    result = did.fit("l_homicide ~ post | sid + year", did.datasets.castle(), bootstrap=99)
    percent = result.aggregate("event", scale="percent_from_log")
    assert_allclose(percent.params, 100 * np.expm1(result.params))
    assert_allclose(percent.bse, 100 * np.exp(result.params) * result.bse, rtol=1e-6)


@pytest.mark.parametrize("vcov", ["cluster", "jackknife"])
def test_the_link_of_a_two_by_two_is_the_poisson_interaction(vcov):
    import statsmodels.formula.api as smf

    frame = proportional(60).query("g != 3 and time in (1, 2)").assign(y=lambda f: f.y.round())
    result = did.etwfe(FORMULA, frame, family="poisson", vcov=vcov, cluster="state")
    link = result.aggregate("simple", scale="link").overall

    def poisson(rows):
        model = smf.poisson("y ~ C(g) + C(time) + treat", rows)
        return model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows.state})

    assert_allclose(link.estimate, poisson(frame).params["treat"], rtol=1e-6)
    error = poisson(frame).bse["treat"]
    if vcov == "jackknife":
        shifts = [
            poisson(frame[frame.state != s]).params["treat"] - link.estimate for s in range(8)
        ]
        error = np.sqrt(7 / 8 * np.sum(np.square(shifts)))
    assert_allclose(link.std_error, error, rtol=1e-5)
    percent = result.aggregate("simple", scale="percent").overall
    assert_allclose(percent.estimate, 100 * np.expm1(link.estimate))


def test_subgroups_in_percent_are_their_own_fits():
    frame = proportional()
    result = did.fit(FORMULA, frame, by="eligible", cluster="state")
    together = result.aggregate("simple", scale="percent")
    for value in (0, 1):
        alone = did.fit(FORMULA, frame[frame.eligible == value], cluster="state")
        assert_allclose(
            together.tidy().loc[value, ["estimate", "std_error"]], numbers(alone, "simple")[0]
        )
    assert together.cov_params().iloc[0, 1] != 0


@pytest.mark.parametrize("method", ["att_gt", "imputation", "sun_abraham", "synthetic_did"])
def test_the_counterfactual_is_the_observed_mean_less_the_effect(method):
    frame = proportional(60)
    result = did.fit(FORMULA, frame, method)
    paths = result.counterfactual().tidy().set_index(["cohort", "time"])
    assert list(paths.columns) == ["observed", "counterfactual"]
    assert_allclose(paths["observed"], frame[frame.g > 0].groupby(["g", "time"])["y"].mean())
    cells = result.aggregate("cell", window=(0, None)).params
    assert_allclose((paths["observed"] - paths["counterfactual"])[cells.index], cells)
    untreated = np.average(
        paths["counterfactual"][cells.index],
        weights=frame[frame.treat == 1].groupby(["g", "time"]).size(),
    )
    percent = result.aggregate("simple", scale="percent").overall
    assert_allclose(percent.estimate, 100 * result.att.estimate / untreated)


def test_what_has_no_percentage_says_why():
    frame = proportional(120)
    negative = did.fit(FORMULA, frame.assign(y=frame.y - 100)).aggregate("simple", scale="percent")
    assert np.isnan(negative.overall.estimate)
    assert "no percentage" in {note.kind for note in negative.notes}
    near_zero = did.fit(FORMULA, frame.assign(y=frame.y - 9)).aggregate("simple", scale="percent")
    assert "small denominator" in {note.kind for note in near_zero.notes}
    refusals = [
        (did.twfe(FORMULA, frame, vcov="iid"), "percent", "vcov='jackknife'"),
        (did.twfe("y ~ x | unit + time", frame), "total", "binary treatment"),
        (did.did_l(FORMULA, frame, normalized=True), "percent", "outcome's units"),
        (did.fit(FORMULA, frame), "link", "has no link"),
        (did.fit(FORMULA, frame), "percentage", "Did you mean 'percent'"),
    ]
    for result, scale, message in refusals:
        with pytest.raises(did.DidError, match=message):
            result.aggregate("simple", scale=scale)
    with pytest.raises(did.DidError, match="leave out scale="):
        did.twfe(FORMULA, frame).aggregate(scale="percent").sensitivity()


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage", "twfe", "sun_abraham"])
@pytest.mark.parametrize("effects", ["", " + region^time", " + unit[time]"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_levels_read_from_the_residuals_are_those_of_the_outcomes(
    method, effects, weights, monkeypatch
):
    frame = proportional(n_periods=6).assign(region=lambda rows: rows.unit % 3)
    frame["y"] += 1e4
    frame = frame.query("not (g == 0 and region == 2)")  # so some cells cannot be imputed
    formula = FORMULA if method == "att_gt" else FORMULA + effects

    def percentages():
        return numbers(did.fit(formula, frame, method=method, weights=weights), "event")

    quick = percentages()
    monkeypatch.setattr(PanelLevels, "shifted", lambda *_: None)
    assert_allclose(quick, percentages(), rtol=1e-9)
