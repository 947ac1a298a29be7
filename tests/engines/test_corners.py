"""Combinations of options that no reference case covers, on panels whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, data, note

import did


def panel(cohorts=(3, 5, 6, 0), periods=8, noise=0.0):
    """Every effect is 1."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(120 * periods), periods)
    g = np.array(cohorts)[unit % len(cohorts)]
    d = 1 * ((g > 0) & (year + 1 >= g))
    y = np.sin(unit) + 0.3 * year + d + noise * rng.normal(size=len(d))
    return pd.DataFrame({"id": unit, "year": year + 1, "g": g, "d": d, "y": y})


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage", "sun_abraham", "did_l"])
@pytest.mark.parametrize("lost", ["year > 7", "year == 7"])
def test_balance_leaves_out_a_cohort_that_lacks_an_effect(method, lost):
    frame = panel((3, 6, 0), 10).eval("y = y + 4 * d * (g == 6)").query(f"not (g == 6 and {lost})")
    options = {"unbalanced": "pairs"} if method == "att_gt" else {}
    rows = did.fit(FORMULA, frame, method, **options).aggregate("event", (0, None), balance=3)
    np.testing.assert_allclose(rows.params, [1, 1, 1, 1])


def test_balance_where_controls_run_out():
    frame = panel((3, 6, 8), 10).eval("y = y + 4 * d * (g == 6)")
    rows = did.did_l(FORMULA, frame).aggregate("event", (0, None), balance=3)
    np.testing.assert_allclose(rows.params, [1, 1, 1, 1])


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage"])
@pytest.mark.parametrize("step", [1 / 12, 0.1])
def test_fractional_time_counts_like_whole_time(method, step):
    frame = panel((4, 6, 8, 9, 11, 0), 12, noise=1)
    whole = did.fit(FORMULA, frame, method, anticipation=2)
    scaled = frame.assign(year=2000 + frame.year * step)
    fractional = did.fit(FORMULA, scaled, method, anticipation=2 * step)
    assert_same(fractional, whole)
    assert fractional.pretrend_test().statistic == pytest.approx(whole.pretrend_test().statistic)
    for k in range(1, 7):
        ours = fractional.aggregate("event", (-k * step, k * step), balance=k * step)
        np.testing.assert_allclose(ours.params, whole.aggregate("event", (-k, k), k).params)


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage", "sun_abraham"])
def test_a_cohort_that_is_one_cluster_is_named(method):
    frame = panel(noise=1).assign(state=lambda f: np.where(f.g == 5, -1, f.id // 8))
    found = note(did.fit(FORMULA, frame, method, cluster="state"), "one-unit cohort")
    assert "One cluster makes up each of these cohorts: 5." in found.message


@pytest.mark.parametrize("method", ["did_l", "lag_effects", "did_m", "att_gt", "twfe"])
def test_subgroups_that_share_their_groups(method):
    men = panel(periods=6, noise=1)
    women = men.assign(y=men.y + np.cos(men.index) / 3).query("id != 7")
    both = pd.concat({0: men, 1: women}, names=["sex"]).reset_index(0).eval("same = id")
    fits = [
        did.fit(FORMULA, both, method, panel=False, by="sex", cluster=c) for c in ("id", "same")
    ]
    np.testing.assert_allclose(*(own.aggregate("simple").cov_params() for own in fits))


def test_unit_trends_with_varying_weights_pool_the_cohorts():
    frame = panel().assign(w=lambda f: np.where((f.g == 3) & (f.year > 3), 3.0, 1))
    result = did.did_l(f"{FORMULA} + id[year]", frame, weights="w", effects=3, placebos=0)
    np.testing.assert_allclose(result.params, 1)
    with pytest.raises(did.DidError, match="pools the cohorts"):
        result.aggregate("cohort")


def test_normalizing_over_gaps_is_flagged():
    frame = panel()
    assert not [
        own for own in did.did_l(FORMULA, frame, normalized=True).notes if "dose" in own.kind
    ]
    gappy = frame.query("not (id == 0 and year == 4)")
    assert note(did.did_l(FORMULA, gappy, normalized=True), "absent doses")


def test_did_m_ignores_weightless_rows_and_counts_unmatched_switches():
    frame = panel(noise=1).assign(w=lambda f: 1.0 * ((f.year != 2) | (f.id >= 40)))
    assert_same(*(did.did_m(FORMULA, own, weights="w") for own in (frame, frame.query("w > 0"))))
    frame["d"] *= np.random.default_rng(0).uniform(1, 2, len(frame))
    assert note(did.did_m(FORMULA, frame), "no stayers").cells == frame.d.gt(0).sum() - 90


def test_a_group_absent_at_adoption_has_an_uncertain_date():
    frame = panel(noise=1).query("not (id == 0 and year == g)")
    assert "(0)" in note(did.imputation(FORMULA, frame, panel=False), "uncertain cohort").message


def test_a_lone_lead_is_two_stages_reference():
    lead = did.two_stage(FORMULA, panel((2, 0), 4, noise=1)).tidy().iloc[0]
    assert (lead.event, lead.estimate) == (-1, 0) and np.isnan(lead.p_value)


@pytest.mark.parametrize(("method", "option"), [("stacked", "window"), ("twfe", "bin")])
def test_fractional_event_times_in_regressions(method, option):
    frame = panel((4, 6, 8, 0), 12, noise=1)
    monthly = frame.assign(year=2000 + frame.year / 12)
    ours = did.fit(FORMULA, monthly, method, **{option: (-2 / 12, 2 / 12)})
    assert_same(ours, did.fit(FORMULA, frame, method, **{option: (-2, 2)}))


@pytest.mark.parametrize("program", ["to_r", "to_stata"])
def test_code_that_would_give_another_number_is_refused(program):
    frame = panel(noise=1)
    fits = {
        "treatment is missing": did.imputation(
            FORMULA, frame.assign(d=frame.d.mask(frame.index == 1))
        ),
        "alpha=0.1": did.two_stage(FORMULA, frame, alpha=0.1),
        "whose if": did.stata("csdid y if id > 9, ivar(id) time(year) gvar(g)", frame),
        "other_treatments": did.did_l(FORMULA, frame, other_treatments="I(year > 6)"),
    }
    for reason, fit in fits.items():
        with pytest.raises(did.DidError, match=reason):
            getattr(fit, program)()


def test_a_cohort_at_period_zero_is_not_written_as_never_treated():
    frame = panel(noise=1)
    frame = frame.assign(year=frame.year - 3)
    fit = did.att_gt(FORMULA, frame)
    with pytest.raises(did.DidError, match="positive cohorts"):
        fit.to_r()
    np.testing.assert_allclose(did.stata(fit.to_stata(), frame).params, fit.params)


def test_exports_keep_functions_and_estimands():
    assert "abs(year" in did.twfe("y ~ d + np.abs(year * id) | id + year", panel(noise=1)).to_r()
    fit = did.did_m(FORMULA, data("multivalued"), estimand="ats")
    assert did.stata(fit.to_stata(), data("multivalued")).att.estimate == pytest.approx(
        fit.att.estimate
    )


def test_empty_text_is_missing_to_stata():
    frame = panel(noise=1).assign(s=lambda f: np.where(f.id < 9, "", (f.id // 3).astype(str) + "s"))
    assert did.stata("regress y d, cluster(s)", frame).nobs == (frame.id >= 9).sum()


def test_people_seen_once_need_a_cohort_column():
    with pytest.raises(did.DidError, match="cohort="):
        did.att_gt(FORMULA, data("cross_section"), panel=False)


def test_two_leads_under_unit_trends_are_references():
    rows = did.two_stage(f"{FORMULA} + id[year]", panel((3, 0), 5, noise=1)).tidy()
    assert list(rows.estimate[:2]) == [0, 0] and rows.p_value[:2].isna().all()
