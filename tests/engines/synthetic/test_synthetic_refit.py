"""The refitted jackknife against refits and naive regressions, and its coverage."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, factor_panel, note
from test_synthetic import fit, wide

import did


def persistent_panel(seed):
    """Three persistent factors, and noise that is persistent, heavy-tailed and unequal.

    There are 30 controls, three cohorts of four and 24 periods. Effects vary around 1.
    """
    rng = np.random.default_rng([seed, 1])
    start, year = np.repeat([np.inf, 16, 18, 20], [30, 4, 4, 4])[:, None], np.arange(24)
    factors, noise = rng.normal(size=(3, 24)), rng.standard_t(5, size=(42, 24))
    for period in year[1:]:
        factors[:, period] += 0.7 * factors[:, period - 1]
        noise[:, period] += 0.4 * noise[:, period - 1]
    loadings = rng.normal(size=(42, 3)) + np.isfinite(start) * [0.6, -0.4, 0]
    d = year >= start
    y = loadings @ factors + noise * rng.uniform(0.2, 0.7, (42, 1))
    y += d * rng.normal(1, 0.3, (42, 1))
    columns = {"id": np.arange(42)[:, None], "year": year, "d": d * 1, "y": y}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


DESIGNS = {
    "one date": lambda seed: factor_panel(((30, 15),), 40, 34, seed=seed),
    "staggered": lambda seed: factor_panel(((26, 8), (30, 7)), 40, 34, seed=seed),
    "persistent": persistent_panel,
}


def jackknife_error(estimates):
    return np.sqrt((len(estimates) - 1) * np.var(estimates, axis=0))


def centres(table):
    return ((table.conf_low + table.conf_high) / 2).to_numpy()


@pytest.mark.parametrize("cluster", ["id", "pair"])
def test_interactive_fe_is_refitted_without_each_cluster(cluster):
    frame = factor_panel(((10, 4), (12, 4)), controls=12).eval("pair = id // 2")
    formula = "y ~ d + x | id + year"
    result = fit("interactive_fe", frame, formula, vcov="refit", cluster=cluster, factors=2)
    refits = [
        fit("interactive_fe", frame[frame[cluster] != label], formula, vcov="none", factors=2)
        for label in frame[cluster].unique()
    ]
    atts = [refit.att.estimate for refit in refits]
    slopes = [refit.coefficients.estimate[0] for refit in refits]
    assert result.att.std_error == pytest.approx(jackknife_error(atts))
    assert result.coefficients.std_error[0] == pytest.approx(jackknife_error(slopes))
    assert centres(result.att.tidy()) == pytest.approx(result.att.estimate)


def naive_correction(frame, penalty=None):
    """Return the effects from period 12 less their bias, and the penalty, by plain regressions."""
    result = fit("synthetic_did", frame, vcov="none", placebos=0)
    controls = wide(frame.query("g == 0"))
    before = controls[:, :12] - controls[:, :12].mean(axis=1, keepdims=True)
    misses = controls[:, 12:] - (controls[:, :12] @ result.details("time_weights").weight)[:, None]

    def slopes(rows, penalty):
        x = before[rows] - before[rows].mean(axis=0)
        return np.linalg.solve(x.T @ x + penalty * np.eye(12), x.T @ misses[rows])

    def held_out_error(penalty):
        total = 0
        for unit, rows in enumerate(~np.eye(len(controls), dtype=bool)):
            predicted = (before[unit] - before[rows].mean(axis=0)) @ slopes(rows, penalty)
            total += np.sum((misses[unit] - misses[rows].mean(axis=0) - predicted) ** 2)
        return total

    if penalty is None:
        size = np.sum((before - before.mean(axis=0)) ** 2) / 11
        penalty = min(size * np.logspace(-3, 3, 25), key=held_out_error)
    gaps = result.details("trajectories").gap.to_numpy()
    return gaps[12:] - gaps[:12] @ slopes(slice(None), penalty), penalty


def test_synthetic_did_is_corrected_and_refitted_without_each_unit():
    frame = factor_panel()
    result = fit("synthetic_did", frame, vcov="refit", placebos=0)
    corrected, penalty = naive_correction(frame)
    refits = np.array([naive_correction(frame[frame.id != unit], penalty)[0] for unit in range(24)])
    rows = result.tidy()
    np.testing.assert_allclose(centres(rows), corrected, rtol=1e-7)
    np.testing.assert_allclose(rows.std_error, jackknife_error(refits), rtol=1e-6)
    assert centres(result.att.tidy()) == pytest.approx(corrected.mean())
    assert result.att.std_error == pytest.approx(jackknife_error(refits.mean(axis=1)))
    assert result.att.estimate == fit("synthetic_did", frame, vcov="none").att.estimate
    assert "ours" in note(result, "bias correction").message


def test_the_correction_ignores_unit_and_period_effects_and_survives_a_cohort_of_one():
    frame = factor_panel(((10, 1), (12, 4)))
    result = fit("synthetic_did", frame, vcov="refit")
    assert_same(result, fit("synthetic_did", frame.eval("y = y + id + 100"), vcov="refit"))
    assert note(result, "one-unit cohort")


@pytest.mark.parametrize("method", ["synthetic_did", "interactive_fe"])
def test_the_bootstrap_points_to_it(method):
    frame = factor_panel()
    assert "vcov='refit'" in note(fit(method, frame, bootstrap=20), "narrow intervals").message
    assert "vcov='refit'" not in str(fit(method, frame, vcov="refit"))


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"cohorts": ((12, 1),)}, {}, "two treated"),
        ({"controls": 2}, {}, "one deletion leaves 1"),
        ({}, {"bootstrap": 50}, "draws nothing"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises(did.DidError, match=message):
        did.synthetic_did(FORMULA, factor_panel(**design), vcov="refit", **options)


def simulate(method, design, draws, **options):
    """Return how often the ATT's interval and the band cover, and how often the pre-test rejects.

    Its power is against an effect of 1 in the last period before adoption. Leads are held out of
    their fit, so that adds 1 to the last of them and changes nothing else about them.
    """
    from scipy import stats

    rows = []
    for seed in range(draws):
        result = fit(method, DESIGNS[design](seed), seed=seed, progress=False, **options)
        att, events, test = result.att, result.tidy(), result.pretrend_test()
        leads = centres(events)[:3] + np.array([0, 0, 1])
        wald = leads @ np.linalg.solve(result.cov_params().to_numpy()[:3, :3], leads)
        rows.append(
            {
                "covers": att.conf_low < 1 < att.conf_high,
                "length": att.conf_high - att.conf_low,
                "band": (1.0 * (events.event >= 0))
                .between(events.band_low, events.band_high)
                .all(),
                "rejects": test.p_value < 0.05,
                "power": stats.f.sf(wald / 3, 3, test.df_denominator) < 0.05,
                "bias": (att.conf_low + att.conf_high) / 2 - 1,
                "std_error": att.std_error,
            }
        )
    return pd.DataFrame(rows).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "design"),
    [
        ("synthetic_did", "one date"),
        ("synthetic_did", "staggered"),
        ("interactive_fe", "staggered"),
    ],
)
def test_coverage_size_and_power(method, design):
    rates = simulate(method, design, 60, vcov="refit").mean()
    assert rates.covers >= 0.93 and rates.rejects <= 0.07 and rates.power > 0.5
