"""A standard error from rounding, or from two clusters, never yields a p-value."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, PANEL_METHODS, note, with_own_doses

import did

NEEDED = {
    "iv": {"instrument": "pushed"},
    "triple_difference": {"eligible": "odd"},
    **{
        name: {"bootstrap": 20} for name in ("synthetic_did", "interactive_fe", "matrix_completion")
    },
}
# Changes-in-changes is not additive in fixed effects, and had needs doses.
ADDITIVE = [
    name
    for name in PANEL_METHODS
    if name not in ("changes_in_changes", "had", "synthetic_control", "random_timing")
]


def study(n_units=60):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n_units * 7), 7)
    frame = pd.DataFrame({"id": unit, "year": 2000 + year, "odd": unit % 2})
    frame["d"] = frame["pushed"] = 1 * (year >= np.array([3, 5, 99])[unit % 3])
    frame["age"] = 0.1 * (frame.year - rng.integers(1940, 1980, n_units)[unit])
    frame["x"], frame["noise"] = rng.normal(size=(2, len(frame)))
    return frame.assign(y=frame.d + frame.noise)


def p_values(result):
    return np.append(result.tidy().p_value, result.att.p_value)


@pytest.mark.parametrize("level", [0, 1e6])
@pytest.mark.parametrize("method", ADDITIVE)
def test_an_outcome_that_the_fixed_effects_explain_has_no_errors(method, level):
    frame = with_own_doses(method, study().assign(y=lambda f: f.age + level))
    result = did.fit(FORMULA, frame, method, **NEEDED.get(method, {}))
    assert np.isnan(p_values(result)).all()
    assert np.isnan(result.pretrend_test().p_value)
    assert "rounding" in str(result)


@pytest.mark.parametrize(
    "options", [{"bootstrap": 99}, {"vcov": "jackknife"}, {"vcov": "moderated"}]
)
def test_no_variance_finds_noise_in_rounding(options):
    result = did.att_gt("age ~ d | id + year", study(), **options)
    assert np.isnan(p_values(result)).all()


def test_coefficients_get_no_stars_from_rounding():
    frame = study()
    fits = did.twfe("age ~ d + x | id + year", frame), did.stata("reg age d x i.id i.year", frame)
    assert all(fit.coefficients["p_value"].isna().all() for fit in fits)


@pytest.mark.parametrize("method", ["att_gt", "sun_abraham", "stacked", "synthetic_did"])
def test_leads_that_are_zero_by_construction_have_no_errors(method):
    frame = study().assign(y=lambda f: f.d * (2 + f.x))
    result = did.fit(FORMULA, frame, method, **NEEDED.get(method, {}))
    assert result.att.p_value < 0.001
    assert result.tidy().query("event < 0").p_value.isna().all()


@pytest.mark.parametrize("method", ["att_gt", "twfe", "imputation", "did_l"])
@pytest.mark.parametrize("change", ["y * 1e-15", "y + 1e9", "y + 1e7 * id", "1e3 * age + y * 1e-5"])
def test_real_noise_keeps_its_error_at_any_scale(method, change):
    frame = study()
    moved = did.fit(FORMULA, frame.assign(y=frame.eval(change)), method)
    assert moved.att.statistic == pytest.approx(did.fit(FORMULA, frame, method).att.statistic, 1e-4)
    assert moved.aggregate().combine({0: 1e-20}).statistic == pytest.approx(moved.tvalues[0])


def test_a_treatment_in_large_units_keeps_its_error():
    frame = study()
    scaled = did.twfe(FORMULA, frame.assign(d=frame.d * 1e14))
    assert scaled.att.statistic == pytest.approx(did.twfe(FORMULA, frame).att.statistic)


@pytest.mark.parametrize("method", ["att_gt", "twfe", "imputation", "did_l", "lp_did"])
def test_two_clusters_give_no_errors_and_a_remedy_that_works(method):
    result = did.fit(FORMULA, study(), method, cluster="odd")
    assert np.isnan(p_values(result)).all() and np.isfinite(result.att.estimate)
    assert "leave out cluster=" in note(result, "two clusters").message
    assert did.fit(FORMULA, study(), method).att.p_value < 0.001


def test_only_the_subgroup_with_two_clusters_loses_its_errors():
    frame = study().assign(state=lambda f: np.where(f.odd, 100 + f.id // 30, f.id))
    errors = did.att_gt(FORMULA, frame, cluster="state", by="odd").att.std_error
    assert list(errors.isna()) == [False, True]


def test_statas_regressions_follow_the_rule():
    fit = did.stata("reghdfe y d x, absorb(id year) cluster(odd)", study())
    assert fit.pvalues.isna().all() and "vce(robust)" in note(fit, "two clusters").message
