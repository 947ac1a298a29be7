"""The sums by cluster against refits without each cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from deleting import assert_sums_equal_refits, fit_and_sums

import did
from did.engines.att_gt import adjusted_sums, deleted_logits

DATES = [3, 3, 3, 4, 5, 5, 5, 0, 0, 0, 0, 0]


def states(dates=DATES, per_state=1, gaps=0.0, seed=0):
    """Six periods. A ``region`` holds units of several cohorts; ``wt`` and ``xt`` vary in time."""
    rng = np.random.default_rng(seed)
    n_units = len(dates) * per_state
    units = pd.DataFrame({"id": np.arange(n_units), "state": np.arange(n_units) // per_state})
    units = units.assign(
        g=np.take(dates, units.state),
        region=units.id % 5,
        w=rng.uniform(1, 4, n_units),
        x=rng.normal(size=n_units),
        level=rng.normal(size=n_units),
    )
    frame = units.merge(pd.DataFrame({"year": range(1, 7)}), how="cross")
    frame["wt"] = frame.w * rng.uniform(0.5, 2, len(frame))
    frame["xt"] = rng.normal(size=len(frame))
    effect = (frame.g > 0) & (frame.year >= frame.g)
    frame["y"] = frame.level + 0.3 * frame.x * frame.year + effect + rng.normal(size=len(frame))
    return frame[rng.random(len(frame)) >= gaps]


def check(frame, terms="1", method="att_gt", **options):
    assert_sums_equal_refits(f"y ~ {terms} | id + year", frame, method, cohort="g", **options)


@pytest.mark.parametrize("method", ["att_gt", "chained"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control": "not_yet", "base": "universal", "weights": "w"},
        {"control": "later", "anticipation": 1, "cluster": "region"},
    ],
)
def test_means_equal_refits(method, options):
    check(states(), method=method, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"unbalanced": "pooled", "cluster": "state", "weights": "wt"},
        {"unbalanced": "drop", "cluster": "region"},
        {"panel": False, "cluster": "state", "control": "not_yet"},
    ],
)
def test_means_with_gaps_equal_refits(options):
    check(states(per_state=3, gaps=0.1), **options)


@pytest.mark.parametrize(
    ("dates", "control"),
    [
        ([3, 3, 4, 5, 5, 6, 6], "never"),
        ([3, 3, 4, 5, 5, 6], "not_yet"),
        ([3, 3, 4, 4, 0], "not_yet"),
    ],
)
def test_deleting_from_a_thin_comparison_group(dates, control):
    check(states(dates), control=control)


def test_no_other_cohort_replaces_a_deleted_comparison_group():
    result = did.att_gt("y ~ 1 | id + year", states([3, 3, 5, 5, 6]), cohort="g", vcov="jackknife")
    assert list(result.details("leave_one_out").estimate.isna()) == [False] * 4 + [True]


@pytest.mark.parametrize("terms", ["1", "1 + x"])
def test_a_moderated_fit_is_stored_with_its_sums(terms):
    frame = states(per_state=3)
    result = did.att_gt(f"y ~ {terms} | id + year", frame, cohort="g", vcov="moderated")
    events = result.aggregate("event").tidy()
    assert (events.std_error > 0).all()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result)).aggregate("event").tidy(), events
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("att_gt", {"unbalanced": "pairs", "cluster": "state", "control": "not_yet"}),
        ("att_gt", {"unbalanced": "drop", "weights": "wt", "cluster": "region"}),
        ("att_gt", {"unbalanced": "pooled", "sizes": "cell", "cluster": "region", "weights": "w"}),
        ("chained", {"cluster": "state", "base": "universal", "weights": "w"}),
    ],
)
def test_pairs_of_periods_equal_refits(method, options):
    check(states(per_state=3, gaps=0.1), method=method, **options)


@pytest.mark.parametrize("estimator", ["dr", "ipw", "reg"])
@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "region", "weights": "w"},
        pytest.param({"cluster": "state", "panel": False}, marks=pytest.mark.slow),
        pytest.param(
            {"cluster": "region", "unbalanced": "pairs", "control": "not_yet", "base": "universal"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_covariates_equal_refits(estimator, options):
    frame = states(per_state=6, gaps=0.05)
    check(frame, "1 + x + xt", estimator=estimator, **options)


@pytest.mark.parametrize(("estimator", "weights"), [("dr", None), ("ipw", "w"), ("reg", None)])
def test_deletions_that_separate_or_lose_rank_equal_refits(estimator, weights):
    frame = states([3, 4, 4, 0, 0, 0, 0, 0, 0], seed=1).query("year < 5")
    options = {"estimator": estimator, "weights": weights}
    check(frame, "1 + x + xt", **options)


def test_a_covariate_that_one_deletion_makes_constant_is_dropped_there():
    frame = states(per_state=4).assign(island=lambda f: f.state == 11)
    check(frame, "1 + x + island", cluster="state")


def test_chains_with_covariates_equal_refits():
    check(states(per_state=5, gaps=0.1), "1 + x", "chained", cluster="region", control="not_yet")


def test_past_outcomes_as_covariates_equal_refits():
    check(states(per_state=5), baseline_outcome=True, cluster="region", linear=False)


@pytest.mark.parametrize(("terms", "options"), [("1", {}), ("1 + x", {"panel": False})])
def test_triple_differences_equal_refits(terms, options):
    frame = states([3, 3, 4, 0, 0, 0], per_state=10).assign(woman=lambda f: f.id % 2)
    check(
        frame.query("year < 5"),
        terms,
        "triple_difference",
        eligible="woman",
        cluster="state",
        **options,
    )


@pytest.mark.parametrize("options", [{"weights": "w"}, {"panel": False, "cluster": "id"}])
def test_power_series_equal_newtons_steps(monkeypatch, options):
    frame = states([2, 0, 0], per_state=500).query("year < 3")
    frame["x"] += 0.5 * (frame.g > 0)
    frame["rare"] = (frame.g == 0) & (frame.id % 7 == 0)  # which the logit can only approach
    formula = "y ~ 1 + x + rare | id + year"
    options = {"cohort": "g", "estimator": "ipw", **options}
    by_series = fit_and_sums(formula, frame, "att_gt", **options)[-1].deletions()
    monkeypatch.setattr(deleted_logits, "SERIES_FROM", np.inf)
    by_steps = fit_and_sums(formula, frame, "att_gt", **options)[-1].deletions()
    assert not np.array_equal(by_series.cells, by_steps.cells)
    np.testing.assert_allclose(by_series.cells, by_steps.cells, rtol=0, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"panel": False, "cluster": "id"}])
def test_loadings_by_group_give_nearly_the_errors_of_exact_ones(monkeypatch, options):
    def errors():
        frame = states(per_state=16)
        result = did.att_gt("y ~ 1 + x | id + year", frame, cohort="g", vcov="moderated", **options)
        return result.aggregate("event").tidy().std_error

    exact = errors()
    monkeypatch.setattr(adjusted_sums, "MOST_PATH_FEATURES", 0)
    np.testing.assert_allclose(errors(), exact, rtol=0.03)


def test_a_deletion_that_separates_by_a_hair_loses_the_cell():
    frame = states([2, 2, 0, 0, 0, 0, 0]).query("year < 3")
    frame["x"] = np.take([-1.0, 0.2999, 0.3, 0.9, 1.4, 2.0, -2.0], frame.id)
    sums = fit_and_sums("y ~ 1 + x | id + year", frame, "att_gt", cohort="g")[-1]
    assert list(np.isnan(sums.deletions().cells[:, 0])) == [False] * 6 + [True]


def test_triple_differences_weigh_several_comparison_cohorts_anew():
    frame = states(per_state=4).assign(woman=lambda f: f.id % 2).query("year < 6")
    options = {"cohort": "g", "eligible": "woman", "cluster": "state", "control": "not_yet"}
    result = did.triple_difference("y ~ 1 | id + year", frame, vcov="moderated", **options)
    refit = did.triple_difference("y ~ 1 | id + year", frame.query("state != 5"), **options)
    assert result.details("leave_one_out").estimate[5] == pytest.approx(refit.att.estimate)
    assert result.att.std_error > 0


def test_learners_are_refitted_and_cannot_be_moderated():
    frame = states(per_state=8).query("year in (2, 3)")
    options = {"cohort": "g", "cluster": "region", "folds": 2}
    result = did.att_gt("y ~ 1 + x | id + year", frame, vcov="jackknife", **options)
    refit = did.att_gt("y ~ 1 + x | id + year", frame.query("region != 0"), **options)
    assert result.details("leave_one_out").estimate[0] == pytest.approx(refit.att.estimate)
    with pytest.raises(did.DidError, match="jackknife"):
        did.att_gt("y ~ 1 + x | id + year", frame, vcov="moderated", **options)
