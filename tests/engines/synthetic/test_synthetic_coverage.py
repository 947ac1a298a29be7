"""Bias and coverage where parallel trends fail but a model with two factors holds."""

import numpy as np
import pytest
from support import factor_panel
from test_synthetic import fit

ONE, MANY, STAGGERED = ((30, 1),), ((30, 15),), ((26, 8), (30, 7))
STUDIES = [
    ("synthetic_control", ONE, {}),
    ("synthetic_control", MANY, {"bootstrap": 50}),
    ("synthetic_did", ONE, {}),
    ("synthetic_did", MANY, {"bootstrap": 50}),
    ("synthetic_did", STAGGERED, {"vcov": "jackknife"}),
    ("interactive_fe", ONE, {}),
    ("interactive_fe", STAGGERED, {"bootstrap": 50}),
]


def simulate(method, cohorts, options, replications=100):
    """Return the ATT's errors, whether its interval covers, and whether the pre-test rejects."""
    rows = []
    for seed in range(replications):
        frame = factor_panel(cohorts, controls=40, periods=34, seed=seed)
        result = fit(method, frame, seed=seed, progress=False, **options)
        att = result.att.tidy().iloc[0]
        covers = att.conf_low < 1 < att.conf_high
        rows.append((att.estimate - 1, covers, result.pretrend_test().p_value < 0.05))
    return np.transpose(rows)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "cohorts", "options"), STUDIES)
def test_bias_and_coverage(method, cohorts, options):
    errors, covers, rejects = simulate(method, cohorts, options)
    # With 30 periods a little bias is left: allow a twentieth of TWFE's, which is near 1.
    assert abs(errors.mean()) < 0.05 + 3 * errors.std() / np.sqrt(len(errors))
    slack = 3 * np.sqrt(0.95 * 0.05 / len(errors))
    assert covers.mean() > 0.95 - slack
    # Time weights balance the mean over periods only, so synthetic DID's single leads keep a
    # bias here, which shows once many treated units make them precise.
    if (method, cohorts) != ("synthetic_did", MANY):
        assert rejects.mean() < 0.05 + slack
