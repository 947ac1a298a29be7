"""The variance of effects, and their regression on covariates."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, assert_covers, data

import did


@pytest.mark.parametrize("event", [-3, 0, 2])
def test_the_textbooks_formula(event):
    frame = data("unbalanced")
    wide, cohort = frame.pivot(index="id", columns="year", values="y"), frame.groupby("id").g.max()
    parts = []
    for g in set(cohort) - {0}:
        last = g - 1 + abs(event + 1)
        if g + event in wide and last in wide:
            change = (wide[g + event] - wide[g - 1]).dropna()
            own, later = change[cohort == g], change[(cohort == 0) | (cohort > last)]
            parts.append(((len(own) - 1) * (own.var() - later.var()), len(own)))
    ours = did.heterogeneity(FORMULA, frame, cohort="g").tidy().set_index("event").loc[event]
    total, count = np.sum(parts, axis=0)
    assert (ours.estimate, ours.n_treated) == pytest.approx((total / count, count))


def test_predictors_are_a_regression_within_cohorts(balanced):
    wide = balanced.pivot(index="id", columns="year", values="y")
    units = balanced.groupby("id").first().query("g > 0")
    units["change"] = [wide.at[i, g] - wide.at[i, g - 1] for i, g in units.g.items()]
    theirs = smf.ols("change ~ x1 + C(g)", units).fit(cov_type="HC2")
    found = did.heterogeneity(FORMULA, balanced, predictors="x1")
    ours = found.details("predictors").set_index("event").loc[0]
    assert (ours.estimate, ours.std_error) == pytest.approx((theirs.params.x1, theirs.bse.x1))
    assert "Predictors" in str(found) and found.plot().get_ylabel().startswith("Variance")


def test_order_and_level_change_nothing(balanced):
    other = balanced.sample(frac=1, random_state=0).eval("y = 1e8 - y")
    tables = [did.heterogeneity(FORMULA, own, cluster="state").tidy() for own in (balanced, other)]
    np.testing.assert_allclose(*tables, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "name", "options", "message"),
    [
        (FORMULA, "onoff", {}, "binary and stays on"),
        ("y ~ d + x1 | id + year", "balanced", {}, "no covariates"),
        (FORMULA, "balanced", {"weights": "w"}, "no option 'weights'"),
    ],
)
def test_refusals(formula, name, options, message):
    with pytest.raises(did.DidError, match=message):
        did.heterogeneity(formula, data(name), **options)


@pytest.mark.slow
def test_intervals_cover_the_true_variance():
    hits = []
    for seed in range(400):
        frame = did.simulate(2000, 5, cohorts={3: 0.3, 4: 0.3}, heterogeneity=1, seed=seed)
        found = did.heterogeneity("y ~ treat | unit + time", frame)
        row = found.tidy().set_index("event").loc[1]
        hits.append([row.conf_low <= 1 <= row.conf_high, found.placebo_test.p_value > 0.05])
    assert_covers(hits)


def test_the_summary_tests_whether_subgroups_differ(balanced):
    result = did.imputation(FORMULA, balanced, by="x2")
    gap, errors = result.att.estimate.diff().iloc[1], result.att.std_error
    assert "subgroups' effects are equal" in str(result)
    assert f"= {gap**2 / (errors**2).sum():.2f}, p" in str(result)
