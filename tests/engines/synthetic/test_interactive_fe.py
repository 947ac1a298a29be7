import numpy as np
import pytest
from support import FORMULA, data, r_cases

import did


@r_cases("fect", "gsynth")
def test_estimates_match_fects_gsynth(case):
    formula = "y ~ d + x | id + year" if "+ x" in case["call"] else FORMULA
    if "prop99" in case["id"]:
        formula = "PacksPerCapita ~ treated | State + Year"
    result = did.interactive_fe(formula, data(case["data"]), factors=2, vcov="none")
    theirs = case["values"]
    assert result.att.estimate == pytest.approx(theirs["att"])
    assert result.aggregate("cohort").overall.estimate == pytest.approx(theirs["att_unit_average"])
    for row in theirs["dynamic"]:
        if row["event_time"] >= 0:
            assert result.params[row["event_time"]] == pytest.approx(row["att"])


def test_xus_cross_validation_is_the_loop_written_out():
    frame = data("factor")
    result = did.interactive_fe(
        FORMULA, frame, held_out="treated", factors=[0, 1, 2, 3], vcov="none"
    )
    wide = frame.pivot(index=["g", "id"], columns="year", values="y")
    controls = wide.loc[0].to_numpy()
    means = controls.mean(axis=0)
    factors = np.linalg.svd(controls - means - (controls - means).mean(axis=1, keepdims=True))[2]
    for count, ours in enumerate(result.details("cross_validation")["mean_squared_error"]):
        x, errors = np.column_stack([np.ones(30), factors[:count].T]), []
        for (cohort, _), path in (wide.drop(0) - means).iterrows():
            for period in range(cohort - 1):
                others = np.delete(np.arange(cohort - 1), period)
                loadings = np.linalg.lstsq(x[others], path.to_numpy()[others])[0]
                errors.append(path.iloc[period] - x[period] @ loadings)
        assert ours == pytest.approx(np.mean(np.square(errors)))
    with pytest.raises(did.DidError, match="held_out="):
        did.interactive_fe(FORMULA, frame, held_out="treated", factors=2)
