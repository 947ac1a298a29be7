"""Changes-in-changes, distributional and quantile DID, and the test of functional form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import FORMULA, assert_covers, assert_same, data, note

import did
from did.engines.att_gt import distribution_cells

ROWS = "y ~ 1 | g + year | cohort=g, panel=False"
LEVELS = np.array([0.25, 0.5, 0.75])


def fit(formula, frame, **options):
    defaults = {"bootstrap": 20, "quantiles": tuple(LEVELS)}
    return did.changes_in_changes(formula, frame, **defaults | options)


def effects(result):
    return np.append(result.details("quantiles").estimate, result.att.estimate)


def quantile(values, levels):
    return np.sort(values)[np.maximum(np.ceil(levels * len(values) - 1e-9).astype(int) - 1, 0)]


def cdf(values, at):
    return (values[:, None] <= at).mean(axis=0)


def untied(name):
    return data(name).assign(y=lambda f: f.y + 1e-7 * np.arange(len(f)))


def four_samples(*samples):
    """The comparison group before and after, and then the treated group."""
    keys = [(0, 1), (0, 2), (2, 1), (2, 2)]
    frames = [{"g": g, "year": t, "y": y} for (g, t), y in zip(keys, samples, strict=True)]
    return pd.concat(map(pd.DataFrame, frames), ignore_index=True)


def test_numbers_of_diff_diff():
    frame = data("cross_section").query("g in (0, 2006) and year in (2005, 2006)")
    result = fit(ROWS, frame.assign(y=frame.y + 1e-7 * np.arange(len(frame))), bootstrap=499)
    assert effects(result) == pytest.approx([1.380971, 1.876991, 1.635977, 1.681035], abs=1e-6)
    assert result.att.std_error == pytest.approx(0.3806, rel=0.12)  # both are 500 draws


@pytest.mark.parametrize("estimator", ["cic", "distribution", "quantile"])
def test_staggered_effects_are_the_formulas_written_out(estimator):
    frame = untied("balanced")
    grid, seen, moved, cdfs, gaps = np.sort(frame.y), [], [], [], []
    for g, t in frame.query("d == 1").groupby(["g", "year"]).groups:
        sides = frame.g == g, (frame.g == 0) | (frame.g > t)
        a, b, c, d = (frame.y[own & (frame.year == s)].values for own in sides for s in (t, g - 1))
        seen.append(a)
        moved.append(quantile(c, cdf(d, b)))
        cdfs.append(cdf(b, grid) + cdf(c, grid) - cdf(d, grid))
        gaps.append(np.array([1, -1, -1, 1]) @ [quantile(own, LEVELS) for own in (a, b, c, d)])
    sizes, seen, moved = list(map(len, seen)), np.concatenate(seen), np.concatenate(moved)
    mixed = np.average(cdfs, axis=0, weights=sizes)
    expected = {
        "cic": quantile(seen, LEVELS) - quantile(moved, LEVELS),
        "distribution": quantile(seen, LEVELS) - [grid[mixed >= own].min() for own in LEVELS],
        "quantile": np.average(gaps, axis=0, weights=sizes),
    }[estimator]
    linear = did.att_gt(FORMULA, frame, control="not_yet").att.estimate
    mean = seen.mean() - moved.mean() if estimator == "cic" else linear
    result = fit(FORMULA, frame, estimator=estimator, control="not_yet")
    assert effects(result) == pytest.approx([*expected, mean])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "wt", "cluster": "state", "base": "universal"},
        {"unbalanced": "pairs", "anticipation": 1},
        {"panel": False, "by": "x2", "cluster": "state", "cohort": "g"},
    ],
)
def test_the_means_of_distributional_did_are_att_gt(options):
    frame = data("unbalanced").query("year < 2006")
    ours = fit(FORMULA, frame, estimator="distribution", bootstrap=400, **options)
    linear = did.att_gt(FORMULA, frame, **options)
    np.testing.assert_allclose(ours.params, linear.params, atol=1e-10)
    np.testing.assert_allclose(ours.bse, linear.bse, rtol=0.2)


def test_a_binary_outcome_follows_athey_and_imbens():
    def binary(share):
        return (np.arange(100) < share) * 1.0

    falling = fit(ROWS, four_samples(*map(binary, (80, 20, 40, 50))))
    assert falling.att.estimate == pytest.approx(0.5 - 0.4 * 0.2 / 0.8)
    rising = fit(ROWS, four_samples(*map(binary, (20, 60, 40, 90))))
    assert rising.att.estimate == pytest.approx(0.9 - (1 - 0.6 * 0.4 / 0.8))
    assert note(rising, "ties")


def test_weights_are_copies_of_rows():
    frame = untied("cross_section").assign(n=lambda f: 1 + f.id % 3)
    copies = fit(ROWS, frame.loc[frame.index.repeat(frame.n)])
    assert effects(fit(ROWS, frame, weights="n")) == pytest.approx(effects(copies))


def test_what_must_not_matter(monkeypatch):
    frame = data("balanced").assign(y=lambda f: (f.y * 1024).round() / 1024)
    result = fit(FORMULA, frame)
    monkeypatch.setattr(distribution_cells, "BLOCK_VALUES", 20_000)
    other = fit(FORMULA, frame.sample(frac=1, random_state=0).assign(y=lambda f: f.y + 1e8))
    assert_same(other, result, 1e-7)
    pd.testing.assert_frame_equal(other.details("quantiles"), result.details("quantiles"))
    renamed = frame.assign(id="u" + (frame.id * 7919 % 1009).astype(str), y=frame.y * 1e-9)
    assert effects(fit(FORMULA, renamed)) * 1e9 == pytest.approx(effects(result))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_the_table_the_plot_and_the_window():
    frame = did.simulate(1500, 4, effect=lambda _, event: 3 * event + 3)
    formula = "y ~ treat | unit + time"
    for window, truth in (((None, -1), 0), ((0, 0), 3), ((1, 1), 6)):
        result = fit(formula, frame, quantile_window=window)
        assert list(result.details("quantiles").estimate) == pytest.approx([truth] * 3, abs=0.5)
    table = result.details("quantiles")
    assert (table.band_low < table.conf_low).all() and "pooled over event 1" in str(result)
    assert list(result.plot(details="quantiles").lines[-1].get_ydata()) == list(table.estimate)


def test_outcomes_beyond_the_comparison_group():
    steps = np.arange(20.0)
    assert "25%" in note(fit(ROWS, four_samples(steps, steps, steps + 5, steps)), "support").message
    with pytest.raises(did.DidError, match="overlap"):
        fit(ROWS, four_samples(steps, steps, steps + 50, steps))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + x1 | id + year", {}, "no covariates"),
        ("y ~ d | id + year + state^year", {}, "cannot absorb"),
        (FORMULA, {"quantiles": [25, 50]}, "between 0 and 1"),
        (FORMULA, {"quantiles": [0.5, np.nan]}, "quantiles must"),
        (FORMULA, {"quantile_window": (30, 40)}, "No cell within"),
        (FORMULA, {"multiplier": "webb"}, "takes no multiplier"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(did.DidError, match=message):
        fit(formula, data("balanced"), **options)


def test_the_jackknife_is_refits_and_warns_of_its_quantiles():
    frame = did.simulate(24, 3, seed=1)
    formula, options = "y ~ treat | unit + time", {"estimator": "quantile", "quantiles": 0.5}
    result = did.changes_in_changes(formula, frame, vcov="jackknife", **options)
    refits = [
        did.changes_in_changes(formula, frame[frame.unit != unit], bootstrap=20, **options)
        for unit in frame.unit.unique()
    ]
    moves = np.array([refit.att.estimate for refit in refits]) - result.att.estimate
    assert result.att.std_error == pytest.approx(np.sqrt(23 / 24 * moves @ moves))
    assert "inconsistent for quantiles" in note(result, "not smooth").message
    assert "not smooth" not in [caveat.kind for caveat in refits[0].notes]


def test_implied_probabilities_are_three_histograms():
    rng, edges = np.random.default_rng(0), [-np.inf, -1, 0, 1, np.inf]
    samples = [rng.normal(mean, size=500) for mean in (0, 1, 1, 5)]
    shares = np.array([np.histogram(own, edges)[0] / 500 for own in samples[:3]])
    test = did.functional_form_test(ROWS, four_samples(*samples), bins=edges[1:-1])
    table = test.tidy()
    np.testing.assert_allclose(table.estimate, np.array([-1, 1, 1]) @ shares)
    np.testing.assert_allclose(table.std_error**2, (shares * (1 - shares)).sum(axis=0) / 500)
    assert test.statistic == table.statistic.min() and test.p_value < 0.001
    assert len(test.plot().patches) == 4 and str(pickle.loads(pickle.dumps(test))) == str(test)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("d", {"cluster": "state"}), ("d + x1", {"control": "not_yet", "weights": "w"})],
)
def test_the_test_is_the_same_for_any_increasing_transformation(terms, options):
    frame = data("unbalanced")
    tests = [
        did.functional_form_test(f"{y} ~ {terms} | id + year", own, bins=4, **options)
        for y, own in (("y", frame), ("np.exp(y)", frame.sample(frac=1, random_state=0)))
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)
    assert tests[0].tidy().estimate.sum() == pytest.approx(1)


def test_bins_of_a_discrete_outcome_and_impossible_ones():
    ones, both = np.ones(9), np.arange(9) % 2
    test = did.functional_form_test(ROWS, four_samples(ones * 0, ones, 1 + both, both))
    assert list(test.tidy().estimate) == pytest.approx([-1, 14 / 9, 4 / 9]) and test.p_value == 0
    with pytest.raises(did.DidError, match="more units"):
        did.functional_form_test(ROWS, four_samples([0], [1], [2], [3]))
    with pytest.raises(did.DidError, match="from 2 to"):
        did.functional_form_test(FORMULA, data("balanced"), bins=1)
    with pytest.raises(did.DidError, match="one bin"):
        did.functional_form_test(ROWS, four_samples(ones, ones, ones, both))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["cic", "distribution", "quantile"])
def test_bias_and_coverage(estimator):
    """The treated differ in level, or for parallel cdfs are alike. Treatment adds 1 + Y(0)/2."""
    shift, year = 0.0 if estimator == "distribution" else 0.3, np.arange(1, 4)
    truth, errors, hits = 1 + (shift + np.append(special.ndtri(LEVELS), 0)) / 2, [], []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        g = rng.choice([0, 0, 2, 3], (800, 1))
        y = shift * (g > 0) + 0.6 * rng.normal(size=(800, 1)) + 0.8 * rng.normal(size=(800, 3))
        y[:, 0] = np.sinh(y[:, 0]) if estimator == "cic" else y[:, 0] - 0.3
        y += ((g > 0) & (year >= g)) * (1 + y / 2)
        columns = {"id": np.arange(800).repeat(3), "year": np.tile(year, 800), "g": g.repeat(3)}
        frame = pd.DataFrame(columns | {"y": y.ravel()})
        result = fit("y ~ 1 | id + year | cohort=g", frame, estimator=estimator, bootstrap=99)
        table, att = result.details("quantiles"), result.att
        errors.append(effects(result) - truth)
        in_band = ((table.band_low < truth[:3]) & (truth[:3] < table.band_high)).all()
        hits.append([att.conf_low < truth[3] < att.conf_high, in_band])
    bias, spread = np.mean(errors, axis=0), np.std(errors, axis=0)
    print(f"bias {bias.round(4)}, sd {spread.round(3)}, coverage {np.mean(hits, axis=0)}")
    assert np.all(np.abs(bias) < 3 * spread / np.sqrt(len(errors)))
    assert_covers(hits)


@pytest.mark.slow
def test_size_and_power_of_the_functional_form_test():
    """Under the null, three of the four implied probabilities are exactly zero."""
    rejected = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        shares = [[0.25] * 4, [0.1, 0.1, 0.1, 0.7], [0.15, 0.15, 0.15, 0.55], [0.25] * 4]
        wrong = [*shares[:2], [0.05, 0.15, 0.15, 0.65], shares[3]]
        frames = [four_samples(*(rng.choice(4, 500, p=p) for p in own)) for own in (shares, wrong)]
        rejected.append([did.functional_form_test(ROWS, own).p_value < 0.05 for own in frames])
    print(f"size and power {np.mean(rejected, axis=0)}")
    assert_covers(~np.array(rejected)[:, 0])
    assert np.mean(rejected, axis=0)[1] > 0.8
