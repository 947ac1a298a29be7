"""HC2 for quasi-stayers against its formulas with dense matrices, and its coverage."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, note
from test_doses import needs_nprobust, study, wide

import did

pytestmark = needs_nprobust


def skewed_study(seed):
    """400 exponential doses, heavy-tailed noise, and five periods. Slopes vary around 2."""
    rng, years = np.random.default_rng([seed, 1]), np.arange(-3, 2)
    dose, slope = rng.exponential(size=(400, 1)), rng.normal(2, 0.5, (400, 1))
    d = dose * (years >= 0)
    y = slope * d + dose + rng.standard_t(5, d.shape) * (0.5 + np.exp(-dose))
    columns = {"id": np.arange(400)[:, None], "year": years, "d": d, "y": y}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})


DESIGNS = {"uniform": (lambda seed: study(seed, 500), 1 + 2 / 3), "skewed": (skewed_study, 2)}


def naive_hc2(dose, change, cluster, bandwidth):
    """Return each cluster's adjusted score for the WATT, and the degrees of freedom."""
    root = np.sqrt(np.maximum(1 - (dose / bandwidth) ** 2, 0))
    powers = np.vander(dose, 3, increasing=True) * root[:, None]
    projection = np.linalg.pinv(powers)
    annihilator = np.eye(len(dose)) - powers @ projection
    columns = []
    for rows in cluster == np.unique(cluster)[:, None]:
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        adjusted = vectors / np.sqrt(values) @ vectors.T @ projection[0, rows]
        columns.append(annihilator[:, rows] @ adjusted / dose.mean())
    columns = np.array(columns)
    eigenvalues = np.linalg.eigvalsh(columns @ columns.T)
    return columns @ (root * change), eigenvalues.sum() ** 2 / (eigenvalues @ eigenvalues)


@pytest.mark.parametrize("cluster", ["id", "state"])
def test_hc2_is_that_of_the_local_quadratic_fit(cluster):
    frame = study(size=2)
    result = did.had(FORMULA, frame, vcov="hc2", cluster=cluster)
    default = did.had(FORMULA, frame, cluster=cluster)
    y, units, rows = wide(frame), frame.query("year == 1"), result.tidy().dropna()
    scores, df = zip(
        *(
            naive_hc2(units.d.to_numpy(), (y[event] - y[-1]).to_numpy(), units[cluster].values, h)
            for event, h in result.details("horizons")[["event", "bandwidth"]].to_numpy()
        ),
        strict=True,
    )
    scores = np.array(scores)
    np.testing.assert_allclose(result.cov_params(), scores @ scores.T, rtol=1e-7)
    np.testing.assert_allclose(rows.df, df, rtol=1e-7)
    assert result.att.estimate == default.att.estimate
    ends = [fit.att.conf_low + fit.att.conf_high for fit in (result, default)]
    assert ends[0] == pytest.approx(ends[1])
    assert "vcov='hc2'" in note(default, "few quasi-stayers").message
    assert "vcov='hc2'" not in str(result)


def test_many_quasi_stayers_need_no_note():
    result = did.had(FORMULA, study(units=3000, years=(-1, 0)), bandwidth=0.8)
    assert "few quasi-stayers" not in [caveat.kind for caveat in result.notes]


def test_subgroups_have_their_own_errors():
    frame = study(size=2)
    both = did.had(FORMULA, frame, vcov="hc2", cluster="state", by="half").att.tidy()
    alone = did.had(FORMULA, frame.query("half == 1"), vcov="hc2", cluster="state").att.tidy()
    columns = ["conf_low", "conf_high", "df"]
    np.testing.assert_allclose(both[columns].iloc[1], alone[columns].iloc[0])


def test_stayers_refuse_it():
    with pytest.raises(did.DidError, match="applies to quasi-stayers"):
        did.had(FORMULA, study(stayers=0.3), vcov="hc2")


def outcomes(design, seed, **options):
    """Say whether the WATT's interval and the band cover, and whether the pre-test rejects."""
    draw, truth = DESIGNS[design]
    result = did.had(FORMULA, draw(seed), progress=False, **options)
    rows, att = result.tidy().dropna(), result.att
    return {
        "covers": att.conf_low < truth < att.conf_high,
        "length": att.conf_high - att.conf_low,
        "band": (truth * (rows.event >= 0)).between(rows.band_low, rows.band_high).all(),
        "rejects": result.pretrend_test().p_value < 0.05,
    }


@pytest.mark.slow
def test_coverage():
    rates = pd.DataFrame([outcomes("uniform", seed, vcov="hc2") for seed in range(200)]).mean()
    assert rates.covers >= 0.93 and rates.band >= 0.93
