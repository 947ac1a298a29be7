"""The deletions of lp_did, stacked and iv, against refits without each cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from deleting import assert_loadings_follow_shocks, assert_sums_equal_refits, fit_and_sums

import did

pytestmark = pytest.mark.filterwarnings("ignore::did.DidWarning")
PLAIN, ADJUSTED = "y ~ d | id + year", "y ~ d + x | id + year"
slow = pytest.mark.slow


def states(gaps=False, never=True, turns_off=False, seed=0):
    """Twenty-four units in eight states of mixed cohorts. The first cohort is one unit."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(24 * 7), 7)
    start = np.array([2, *[3, 4, 5, 99 if never else 6, 99 if never else 6] * 5])[unit]
    d = (year >= start) & ~(turns_off & (year >= start + 2) & (unit % 2 == 0))
    frame = pd.DataFrame({"id": unit, "year": year, "d": d * 1, "state": unit // 3})
    frame["region"], frame["w"] = unit % 2, rng.uniform(1, 5, 24)[unit]
    frame["x"], frame["v"] = rng.normal(size=len(unit)), rng.uniform(1, 5, len(unit))
    frame["rare"] = frame.x * (frame.state == 2)
    frame["g"] = np.where(start < 99, start, 0)
    frame["y"] = d + frame.x + np.sin(unit) + year / 3 + rng.normal(size=len(unit))
    return frame[rng.random(len(frame)) > 0.12] if gaps else frame


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (PLAIN, {}, {"effects": 2}),
        (PLAIN, {"gaps": True}, {"reweight": True, "weights": "v", "base_periods": "all"}),
        (ADJUSTED, {"never": False}, {"weights": "w", "base_periods": 2, "effects": 3}),
        ("y ~ d + x + rare | id + year + region^year", {"gaps": True}, {"control": "never"}),
        (ADJUSTED, {"turns_off": True}, {"lags": 1}),
        pytest.param(PLAIN, {"never": False, "gaps": True}, {"cluster": "id"}, marks=slow),
        pytest.param("y ~ d | id + year + state^year", {}, {"reweight": True}, marks=slow),
        pytest.param(ADJUSTED, {}, {"cluster": "g"}, marks=slow),
    ],
)
def test_lp_did_sums_equal_refits(formula, data, options):
    assert_sums_equal_refits(formula, states(**data), "lp_did", **{"cluster": "state"} | options)


def test_lagged_outcomes_are_deleted_exactly():
    options = {"cluster": "state", "baseline_outcome": True, "lagged_changes": 1}
    assert_sums_equal_refits(ADJUSTED, states(gaps=True), "lp_did", linear=False, **options)


def test_the_loadings_with_lagged_outcomes_give_back_the_estimates():
    frame = states()
    _, _, fit, _, sums = fit_and_sums(PLAIN, frame, "lp_did", baseline_outcome=2)
    cells = fit.model.cells
    weights = np.broadcast_to(np.eye(len(cells)), (25, len(cells), len(cells)))
    on_outcomes = sums.exposure() @ sums.loadings("cells", weights)[-1]
    np.testing.assert_allclose(frame.y.to_numpy() @ on_outcomes, cells.estimate, atol=1e-10)


def test_reweighted_lp_did_has_the_moderated_errors_of_att_gt():
    frame = states()
    ours = did.lp_did(PLAIN, frame, reweight=True, control="never", vcov="moderated")
    theirs = did.att_gt(PLAIN, frame, control="never", base="universal", vcov="moderated")
    ours = pickle.loads(pickle.dumps(ours))
    columns = ["estimate", "std_error", "df"]
    tables = [result.aggregate("event").tidy()[columns] for result in (ours, theirs)]
    np.testing.assert_allclose(*tables, rtol=1e-7)
    assert ours.att.std_error == pytest.approx(theirs.att.std_error)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (PLAIN, {}, {"weights": "w"}),
        (PLAIN, {"gaps": True}, {"reweight": True, "weights": "w", "window": (-2, 1)}),
        (PLAIN, {"never": False}, {"control": "not_yet", "reweight": True}),
        (ADJUSTED, {"gaps": True}, {"weights": "v", "window": (-2, 1), "cohort": "g"}),
        pytest.param(PLAIN, {"turns_off": True}, {"exits": "untreated"}, marks=slow),
        pytest.param(ADJUSTED, {"gaps": True}, {"cluster": "id", "window": (-1, 0)}, marks=slow),
        pytest.param(ADJUSTED, {"never": False}, {"control": "not_yet"}, marks=slow),
        pytest.param(ADJUSTED + " + region^year", {}, {}, marks=slow),
        pytest.param("y ~ d + x | g + year", {}, {"panel": False}, marks=slow),
        pytest.param(ADJUSTED, {}, {"panel": False, "cohort": "g"}, marks=slow),
    ],
)
def test_stacked_sums_equal_refits(formula, data, options):
    assert_sums_equal_refits(formula, states(**data), "stacked", **{"cluster": "state"} | options)


def test_the_stacked_jackknife_lets_a_deletion_widen_the_default_window():
    frame = states()
    result = did.stacked(PLAIN, frame, cluster="state", vcov="jackknife")
    refits = [did.stacked(PLAIN, frame[frame.state != g]).att.estimate for g in range(8)]
    np.testing.assert_allclose(result.details("leave_one_out").estimate, refits)


def test_the_moderated_variance_keeps_the_window_of_the_whole_fit():
    frame = states()
    result = did.stacked(PLAIN, frame, cluster="state", vcov="moderated")
    refits = [did.stacked(PLAIN, frame[frame.state != g], window=(-2, 1)) for g in range(8)]
    estimates = [refit.att.estimate for refit in refits]
    np.testing.assert_allclose(result.details("leave_one_out").estimate, estimates)


def test_reweighted_stacks_with_covariates_are_refitted_and_still_moderated():
    frame, options = states(), {"cluster": "state", "reweight": True, "window": (-2, 1)}
    result = did.stacked(ADJUSTED, frame, vcov="moderated", **options)
    refits = [did.stacked(ADJUSTED, frame[frame.state != g], **options) for g in range(8)]
    estimates = [refit.att.estimate for refit in refits]
    np.testing.assert_allclose(result.details("leave_one_out").estimate, estimates)
    assert_loadings_follow_shocks(ADJUSTED, frame, "stacked", **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ dose + x | id + year", {"weights": "v"}),
        ("y ~ local | id + year", {"instrument": "rare"}),
        pytest.param("y ~ dose + rare | id + year + region^year", {"cluster": "id"}, marks=slow),
        pytest.param("y ~ dose | g + year", {"panel": False}, marks=slow),
    ],
)
def test_iv_sums_equal_refits(formula, options):
    frame = states(gaps=True).eval("dose = d + v / 5").eval("local = rare + v / 5")
    options = {"cluster": "state", "instrument": "d"} | options
    assert_sums_equal_refits(formula, frame, "iv", **options)
