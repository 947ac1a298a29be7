"""Data, reference numbers and comparisons that the tests share."""

import functools
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import did
from did.datasets.cache import sources
from did.engines import METHODS

REFERENCE = Path(__file__).parent / "reference"
PUBLISHED = {
    table: values
    for file in sorted(REFERENCE.glob("published/*.json"))
    for table, values in json.loads(file.read_text()).items()
}
FORMULA = "y ~ d | id + year"


def data(name):
    return _data(name).copy()


@functools.cache
def _data(name):
    if (synthetic := REFERENCE / "synthetic" / f"{name}.csv").exists():
        return pd.read_csv(synthetic)
    file = sources()[name]["file"] if name in sources() else f"{name}.csv"
    home = os.environ.get("DID_DATA_HOME")
    if not home or not Path(home, file).exists():
        pytest.skip(f"{file} is not in the folder that DID_DATA_HOME names")
    return getattr(did.datasets, name)() if name in sources() else pd.read_csv(Path(home, file))


def r_cases(package, named=""):
    """``named`` is a pattern that the cases' ids must contain."""
    cases = json.loads((REFERENCE / "cases" / f"{package}.json").read_text())
    cases = [case for case in cases if re.search(named, case["id"])]
    return pytest.mark.parametrize("case", cases, ids=[case["id"] for case in cases])


def case_data(case):
    frame = data(case["data"])
    return {
        None: lambda: frame,
        "!is.na(y)": lambda: frame.dropna(subset="y"),
        "!(g == 2005 & year == 2006)": lambda: frame.query("g != 2005 or year != 2006"),
        "year %in% c(2004, 2005) & g %in% c(0, 2005)": lambda: frame.query(
            "year in (2004, 2005) and g in (0, 2005)"
        ),
    }[case.get("subset")]()


def assert_like_r(case, column, ours, record):
    expected = record.get(f"{column}_corrected") or record[column]
    if expected is None:
        assert np.isnan(ours)
    else:
        rtol = case.get("tolerances", {}).get(column, case["rtol"])
        assert ours == pytest.approx(expected, abs=rtol * max(abs(expected), 0.01)), (
            column,
            record,
        )


def assert_estimate_like_r(case, ours, record):
    assert_like_r(case, "estimate", ours.estimate, record)
    assert_like_r(case, "se", ours.std_error, record)


def assert_rows_like_r(case, effects, records, **keys):
    """``keys`` maps our key columns to R's."""
    rows = {tuple(getattr(row, k) for k in keys): row for row in effects.tidy().itertuples()}
    for record in records:
        assert_estimate_like_r(case, rows[tuple(record[k] for k in keys.values())], record)


def assert_published(table, ours, only=""):
    """Require each of the table's values whose name contains ``only``."""
    expected = {name: pair for name, pair in PUBLISHED[table].items() if only in name}
    assert expected
    for name, (value, tolerance) in expected.items():
        assert ours[name] == pytest.approx(value, abs=tolerance * (1 + 1e-9)), name


def numbers(result):
    """The overall effect and the event study, as one array."""
    columns = ["estimate", "std_error"]
    return np.vstack([result.att.tidy()[columns], result.tidy()[columns]])


def assert_same(left, right, tolerance=1e-9):
    np.testing.assert_allclose(numbers(left), numbers(right), rtol=tolerance, atol=tolerance)


def note(result, kind):
    (found,) = [own for own in result.notes if own.kind == kind]
    return found


def assert_covers(hits, nominal=0.95):
    """Allow three Monte Carlo errors."""
    error = np.sqrt(nominal * (1 - nominal) / len(hits))
    np.testing.assert_allclose(np.mean(hits, axis=0), nominal, atol=3 * error)


def lagged_panel(alphas, noise=0.0, units=400, seed=0, levels=2):
    """Treatments that began before the sample, with additive lag effects."""
    rng = np.random.default_rng(seed)
    moves = rng.random((units, 11)) < 0.17
    d = (rng.integers(levels, size=(units, 1)) + moves.cumsum(axis=1)) % levels
    y = sum(alpha * d[:, 3 - k : 11 - k] for k, alpha in enumerate(alphas))
    y = y + rng.normal(size=(units, 1)) + np.sqrt(np.arange(8)) + noise * rng.normal(size=y.shape)
    columns = {"id": np.arange(units)[:, None], "year": np.arange(8), "d": d[:, 3:], "y": y}
    frame = pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})
    return frame.assign(was_steady=np.repeat(~moves[:, 1:4].any(axis=1), 8))


# The two-by-two regression has a formula of its own, and so its own tests.
PANEL_METHODS = {name: engine for name, engine in METHODS.items() if engine.designs}


def with_own_doses(method, frame):
    """Give each treated unit a dose of its own, where the method needs several."""
    if method != "dose_response":
        return frame
    return frame.assign(d=frame["d"] * (1 + np.sin(frame["id"]) ** 2))


def factor_panel(cohorts=((12, 4),), controls=20, periods=16, noise=0.5, seed=0, shift=0.5):
    """Two factors, one trending, on which the treated load more. The effect is 1.

    ``cohorts`` pairs each first treated period with its number of units.
    """
    rng = np.random.default_rng(seed)
    g = np.repeat([0, *(date for date, _ in cohorts)], [controls, *(size for _, size in cohorts)])
    year = np.arange(periods)
    factors = rng.normal(size=(2, periods)) + np.outer([4, 0], year / periods)
    loadings = rng.normal(size=(len(g), 2))
    loadings[g > 0] = shift + loadings[g > 0] / 2
    d = (g[:, None] > 0) & (year >= g[:, None])
    y = loadings @ factors + rng.normal(size=(len(g), 1)) / 2 + rng.normal(size=periods) + d
    y += noise * rng.normal(size=y.shape)
    x = rng.normal(size=y.shape) + loadings @ factors / 2
    columns = {"id": np.arange(len(g))[:, None], "year": year, "g": g[:, None], "d": d * 1}
    columns |= {"y": y, "x": x}
    return pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})
