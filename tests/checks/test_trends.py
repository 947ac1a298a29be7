"""Sensitivity intervals, the power of the pre-test, and the kinds of pre-test."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import FORMULA, data, note, r_cases

import did
from did.checks.shared.trends import Trends

EVENTS = [-4, -3, -2, 0, 1, 2]


def random_study(seed, events=EVENTS):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(len(events), len(events) + 3)) / 3
    values = rng.normal(size=len(events)) + 4 * (np.array(events) >= 0)
    return values, root @ root.T


def wrapped(values, covariance, events=EVENTS):
    return did.Effects.from_event_study(values, covariance, events)


def ends(found):
    return found.tidy()[["conf_low", "conf_high"]].to_numpy()


@r_cases("HonestDiD")
def test_intervals_match_r(case):
    a, rows = case["args"], case["tables"]["bounds"]
    events = [*range(-a["numPrePeriods"] - 1, -1), *range(a["numPostPeriods"])]
    kind = "relative" if "Mbarvec" in a else "smooth"
    study = wrapped(a["betahat"], a["sigma"], events)
    ours = study.sensitivity(kind, [row["m"] for row in rows], a.get("l_vec", 0))
    expected = [[row["lower"], row["upper"]] for row in rows]
    np.testing.assert_allclose(ends(ours), expected, rtol=case["rtol"], atol=case["atol"])
    usual = case["tables"]["original"][0]
    np.testing.assert_allclose(
        ours.details("original").iloc[0, 1:], [usual["lower"], usual["upper"]]
    )


@r_cases("pretrends")
def test_power_matches_r(case):
    a, scalars = case["args"], case["scalars"]
    study = wrapped(a["betahat"], a["sigma"], a["tVec"])
    assert study.pretrend_power(a["targetPower"]).slope == pytest.approx(
        scalars["slope"], rel=0.005
    )
    ours = study.pretrend_power(slope=scalars["slope"])
    for name in ("power", "bayes_factor", "likelihood_ratio"):
        assert getattr(ours, name) == pytest.approx(scalars[name], rel=case["rtol"])
    expected = pd.DataFrame(case["tables"]["event_study"])
    np.testing.assert_allclose(ours.tidy()["bias"], expected["hypothesized_trend"])
    np.testing.assert_allclose(
        ours.tidy()["bias_if_passed"], expected["mean_after_pretesting"], rtol=0.02, atol=2e-4
    )


def hybrid_accepts(values, covariance, target, m, theta):
    """The paper's test, from its general linear program, for three leads and three effects."""
    from itertools import combinations

    from scipy.linalg import null_space

    steps = np.diff(np.delete(np.eye(7), 3, axis=1), axis=0)
    normals = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 40_000)
    accepted = np.zeros(len(theta), dtype=bool)
    for steepest in (*steps[:3], *-steps[:3]):
        a = np.vstack([steps[3:], -steps[3:]]) - m * steepest
        sigma = a @ covariance @ a.T
        rules = np.vstack([(a[:, 3:] @ null_space([target])).T, np.sqrt(np.diag(sigma))])
        vertices = []
        for basis in map(list, combinations(range(6), 3)):
            if abs(np.linalg.det(rules[:, basis])) > 1e-9:
                vertex = np.zeros(6)
                vertex[basis] = np.linalg.solve(rules[:, basis], [0, 0, 1])
                vertices += [vertex] * bool(vertex.min() > -1e-9)
        vertices = np.array(vertices)
        first_stage = np.quantile((normals @ (vertices @ a).T).max(axis=1), 0.995)
        for at, value in enumerate(theta):
            y = a @ values - a[:, 3:] @ target * value / (target @ target)
            best = vertices[np.argmax(vertices @ y)]
            eta, variance = best @ y, best @ sigma @ best
            if eta <= 0 or eta > first_stage:
                accepted[at] |= eta <= 0
                continue
            direction = sigma @ best / variance
            gain, rest = 1 - vertices @ direction, vertices @ (y - direction * eta)
            low = max(rest[gain > 1e-7] / gain[gain > 1e-7], default=-np.inf)
            high = min([first_stage, *(rest[gain < -1e-7] / gain[gain < -1e-7])])
            tails = stats.norm.sf(np.array([low, eta, high]) / np.sqrt(variance))
            accepted[at] |= (tails[1] - tails[2]) / (tails[0] - tails[2]) > 0.045 / 0.995
    return accepted


@pytest.mark.parametrize(
    ("seed", "m", "target"),
    [(0, 1, [1, 0, 0]), (1, 0.3, [1, 1, 1]), (2, 2, [-1, 0, 1]), (3, 30, [0, 0, 1])],
)
def test_hybrid_is_that_of_the_general_linear_program(seed, m, target):
    values, covariance = random_study(seed)
    ((low, high),) = ends(wrapped(values, covariance).sensitivity("relative", m, target))
    shifts = (high - low) * np.append(-0.003, np.linspace(0.003, 0.5, 40))
    theta = np.concatenate([low - shifts, high + shifts])
    accepted = hybrid_accepts(values, covariance, np.array(target, dtype=float), m, theta)
    assert list(np.flatnonzero(accepted)) == [0, len(shifts)]


@pytest.mark.parametrize("events", [EVENTS, [-7, -4, -2, 0, 3, 4]])
@pytest.mark.parametrize("m", [0.05, 0.4])
def test_fixed_length_interval_is_the_shortest(events, m):
    values, covariance = random_study(4, events)
    times = np.insert(events, 3, -1) + 1.0
    slopes = np.diff(np.delete(np.eye(7), 3, axis=1), axis=0) / np.diff(times)[:, None]
    bends = np.diff(slopes, axis=0) / ((times[2:] - times[:-2]) / 2)[:, None]
    line = np.delete(times, 3)

    def weights(free):
        v = np.array([*free, 0, 0, 1, 0])
        v[2] = -(v @ line) / line[2]
        return v

    def reach(free):
        v = weights(free)
        bias, spread = m * np.abs(v @ np.linalg.pinv(bends)).sum(), np.sqrt(v @ covariance @ v)
        return spread * np.sqrt(stats.ncx2.ppf(0.95, 1, (bias / spread) ** 2))

    best = optimize.minimize(reach, [0.1, 0.1], method="Nelder-Mead", tol=1e-8)
    ours = wrapped(values, covariance, events).sensitivity("smooth", m, events[4])
    expected = weights(best.x) @ values + np.array([-1, 1]) * best.fun
    np.testing.assert_allclose(ends(ours)[0], expected, atol=1e-5)


def test_without_noise_the_interval_is_the_identified_set():
    study = wrapped([0.9, 0.1, 5, 6], np.eye(4) * 1e-14, [-4, -2, 0, 2])
    found = study.sensitivity("relative", 2, target=2)  # the steepest lead moves 0.4 a period
    np.testing.assert_allclose(ends(found), [[6 - 2.4, 6 + 2.4]], atol=1e-4)
    assert found.breakdown == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("kind", ["relative", "smooth"])
def test_breakdown_is_where_the_interval_reaches_zero_at_any_scale(kind):
    values, covariance = random_study(0)
    found = wrapped(values, covariance).sensitivity(kind)
    assert found.breakdown > 0
    at = ends(wrapped(values, covariance).sensitivity(kind, found.breakdown))
    assert at[0, 0] == pytest.approx(0, abs=1e-5)
    scaled = wrapped(values * -1e-9, covariance * 1e-18).sensitivity(kind, 0)
    factor = 1e-9 if kind == "smooth" else 1
    assert scaled.breakdown / factor == pytest.approx(found.breakdown, rel=1e-5)


def test_power_and_biases_match_rejection_sampling():
    values, covariance = random_study(1)
    found = wrapped(values, covariance).pretrend_power(0.6)
    trend = found.slope * (np.array(EVENTS) + 1)
    draws = np.random.default_rng(0).multivariate_normal(trend, covariance, 400_000)
    passed = np.all(np.abs(draws[:, :3]) < 1.959964 * np.sqrt(np.diag(covariance))[:3], axis=1)
    assert passed.mean() == pytest.approx(0.4, abs=0.003)
    assert found.bias == pytest.approx(2 * found.slope)
    assert found.bias_if_passed == pytest.approx(draws[passed, 3:].mean(), abs=0.01)
    opposite = wrapped(values, covariance).pretrend_power(slope=-found.slope)
    assert (opposite.power, -opposite.bias_if_passed) == pytest.approx((0.6, found.bias_if_passed))


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("balanced", FORMULA, {}),
        ("balanced", FORMULA, {"anticipation": 1, "cluster": "state", "weights": "w"}),
        ("balanced", FORMULA, {"bootstrap": 99}),
        ("balanced", FORMULA, {"by": "region"}),
        ("balanced", "y ~ d + x1 + x2 | id + year", {"weights": "w", "unbalanced": "pairs"}),
        ("no_never", FORMULA, {}),
        ("unbalanced", FORMULA, {"unbalanced": "pooled", "cohort": "g"}),
        ("cross_section", "y ~ 1 | g + year", {"cohort": "g", "panel": False}),
    ],
)
def test_added_up_leads_are_those_of_a_universal_base(name, formula, options):
    fits = [did.att_gt(formula, data(name), base=b, **options) for b in ("varying", "universal")]
    for how in ({}, {"window": (-4, 1), "balance": 1}):
        ours, refit = (Trends.of(fit.aggregate(**how)) for fit in fits)
        assert note(ours, "rebased")
        for derived, direct in zip(ours.paths, refit.paths, strict=True):
            for name, value in vars(direct).items():
                np.testing.assert_allclose(getattr(derived, name), value, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "formula", "options", "words"),
    [
        ("balanced", FORMULA, {"control": "not_yet"}, "do not add up"),
        ("balanced", FORMULA, {"weights": "wt"}, "do not add up"),
        ("balanced", "y ~ d + xt | id + year", {}, "do not add up"),
        ("unbalanced", FORMULA, {"unbalanced": "pairs"}, "do not add up"),
        ("cross_section", "y ~ 1 + x1 | g + year | cohort=g", {"panel": False}, "do not add up"),
        ("balanced", FORMULA, {"method": "did_l", "base": "varying"}, "base='universal'"),
        ("balanced", FORMULA, {"method": "did_l", "normalized": True}, "normalized"),
        ("balanced", FORMULA, {"method": "imputation"}, "no such period"),
        ("balanced", FORMULA, {"method": "two_stage"}, "no such period"),
        ("balanced", FORMULA, {"method": "did_m"}, "no such period"),
        ("balanced", FORMULA + " + id[year]", {"method": "did_l"}, "trends"),
        ("no_never", FORMULA, {"method": "twfe"}, "all serve as one"),
        ("no_never", FORMULA, {"method": "twfe", "reference": -1}, "collinear"),
        ("uneven", FORMULA, {"cohort": "g"}, "all serve as one"),
    ],
)
def test_other_leads_are_refused(name, formula, options, words):
    res = did.fit(formula, data(name), **options)
    for ask in (res.sensitivity, res.pretrend_power):
        with pytest.raises(did.DidError, match=words):
            ask()


@pytest.mark.parametrize("method", ["twfe", "sun_abraham", "stacked", "did_l"])
def test_fixed_base_methods_use_their_own_rows(method):
    res = did.fit(FORMULA, data("balanced").query("g != 2003"), method=method)
    study = wrapped(res.params, res.cov_params(), res.params.index)
    np.testing.assert_allclose(*(ends(own.sensitivity("smooth", 0.1)) for own in (res, study)))


def test_binned_ends_and_anticipation_rows_are_no_leads():
    binned = did.twfe(FORMULA, data("balanced"), bin=(-4, 2))
    assert list(binned.pretrend_power().tidy()["event"]) == [-3, -2, -1, 0, 1]
    early = did.att_gt(FORMULA, data("balanced"), base="universal", anticipation=1)
    shifted = wrapped(early.params, early.cov_params(), early.params.index + 1)
    np.testing.assert_allclose(
        ends(early.sensitivity(m=1)), ends(shifted.sensitivity(m=1, target=1))
    )


def test_subgroups_are_their_own_studies_and_results_pickle_and_plot():
    frame = data("balanced")
    res = did.fit(FORMULA, frame, by="region")
    label = frame["region"].iloc[0]
    alone = did.fit(FORMULA, frame[frame["region"] == label])
    found, power = pickle.loads(pickle.dumps((res.sensitivity("smooth"), res.pretrend_power())))
    assert found.breakdown[label] == pytest.approx(alone.sensitivity("smooth").breakdown)
    assert power.slope[label] == pytest.approx(alone.pretrend_power().slope)
    assert found.plot().get_legend() and power.plot().get_legend()
    assert "region" in str(found) and "region" in str(power)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda r: r.sensitivity("smoothness"), "Did you mean 'smooth'"),
        (lambda r: r.sensitivity(m=[-1]), "0 or more"),
        (lambda r: r.sensitivity(m="1"), "0 or more"),
        (lambda r: r.sensitivity(target=-2), "target must"),
        (lambda r: r.sensitivity(target=[1, 1]), "target must"),
        (lambda r: r.sensitivity(target={0: 0}), "target must"),
        (lambda r: r.aggregate("cohort").sensitivity(), "event study"),
        (lambda r: r.aggregate(window=(0, None)).sensitivity(), "needs a lead"),
        (lambda r: r.pretrend_power(80), "between 0 and 1"),
        (lambda r: r.pretrend_power(0.06), "no trend at all"),
        (lambda r: r.pretrend_power(0.5, slope=1), "either"),
        (lambda r: wrapped(np.ones(6), np.ones((6, 6))).sensitivity("smooth"), "singular"),
        (lambda r: r.pretrend_test(test="sup-t"), "Did you mean 'sup_t'"),
    ],
)
def test_mistakes_are_named(ask, words):
    with pytest.raises(did.DidError, match=words):
        ask(did.fit(FORMULA, data("balanced")))


@pytest.mark.parametrize("method", ["att_gt", "twfe"])
def test_kinds_of_pretest_follow_their_formulas(method):
    res = did.fit("y ~ treat | unit + time", did.simulate(60, 7, effect=1, seed=3), method=method)
    leads = res.params.index < 0
    t, errors = res.tvalues[leads], res.bse[leads].to_numpy()
    correlation = res.cov_params().to_numpy()[np.ix_(leads, leads)] / np.outer(errors, errors)
    f = t @ np.linalg.solve(correlation, t) / len(t)
    assert res.pretrend_test(test="f").p_value == pytest.approx(stats.f.sf(f, len(t), 59))
    bonferroni = min(res.pvalues[leads].min() * len(t), 1)
    assert res.pretrend_test(test="bonferroni").p_value == pytest.approx(bonferroni)
    law = stats.multivariate_t(shape=correlation, df=59 if method == "twfe" else 1e9, seed=0)
    draws = np.abs(law.rvs(100_000)).max(axis=1)
    sup_t = res.pretrend_test(test="sup_t")
    assert sup_t.statistic == pytest.approx(t.abs().max())
    assert sup_t.p_value == pytest.approx(np.mean(draws > sup_t.statistic), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relative", "smooth"])
def test_intervals_cover_at_the_edge_of_the_restriction(kind):
    from did.checks.sensitivity.relative_magnitudes import relative_interval
    from did.checks.sensitivity.smoothness import smooth_interval
    from did.checks.shared.trend_path import TrendPath

    times, covariance = np.array(EVENTS) + 1.0, random_study(0)[1] / 25
    trend = [-2, -2, 0, 2, 4, 6] if kind == "relative" else times**2 / 2
    interval = relative_interval if kind == "relative" else smooth_interval
    hits = []
    for values in np.random.default_rng(0).multivariate_normal(trend, covariance, 600):
        low, high = interval(TrendPath(times - 1, -1, values, covariance), np.eye(6)[4], 1, 0.05)
        hits.append(low <= 0 <= high)
    print(kind, np.mean(hits))
    assert 0.92 < np.mean(hits) < 0.985
