"""The moderated jackknife against its formulas written out, and what must not change it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_same

import did
from did.engines import METHODS

LINEAR = [name for name, method in METHODS.items() if "moderated" in method.variances()]
WITH_EVENTS = [name for name in LINEAR if name not in ("iv", "triple_difference")]
NEVER, PERIODS = 99, 7
DATES = np.array([2, 3, 3, 4, 4, 4] + [NEVER] * 14)


def outcomes(dates=DATES, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(len(dates), PERIODS)).cumsum(axis=1)
    return noise + (np.arange(PERIODS) >= dates[:, None])


def as_frame(y, dates=DATES):
    unit, year = np.divmod(np.arange(y.size), PERIODS)
    return pd.DataFrame({"id": unit, "year": year, "d": 1 * (year >= dates[unit]), "y": y.ravel()})


def weights_of_event(event, is_kept):
    """Return the units × periods weights of one event's ATT, from the period before adoption."""
    weights = np.zeros((len(DATES), PERIODS))
    treated = np.flatnonzero(is_kept & (DATES + event >= 0) & (DATES + event < PERIODS))
    if not len(treated):
        return weights * np.nan
    controls = is_kept & (DATES == NEVER)
    for unit in treated:
        contrast = np.eye(PERIODS)[DATES[unit] + event] - np.eye(PERIODS)[DATES[unit] - 1]
        weights[unit] += contrast / len(treated)
        weights[controls] -= contrast / len(treated) / controls.sum()
    return weights


def by_the_formulas(y, event):
    units, never = np.arange(len(DATES)), DATES == NEVER
    sigma = np.cov(y[never].T)
    whole = weights_of_event(event, units >= 0)
    changes = np.array([weights_of_event(event, units != g) - whole for g in units])
    by_unit = np.einsum("it,ts,is->i", whole, sigma, whole)

    steps = np.diff(y) - np.diff(y[never]).mean(axis=0)
    is_before = (np.arange(1, PERIODS) < DATES[:, None]) & ~never[:, None]
    expected = np.diff(y[never]).var(axis=0, ddof=1) * (1 + 1 / never.sum()) * is_before
    excess, count = np.sum(steps[is_before] ** 2) / expected.sum(), is_before.sum()
    kappa = ((4 + count * excess) / (4 + count)) ** (1 if event >= 0 else 0.5)
    prior = by_unit[never].sum() + kappa * by_unit[~never].sum()
    if np.isnan(changes).any():
        return np.sqrt(prior), 4

    m = np.einsum("git,ts,his->gh", changes, sigma, changes)
    nu = np.trace(m) ** 2 / np.trace(m @ m)
    jackknife = np.sum(np.einsum("git,it->g", changes, y) ** 2) * by_unit.sum() / np.trace(m)
    return np.sqrt((4 * prior + nu * jackknife) / (4 + nu)), 4 + nu


@pytest.mark.parametrize("event", [-4, -3, -2, 0, 2, 3, 4])
def test_errors_and_degrees_of_freedom_follow_the_formulas(event):
    y = outcomes()
    result = did.att_gt(FORMULA, as_frame(y), base="universal", vcov="moderated")
    row = result.tidy().set_index("event").loc[event]
    error, df = by_the_formulas(y, event)
    assert (row.std_error, row.df) == pytest.approx((error, df))
    assert row.conf_high - row.estimate == pytest.approx(stats.t.ppf(0.975, df) * error)


def test_with_many_clusters_it_is_the_jackknife():
    dates = np.repeat([2, 4, NEVER], 200)
    frame = as_frame(outcomes(dates), dates)
    moderated, jackknife = (did.att_gt(FORMULA, frame, vcov=v) for v in ("moderated", "jackknife"))
    np.testing.assert_allclose(moderated.bse, jackknife.bse, rtol=0.01)
    assert moderated.att.df > 300


@pytest.mark.parametrize("method", WITH_EVENTS)
def test_order_labels_scale_and_fixed_effects_change_nothing(method):
    frame = as_frame(outcomes()).assign(w=lambda f: 1 + f.id % 3)
    other = frame.sample(frac=1, random_state=0).assign(
        y=lambda f: 1e6 * (f.y + f.id**2 + np.sin(f.year)),
        w=lambda f: f.w / 7,
        id=lambda f: (f.id * 7 % 20).map("unit {}".format),
    )
    plain, moved = (
        did.fit(FORMULA, f, method, weights="w", vcov="moderated") for f in (frame, other)
    )
    columns = ["estimate", "std_error", "band_high"]
    np.testing.assert_allclose(moved.tidy()[columns] / 1e6, plain.tidy()[columns], 1e-6, 1e-8)
    assert moved.att.df == pytest.approx(plain.att.df)
    assert moved.pretrend_test().p_value == pytest.approx(
        plain.pretrend_test().p_value, nan_ok=True
    )


@pytest.mark.parametrize("method", WITH_EVENTS)
def test_copies_of_each_unit_within_its_cluster_add_no_precision(method):
    frame = as_frame(outcomes())
    copies = pd.concat([frame.assign(state=frame.id, id=frame.id + 100 * k) for k in range(3)])
    assert_same(
        did.fit(FORMULA, frame, method, vcov="moderated"),
        did.fit(FORMULA, copies, method, vcov="moderated", cluster="state"),
        1e-7,
    )


def test_it_governs_combinations_and_every_aggregation():
    result = did.att_gt(FORMULA, as_frame(outcomes()), vcov="moderated")
    rows = result.tidy().set_index("event")
    last = result.aggregate("event").combine({4: 2})
    assert (last.std_error, last.df) == pytest.approx((2 * rows.std_error[4], 4))
    cell = result.aggregate("cell").tidy().query("event == 4")
    assert cell.std_error.item() == pytest.approx(rows.std_error[4])
    for kind in ("cohort", "calendar", "cumulative", "simple"):
        table = result.aggregate(kind).tidy()
        assert (table.df >= 4).all() and (table.band_high >= table.conf_high - 1e-12).all()


def test_a_pretest_that_has_no_power_says_so():
    test = did.att_gt(FORMULA, as_frame(outcomes()), vcov="moderated").pretrend_test()
    assert "6 treated clusters" in test.caveat


@pytest.mark.parametrize("method", WITH_EVENTS)
def test_a_stored_fit_answers_alike(method):
    for options in ({}, {"vcov": "moderated"}):
        result = did.fit(FORMULA, as_frame(outcomes()), method, **options)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_clusters_that_are_not_followed_over_time_are_refused():
    with pytest.raises(did.DidError, match="followed over time"):
        did.att_gt(FORMULA, as_frame(outcomes()), panel=False, cluster=False, vcov="moderated")


def test_a_treatment_that_always_moves_leaves_no_noise_to_learn_from():
    frame, formula = did.simulate(12, 5), "y ~ price | unit + time"
    frame["price"] = np.random.default_rng(0).normal(size=len(frame))
    with pytest.raises(did.DidError, match="Use vcov='jackknife'"):
        did.twfe(formula, frame, vcov="moderated")
    assert "moderated" not in str(did.twfe(formula, frame))
    assert did.twfe(formula, frame, vcov="jackknife").att.std_error > 0
