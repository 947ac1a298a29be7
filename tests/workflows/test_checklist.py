"""The checklist's answers follow the study."""

import numpy as np
import pytest
from support import FORMULA, data, lagged_panel

import did
from did.engines import METHODS

SIMULATED = "y ~ treat | unit + time"


def answers(*arguments, **options):
    return did.checklist(*arguments, **options).tidy().set_index("item")


def test_a_sound_study_needs_no_attention():
    found = answers(SIMULATED, did.simulate(3000, 6, cohorts={5: 0.3, 6: 0.2}))
    assert "attention" not in set(found.status)


def test_confounded_trends_are_caught_and_covariates_mend_them():
    frame = did.simulate(3000, 8, confounding=1)
    assert list(answers(SIMULATED, frame).status[["3a", "3b"]]) == ["attention"] * 2
    assert answers("y ~ treat + x | unit + time", frame).status["3b"] == "fine"


def test_groups_are_counted_by_cluster(balanced):
    states = balanced.groupby("state").d.max()
    expected = f"in {states.sum()} groups, and never in {(states == 0).sum()}."
    assert expected in answers(FORMULA, balanced, cluster="state").answer["5b"]


def test_twfe_is_told_of_its_negative_weights():
    frame = data("no_never")
    row = answers(FORMULA, frame, "twfe").loc["4b"]
    assert row.status == "attention" and row.next_call == "did.att_gt(formula, data)"
    assert f"{did.twfe_weights(FORMULA, frame).n_negative:,} negative weights" in row.answer


@pytest.mark.parametrize(("alphas", "call"), [([2.0], "did_m"), ([2.0, 1.0], "normalized")])
def test_lags_are_found_where_there_are_some(alphas, call):
    frame = lagged_panel(alphas, noise=1, units=1500).query("was_steady")
    assert call in answers(FORMULA, frame).next_call["4f"]


@pytest.mark.parametrize("method", ["auto", "imputation", "twfe", "did_l"])
def test_every_suggested_call_runs(method):
    frame = did.simulate(60, 5, cohorts={2: 0.3, 4: 0.3})
    found = did.checklist(SIMULATED, frame, method)
    scope = {"did": did, "formula": SIMULATED, "data": frame, "result": found.result}
    calls = [call.split(", then ")[-1] for call in found.tidy().next_call if "(" in call]
    assert len(calls) > 4 and all(eval(call, scope) is not None for call in calls)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"had", "iv", "triple_difference"}))
def test_any_method_can_be_examined(method):
    found = did.checklist(SIMULATED, did.simulate(60, 8, cohorts={6: 0.3}), method)
    assert np.isfinite(found.result.att.estimate) and "nan" not in str(found)


def test_subgroups_are_refused(balanced):
    with pytest.raises(did.DidError, match="one sample"):
        did.checklist(FORMULA, balanced, by="x2")
