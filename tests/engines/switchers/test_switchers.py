"""The estimators on switchers against the paper's formulas written out, and against known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from support import FORMULA, assert_same, data, lagged_panel, note

import did


@pytest.fixture
def onoff():
    return data("onoff")


def wide(frame, *names):
    return [frame.pivot(index="id", columns="year", values=name).to_numpy() for name in names]


def first_switch(d):
    return np.where((d != d[:, :1]).any(axis=1), (d != d[:, :1]).argmax(axis=1), d.shape[1])


def unit_dids(frame, weights="wt"):
    """Yield each switcher's index, switch date, and DID in each period that has controls."""
    y, d, n = wide(frame, "y", "d", weights)
    switch = first_switch(d)
    for g, f in enumerate(switch):
        dids = []
        for t in range(f, y.shape[1]):
            if (controls := (d[:, 0] == d[g, 0]) & (switch > t)).any():
                change = y[:, t] - y[:, f - 1]
                dids.append(change[g] - np.average(change[controls], weights=n[controls, t]))
        if dids:
            yield g, f, np.array(dids)


def without_stayers(frame):
    return frame[frame.groupby("id").d.transform("nunique") > 1]


def test_equals_att_gt_with_not_yet_treated_controls(balanced):
    ours, theirs = did.did_l(FORMULA, balanced), did.att_gt(FORMULA, balanced, control="not_yet")
    for kind in ("cell", "event", "cohort", "calendar"):
        pd.testing.assert_series_equal(
            *(own.aggregate(kind, (0, None)).params for own in (ours, theirs))
        )
    pd.testing.assert_series_equal(
        *(own.aggregate("event", (0, None), 2).params for own in (ours, theirs))
    )
    assert ours.att.estimate == pytest.approx(theirs.att.estimate)
    assert did.did_m(FORMULA, balanced).att.estimate == pytest.approx(theirs.params[0])


def test_cost_benefit_ratios(onoff):
    frame, beta = without_stayers(onoff), 0.8
    d, n = wide(frame, "d", "wt")
    discounted, dose = n * beta ** np.arange(d.shape[1]), d - d[:, :1]
    totals = np.zeros((2, 3))  # by first treatment: effects, doses, weights
    for g, f, dids in unit_dids(frame):
        own = slice(f, f + len(dids))
        totals[d[g, 0]] += discounted[g, own] @ np.column_stack(
            [dids, dose[g, own], np.ones(len(dids))]
        )
    ratios, first_stages = totals[:, 0] / totals[:, 1], np.abs(totals[:, 1] / totals[:, 2])
    for side, expected in zip(("in", "out"), ratios, strict=True):
        result = did.did_l(FORMULA, frame, weights="wt", discount=beta, switchers=side)
        assert result.att.estimate == pytest.approx(expected)
    both = did.did_l(FORMULA, frame, weights="wt", discount=beta)
    assert both.att.estimate == pytest.approx(np.average(ratios, weights=first_stages))
    whole = [(discounted * dose)[d[:, 0] == first].sum() for first in (0, 1)]
    np.testing.assert_allclose(both.details("cost_benefit").share_kept, totals[:, 1] / whole)


def test_the_bounds_are_attained():
    frame = did.simulate(90, 6, cohorts={2: 0.3, 4: 0.3, 5: 0.4}, noise=0, heterogeneity=0.1)
    truth = frame.effect.sum() / frame.treat.sum()
    for level, end in [(10, "bound_low"), (-10, "bound_high")]:
        # From period 5, when nobody is left untreated, the untreated outcome sits at an end.
        untreated = np.where(frame.time >= 5, level, 0)
        sign = -np.sign(level)
        own = frame.assign(y=untreated + sign * frame.effect)
        result = did.did_l("y ~ treat | unit + time", own, outcome_range=(-10, 10))
        assert result.details("cost_benefit")[end][0] == pytest.approx(sign * truth)
    with pytest.raises(did.DidError, match="runs from"):
        did.did_l("y ~ treat | unit + time", frame, outcome_range=(0, 1))


def test_first_difference_placebos(onoff):
    y, d, n = wide(onoff, "y", "d", "wt")
    switch, result = (
        first_switch(d),
        did.did_l(FORMULA, onoff, weights="wt", base="varying", effects=1),
    )
    for k in (1, 3):
        gaps, weights = [], []
        for g in np.flatnonzero((switch > k) & (switch < d.shape[1])):
            f, controls = switch[g], (d[:, 0] == d[g, 0]) & (switch > switch[g])
            change = y[:, f - k] - y[:, f - k - 1]
            gap = change[g] - np.average(change[controls], weights=n[controls, f])
            gaps.append(gap * (d[g, f] - d[g, 0]))
            weights.append(n[g, f])
        assert result.params[-k] == pytest.approx(np.average(gaps, weights=weights))


def test_lags_solve_the_initial_conditions_problem():
    frame = lagged_panel([2.0, 1.0])
    limited = did.did_l(FORMULA, frame, lags=1, effects=1)
    assert limited.params.to_dict() == pytest.approx({-2: 0, 0: 2})
    assert did.did_l(FORMULA, frame, effects=1).params[0] != pytest.approx(2)
    d = frame.pivot(index="id", columns="year", values="d")
    assert_same(
        limited, did.did_l(FORMULA, frame[frame.id.map(d[0] == d[1]) & (frame.year > 0)], effects=1)
    )
    assert did.did_m(FORMULA, frame, lags=1).params.to_dict() == pytest.approx({-1: 0, 0: 2})
    assert did.did_m(FORMULA, frame).att.estimate != pytest.approx(2)


@pytest.mark.parametrize("levels", [2, 4])
def test_lag_effects_are_recovered_without_noise(levels):
    frame = lagged_panel([2.0, -1.0, 0.5], levels=levels).query("was_steady")
    result = did.lag_effects(FORMULA, frame, lags=4)
    np.testing.assert_allclose(result.params, [2, -1, 0.5, 0, 0], atol=1e-9)


@pytest.mark.parametrize("balance", [False, True])
def test_lag_effects_follow_theorem_3(onoff, balance):
    d, n = wide(onoff, "d", "wt")
    alphas = {
        g: np.linalg.solve(np.tril(toeplitz(d[g, f : f + len(dids)] - d[g, 0])), dids)
        for g, f, dids in unit_dids(onoff)
    }
    result = did.lag_effects(FORMULA, onoff, weights="wt", lags=2, same_switchers=balance)
    for k in range(3):
        having = [g for g, own in alphas.items() if len(own) > (2 if balance else k)]
        expected = np.average([alphas[g][k] for g in having], weights=n[having].sum(axis=1))
        assert result.params[k] == pytest.approx(expected)


def test_policies_are_ranked_on_the_balanced_effects(onoff):
    alpha = did.lag_effects(FORMULA, onoff, lags=1, same_switchers=True).aggregate()
    table = did.lag_effects(FORMULA, onoff, lags=1, cost=0.7, discount=0.9).details("policies")
    assert table.estimate.is_monotonic_decreasing
    for path, weights, periods in [
        ("1, 1", [1.9, 0.9], 1.9),
        ("1, 0", [1, 0.9], 1),
        ("0, 1", [0.9, 0], 0.9),
    ]:
        row, gain = table.set_index("path").loc[path], alpha.combine(weights)
        assert (row.estimate, row.std_error) == pytest.approx(
            (gain.estimate - 0.7 * periods, gain.std_error)
        )


def test_did_m_follows_its_definition():
    frame = data("multivalued")
    y, d, n = wide(frame, "y", "d", "wt")
    rows = []
    for g, t in np.argwhere(np.diff(d) != 0):
        if (stayers := (d[:, t] == d[g, t]) & (d[:, t + 1] == d[g, t])).any():
            change = y[:, t + 1] - y[:, t]
            gap = change[g] - np.average(change[stayers], weights=n[stayers, t + 1])
            rows.append((gap, d[g, t + 1] - d[g, t], n[g, t + 1]))
    gap, dose, weight = np.array(rows).T
    for side, chosen in {"both": 1, "in": dose > 0, "out": dose < 0}.items():
        for estimand, size in {"ats": 1, "wats": np.abs(dose)}.items():
            result = did.did_m(FORMULA, frame, weights="wt", switchers=side, estimand=estimand)
            assert result.att.estimate == pytest.approx(
                np.average(gap / dose, weights=weight * size * chosen)
            )


@pytest.mark.parametrize("method", ["did_l", "did_m", "lag_effects"])
def test_several_rows_per_group_collapse_to_weighted_means(onoff, method):
    frame = onoff.assign(n=1 + (onoff.id + onoff.year) % 3, d=onoff.d * 0.1)
    people = frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True)
    noise = pd.Series(np.random.default_rng(0).normal(size=len(people)))
    people["y"] += noise - noise.groupby([people.id, people.year]).transform("mean")
    assert_same(
        did.fit(FORMULA, people, method, panel=False), did.fit(FORMULA, frame, method, weights="n")
    )


def test_fuzzy_designs_use_the_groups_that_start_untreated():
    groups = did.simulate(60, 5, noise=0, effect=0)
    people = groups.loc[groups.index.repeat(6)].reset_index(drop=True)
    takes_up = np.random.default_rng(0).random(len(people)) < 0.5
    people["treat"] = ((people.treat == 1) | (people.unit <= 5)) & takes_up
    result = did.fit(
        "y ~ treat | unit + time | panel=False", people.assign(y=people.y + 3 * people.treat)
    )
    assert "fuzzy" in str(result) and note(result, "fuzzy").rows == 150
    assert result.att.estimate == pytest.approx(3)


def test_effects_by_path_equal_fits_on_those_switchers(onoff):
    table = did.did_l(FORMULA, onoff, effects=2, paths=2, control="never").details("paths")
    (d,) = wide(onoff, "d")
    path = [
        ", ".join(map(str, row[f - 1 : f + 2])) for row, f in zip(d, first_switch(d), strict=True)
    ]
    ids = np.unique(onoff.id)
    for name, rows in table.groupby("path"):
        chosen = ids[(np.array(path) == name) | (first_switch(d) == d.shape[1])]
        alone = did.did_l(FORMULA, onoff[onoff.id.isin(chosen)], effects=2, control="never")
        np.testing.assert_allclose(
            rows[["estimate", "std_error"]],
            alone.tidy().query("event >= 0")[["estimate", "std_error"]],
        )


@pytest.mark.parametrize("terms", ["treat", "treat + np.sin(unit * time)"])
def test_large_classes_compress_exactly(terms):
    frame = did.simulate(3000, 6, design="on/off").assign(
        w=lambda f: 1 + f.unit % 3, own=lambda f: f.unit
    )
    formula = f"y ~ {terms} | unit + time | weights=w"
    result = did.did_l(formula, frame)
    assert_same(result, did.did_l(formula, frame, cluster="own"), 1e-8)
    assert len(pickle.dumps(did.did_l(formula, frame))) < len(frame) * 4


@pytest.mark.parametrize("options", [{"bootstrap": 4000}, {"bootstrap": 300, "vcov": "bootstrap"}])
def test_bootstrap_errors_are_near_the_analytic_ones(balanced, options):
    analytic, result = (did.did_l(FORMULA, balanced, effects=2, **own) for own in ({}, options))
    np.testing.assert_allclose(result.params, analytic.params)
    np.testing.assert_allclose(result.bse, analytic.bse, rtol=0.15)
    assert result.att.std_error == pytest.approx(analytic.att.std_error, rel=0.15)


def test_too_many_effects_say_what_ran_out(balanced):
    with pytest.warns(did.DidWarning, match="9 effects asked for, 6 can.*no switcher is observed"):
        assert did.did_l(FORMULA, balanced, effects=9).params.index.max() == 5
    with pytest.warns(did.DidWarning, match="no controls left"):
        did.did_l(FORMULA, data("no_never"), effects=9)
    with pytest.warns(did.DidWarning, match="they mirror the effects"):
        did.did_l(FORMULA, balanced, effects=1, placebos=3)


def test_a_unit_that_starts_treated_leaves_the_placebos_valid(balanced):
    leaver = balanced.query("id == 1000").assign(id=1, d=lambda f: (f.year == 2001) * 1)
    assert_same(did.did_l(FORMULA, pd.concat([balanced, leaver])), did.did_l(FORMULA, balanced))


def test_designs_without_controls_say_which_kind(balanced):
    with pytest.raises(did.DidError, match="All units switch at once, in 2005"):
        did.did_l(FORMULA, balanced.query("g == 2005"))
    with pytest.raises(did.DidError, match=r"same first treatment.*continuous=1"):
        did.did_l(FORMULA, balanced.assign(d=balanced.d + balanced.id))


def test_effects_date_from_the_first_switch(balanced):
    brief = did.fit(FORMULA, balanced.assign(d=(balanced.rel == 0) * 1))
    pd.testing.assert_series_equal(brief.params, did.did_l(FORMULA, balanced).params)
    assert "first switch and of all that follows" in str(brief) and "per unit of d" in str(brief)


@pytest.mark.parametrize(
    ("method", "model", "options", "message"),
    [
        ("did_l", "| id + year + region", {}, "cannot use the fixed effect region"),
        ("did_l", "| id + year + id[year]", {"discount": 0.9}, "Unit trends rule out"),
        ("did_l", "| id + year", {"predictors": "xt"}, "fixed for each unit"),
        ("did_l", "| id + year", {"vcov": "bootstrap", "paths": 2}, "cannot be combined"),
        ("did_l", "| id + year", {"effects": 0}, "1 or more"),
        ("did_l", "| id + year", {"switchers": "out"}, "No switcher 'out'"),
        ("did_m", "| id + year", {"continuous": 0}, "1 or more"),
        ("lag_effects", "| id + year", {"cost": 1}, "give lags="),
    ],
)
def test_refusals(balanced, method, model, options, message):
    with pytest.raises(did.DidError, match=message):
        did.fit(f"y ~ d {model}", balanced, method, **options)
