"""Imputation and two-stage DID against their formulas on dense dummies."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, assert_same, data, note

import did


def dense_influence(frame, dummies, target, method):
    """Return a weighted mean of imputed effects over the target rows, and each cluster's share."""
    z, w = np.asarray(patsy.dmatrix(dummies, frame)), frame.wt.to_numpy()
    fitted = w * (frame.d == 0).to_numpy()
    inverse = np.linalg.pinv(z.T @ (z * fitted[:, None]), rcond=1e-12)
    r = frame.y - z @ inverse @ z.T @ (fitted * frame.y)
    q = w * target / (w @ target)
    cells = [frame.g, frame.year, frame.d]
    centre = (w**2 * r).groupby(cells).transform("sum") / (frame.wt**2).groupby(cells).transform(
        "sum"
    )
    own = q * (r - (q @ r if method == "two_stage" else centre))
    return q @ r, (own - fitted * r * (z @ inverse @ (z.T @ q))).groupby(frame.state).sum()


@pytest.mark.parametrize("method", ["imputation", "two_stage"])
@pytest.mark.parametrize(
    ("name", "model", "dummies"),
    [
        ("balanced", "+ xt | id + year + id[year]", "xt + C(id) * I(year - 2004) + C(year)"),
        ("balanced", "| id + year + job", "C(id) + C(year) + C(job)"),
        ("cross_section", "+ x1 | g + year | panel=False", "x1 + C(g) + C(year)"),
        ("onoff", "+ xt | id + year", "xt + C(id) + C(year)"),
    ],
)
def test_estimates_and_covariance_follow_the_formulas(method, name, model, dummies):
    frame = data(name).assign(job=lambda f: (f.id * f.year) % 5, wt=lambda f: f.get("wt", f.w))
    frame = frame[frame.groupby("id" if name != "cross_section" else "g").d.transform("min") == 0]
    if name == "onoff":
        frame["g"] = frame.year.where(frame.d == 1).groupby(frame.id).transform("min").fillna(0)
    result = did.fit(f"y ~ d {model} | weights=wt, cluster=state", frame, method)
    targets = [(frame.d == 1) & (frame.year - frame.g == event) for event in (0, 2)]
    estimates, influence = zip(
        *(dense_influence(frame, dummies, own, method) for own in targets), strict=True
    )
    np.testing.assert_allclose(result.params[[0, 2]], estimates, 1e-7)
    np.testing.assert_allclose(
        result.cov_params().loc[[0, 2], [0, 2]], np.inner(influence, influence), 1e-6
    )
    assert (name == "onoff") == any(own.kind == "no carry-over" for own in result.notes)


def test_the_full_first_stage_has_the_delta_method_error(balanced):
    frame = balanced.assign(block=balanced.id % 5)

    def att(scale):
        options = {"first_stage": "full", "weights": "wt", "cluster": "block"}
        return did.two_stage(
            "y ~ d + xt | id + year", frame.assign(wt=frame.wt * scale), **options
        ).att

    steps = [1e-5 * (frame.block == block) for block in range(5)]
    influence = [(att(1 + h).estimate - att(1 - h).estimate) / 2e-5 for h in steps]
    assert att(1).std_error == pytest.approx(np.linalg.norm(influence), 1e-6)


def test_imputation_equals_the_regression_with_a_dummy_per_treated_cell(balanced):
    cells = [
        did.fit(FORMULA, balanced, method, **options).aggregate("cell", (0, None)).params
        for method, options in [
            ("imputation", {}),
            ("two_stage", {}),
            ("sun_abraham", {"reference": "untreated"}),
        ]
    ]
    pd.testing.assert_series_equal(cells[0], cells[1])
    pd.testing.assert_series_equal(cells[0], cells[2])


def test_first_stage_coefficients(balanced):
    untreated = balanced.query("d == 0")
    expected = smf.ols("y ~ xt + C(id) + C(year)", untreated).fit(
        cov_type="cluster", cov_kwds={"groups": untreated.id, "use_correction": False}
    )
    for method in ("imputation", "two_stage"):
        (row,) = did.fit("y ~ d + xt | id + year", balanced, method).coefficients.itertuples()
        assert (row.estimate, row.std_error) == pytest.approx((expected.params.xt, expected.bse.xt))


@pytest.mark.parametrize("method", ["imputation", "two_stage"])
def test_anticipation_is_an_earlier_adoption(balanced, method):
    frame = balanced.query("g != 2003")
    result = did.fit(FORMULA, frame, method, anticipation=1)
    earlier = did.fit(
        "y ~ 1 | id + year | cohort=g", frame.assign(g=frame.g - (frame.g > 0)), method
    )
    np.testing.assert_allclose(result.bse, earlier.bse)
    assert result.att.estimate == pytest.approx(
        earlier.aggregate("simple", (1, None)).overall.estimate
    )
    assert result.pretrend_test().statistic == pytest.approx(earlier.pretrend_test().statistic)


def test_two_stage_leads_cost_a_degree_of_freedom(balanced):
    result = did.two_stage(FORMULA, balanced)
    leads = result.tidy().query("event < 0")
    assert leads.estimate @ leads.n_treated == pytest.approx(0, abs=1e-9)
    assert result.pretrend_test().df == len(leads) - 1
    assert (
        result.pretrend_test(cells=True).df == len(result.aggregate("cell", (None, -1)).params) - 4
    )


def test_leads_leave_a_reference(balanced):
    assert list(did.imputation(FORMULA, balanced).params.index[:5]) == [-5, -4, -3, -2, -1]
    with pytest.warns(did.DidWarning, match="9 placebos asked for, 6 can"):
        assert "against events before -6" in " ".join(
            str(did.imputation(FORMULA, balanced, placebos=9)).split()
        )
    assert did.imputation(FORMULA, data("no_never"), placebos=9).bse.notna().all()
    with pytest.raises(did.DidError, match="pool the cohorts"):
        did.imputation(FORMULA, balanced).pretrend_test(cells=True)


@pytest.mark.parametrize(
    ("name", "model", "lost", "message"),
    [
        ("early_late", "| id + year", "0 < g <= 2001", "no untreated row to fit their id effect"),
        ("no_never", "| id + year", "year == 2008", r"shares their year \(2008\)"),
        (
            "balanced",
            "| id + year + late^year",
            "late and year >= 2005",
            r"shares their late\^year",
        ),
        ("balanced", "+ boost | id + year", "boost", r"one of boost is collinear among untreated"),
    ],
)
def test_rows_that_cannot_be_imputed_are_dropped_and_listed(name, model, lost, message):
    frame = data(name).assign(
        late=lambda f: f.g == 2005, boost=lambda f: (f.g == 2003) & (f.year == 2008)
    )
    with pytest.warns(did.DidWarning, match=message):
        result = did.imputation(f"y ~ d {model}", frame)
    assert result.nobs == (~frame.eval(lost)).sum()
    rows = did.imputed_effects(f"y ~ d {model}", frame)
    assert rows.effect.isna().equals(frame.eval(lost)[frame.d == 1].rename_axis("row"))
    assert rows.effect.mean() == pytest.approx(result.att.estimate)


def test_disconnected_sets_are_not_bridged(balanced):
    # Untreated in years that no other unit has, and treated in years that they do have.
    island = pd.DataFrame({"id": [1, 1, 1, 2, 2], "year": [1990, 1991, 2004, 1990, 1991]})
    island = island.assign(d=[0, 0, 1, 0, 0], y=[0.0, 1, 9, 2, 4])
    with pytest.warns(did.DidWarning, match="1 in 2004.*not connected"):
        result = did.two_stage(FORMULA, pd.concat([balanced, island]))
    assert result.att.estimate == pytest.approx(did.two_stage(FORMULA, balanced).att.estimate)


def test_a_trend_needs_two_untreated_periods(balanced):
    frame = balanced.query("year > 2001")
    result = did.imputation("y ~ d | id + year + id[year]", frame)
    assert "fewer than two untreated periods" in note(result, "cannot impute").message
    assert_same(
        *(
            did.imputation("y ~ d | id + year + id[year]", own, placebos=0)
            for own in (frame, frame.query("g != 2003"))
        )
    )


def test_imputed_effects_point_at_the_users_rows():
    frame = did.simulate(60, noise=0, heterogeneity=1).sample(frac=1, random_state=1)
    rows = did.imputed_effects("y ~ treat | unit + time", frame)
    np.testing.assert_allclose(rows.effect, frame.effect.iloc[rows.index])


def test_few_treated_observations_give_an_estimate_and_their_count():
    result = did.imputation("l_homicide ~ post | sid + year", did.datasets.castle())
    assert "1 at event 5" in note(result, "few treated").message and result.params[5] != 0
