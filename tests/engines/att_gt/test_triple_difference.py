"""Triple differences against other packages' numbers, the regression, and known effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, assert_covers, assert_same, data, note, numbers

import did

ADJUSTED = "y ~ d + x1 + x2 | id + year"


def with_eligible(name):
    return data(name).assign(q=lambda f: f.id % 2)


def fit(formula, frame, **options):
    return did.triple_difference(formula, frame, eligible="q", **options)


def on_adoption(result):
    return result.aggregate("cell").tidy().query("event == 0")


def study(units, seed, noise=1.0):
    """Cohorts differ in their trends, eligible shares and covariates. The effect is 1 + event."""
    rng = np.random.default_rng(seed)
    kind, year = rng.integers(3, size=(units, 1)), np.arange(1, 5)
    g, q = np.array([0, 3, 4])[kind], rng.random((units, 1)) < np.array([0.3, 0.5, 0.7])[kind]
    x = rng.normal(size=(units, 1)) + 0.3 * q + 0.3 * (g == 3)
    d = (g > 0) & (year >= g)
    trend = 2 * g + q + x * (1 + q + g / 2)
    y = x + trend * year + d * q * (1 + year - g) + noise * rng.normal(size=d.shape)
    columns = {"id": np.arange(units)[:, None], "year": year, "g": g, "q": q * 1, "x": x}
    columns |= {"d": d * 1, "y": y}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})


def test_numbers_of_diff_diff_and_moderndid():
    panel = with_eligible("balanced")
    never = fit(ADJUSTED, panel)
    assert numbers(never)[0] == pytest.approx([-0.00193984, 0.23850192], abs=1e-7)
    assert list(on_adoption(never).std_error[:3]) == pytest.approx(
        [0.56142884, 0.61071078, 0.49702678], abs=1e-7
    )
    not_yet = fit(ADJUSTED, panel, control="not_yet")
    assert not_yet.att.estimate == pytest.approx(-0.01912399, abs=1e-7)
    assert list(on_adoption(not_yet).estimate[:3]) == pytest.approx(
        [-0.15569215, 0.53969936, -0.58545525], abs=1e-7
    )
    rows = fit(ADJUSTED, with_eligible("cross_section"), cohort="g", panel=False)
    assert list(on_adoption(rows).estimate) == pytest.approx(
        [-0.65909048, 0.29715407, -0.45123457], abs=1e-7
    )


@pytest.mark.parametrize("name", ["balanced", "cross_section"])
def test_without_covariates_it_is_the_textbook_regression(name):
    frame = with_eligible(name).query("g in (0, 2006) and year in (2005, 2006)")
    ols = smf.wls("y ~ I(g / 2006) * q * I(year - 2005)", frame, weights=frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.state, "use_correction": False}
    )
    ours = fit(FORMULA, frame, cohort="g", weights="w", cluster="state", panel=name == "balanced")
    assert numbers(ours)[0] == pytest.approx([ols.params.iloc[-1], ols.bse.iloc[-1]])


@pytest.mark.parametrize("name", ["balanced", "cross_section"])
def test_errors_are_the_derivative_in_the_clusters_weights(name):
    frame = with_eligible(name).assign(part=lambda f: f.id // 2 % 4)
    frame = frame.query("year < 2006 and g < 2006")  # one comparison cohort, so no weights on them
    options = {"cohort": "g", "weights": "w", "cluster": "part", "panel": name == "balanced"}
    base = fit(ADJUSTED, frame, **options).att
    nudged = [frame.assign(w=frame.w * (1 + 1e-5 * (frame.part == k))) for k in range(4)]
    slopes = [(fit(ADJUSTED, own, **options).att.estimate - base.estimate) / 1e-5 for own in nudged]
    assert base.std_error == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


def test_comparison_cohorts_get_the_weights_of_least_variance():
    frame = study(300, 0)
    units = frame.query("year == 3").set_index("id")
    change = (units.y - frame.query("year == 2").set_index("id").y).groupby([units.g, units.q])
    gap = change.mean().unstack() @ [-1, 1]
    variance = (change.var(ddof=0) / change.size()).unstack().sum(axis=1)
    precision = 1 / variance[[0, 4]]
    cell = on_adoption(fit(FORMULA, frame, control="not_yet")).iloc[0]
    assert cell.estimate == pytest.approx(gap[3] - np.average(gap[[0, 4]], weights=precision))
    assert cell.std_error**2 == pytest.approx(variance[3] + 1 / precision.sum())
    assert (cell.n_treated, cell.n_control) == (change.size()[3, 1], 300 - change.size()[3, 1])


@pytest.mark.parametrize("options", [{}, {"control": "not_yet", "base": "universal"}])
def test_exact_where_a_difference_of_two_dids_is_wrong(options):
    frame, formula = study(400, 1, noise=0), "y ~ d + x | id + year"
    events = fit(formula, frame, **options).tidy()
    np.testing.assert_allclose(events.estimate, np.maximum(events.event + 1, 0), atol=1e-8)
    two = did.att_gt(formula, frame, by="q", **options).params
    assert abs(two[1, 0] - two[0, 0] - 1) > 0.1


def test_cohorts_that_adopt_after_the_sample_are_not_pooled_with_the_never_treated():
    frame = study(400, 1, noise=0).query("year < 4")
    assert fit("y ~ d + x | id + year", frame, cohort="g").att.estimate == pytest.approx(1)


def test_the_treatment_may_mark_only_the_eligible():
    frame = study(200, 2).assign(own=lambda f: f.d * f.q)
    assert_same(fit("y ~ own | id + year", frame, cohort="g"), fit(FORMULA, frame))
    groups = {"panel": False, "cluster": "id"}
    assert_same(
        fit("y ~ own | g + year", frame, **groups), fit("y ~ d | g + year", frame, **groups)
    )
    with pytest.raises(did.DidError, match="also for the ineligible"):
        fit("y ~ own | id + year", frame)
    with pytest.raises(did.DidError, match="disagrees"):
        fit("y ~ own | id + year", frame.assign(own=1 - frame.own), cohort="g")


def test_cohorts_that_lack_one_kind():
    result = fit(FORMULA, study(200, 3).query("g != 4 or q == 1"), control="not_yet")
    assert "lacks eligible or ineligible" in note(result, "failed cells").message
    assert note(result, "unused comparison") and np.isfinite(result.att.std_error)


@pytest.mark.parametrize("options", [{}, {"unbalanced": "pairs"}, {"unbalanced": "pooled"}])
def test_what_must_not_matter(options):
    frame = with_eligible("unbalanced").assign(y=lambda f: (f.y * 1024).round() / 1024)
    frame = frame.assign(q=frame.q.mask(frame.index == 5)).query("year < 2006")
    other = frame.sample(frac=1, random_state=0).assign(
        id=lambda f: "u" + (f.id * 7919 % 1009).astype(str), y=lambda f: 1e8 - 4 * f.y
    )
    ours, theirs = (fit(ADJUSTED, own, control="not_yet", **options) for own in (frame, other))
    np.testing.assert_allclose(numbers(theirs) / [-4, 4], numbers(ours), 1e-6)
    assert ours.nobs + sum(own.rows for own in ours.notes) == len(frame)
    assert str(pickle.loads(pickle.dumps(ours))) == str(ours)


@pytest.mark.parametrize(
    ("column", "message"),
    [(None, "needs eligible="), ("g", "values 0 and 1"), ("d", "changes within"), ("no", "'no'")],
)
def test_refusals(column, message):
    with pytest.raises(did.DidError, match=message):
        did.triple_difference(FORMULA, study(40, 0), eligible=column)


@pytest.mark.slow
@pytest.mark.parametrize("panel", [True, False])
def test_bias_and_coverage(panel):
    errors, hits = [], []
    for seed in range(200):
        frame = study(4000, seed)
        frame = frame if panel else frame[frame.id % 4 == frame.year - 1]
        rows = fit("y ~ d + x | id + year", frame, cohort="g", control="not_yet", panel=panel)
        errors.append(rows.params[0] - 1)
        hits.append(abs(errors[-1]) < 1.96 * rows.bse[0])
    print(f"bias {np.mean(errors):.4f}, sd {np.std(errors):.4f}, coverage {np.mean(hits):.3f}")
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))
    assert_covers(hits)
