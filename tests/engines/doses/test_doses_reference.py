"""The dose estimators and tests against R's DIDHAD and the textbook's chapter 7."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import (
    FORMULA,
    assert_like_r,
    assert_published,
    assert_same,
    case_data,
    data,
    note,
    r_cases,
)

import did

PIERCE = "lemp ~ dose | indusid + year"
TRENDS = PIERCE + " + indusid[year]"
VOTES = ("votes_sps", "votes_yabloko", "votes_kprf", "votes_ldpr", "turnout")


@pytest.fixture
def nprobust():
    pytest.importorskip("nprobust", reason="needs the extra 'doses' (nprobust)")


@pytest.fixture
def pierce():
    data("pierce_schott")  # skips without the file
    return did.datasets.pierce_schott(long=True)


@pytest.fixture
def enikolopov():
    path = Path(os.environ.get("DID_DATA_HOME", ""), "enikolopov.csv.gz")
    if not path.exists():
        pytest.skip("enikolopov.csv.gz is not in the folder that DID_DATA_HOME names")
    return pd.read_csv(path)


def by_event(case):
    effects = {row["ell"] - 1: row for row in case["tables"]["effects"]}
    return effects | {-1 - row["ell"]: row for row in case["tables"]["placebos"]}


@r_cases("DIDHAD")
def test_estimates_like_r(case, nprobust):
    args = case["args"]
    result = did.fit(
        FORMULA,
        case_data(case),
        effects=args["effects"],
        placebos=args["placebo"],
        normalized=args.get("dynamic", False),
        kernel="triangular" if args.get("kernel") == "tri" else "epanechnikov",
    )
    assert result.method == "had"
    rows = result.tidy().merge(result.details("horizons")).set_index("event")
    names = {"estimate": "estimate", "se": "std_error", "lower": "conf_low", "upper": "conf_high"}
    names |= {"n": "n_treated", "n_in_bandwidth": "n_control", "bandwidth": "bandwidth"}
    names |= {"quasi_stayer_t": "quasi_stayer_statistic", "quasi_stayer_p": "quasi_stayer_p_value"}
    for event, record in by_event(case).items():
        for theirs in names.keys() & record.keys():
            assert_like_r(case, theirs, rows.loc[event, names[theirs]], record)


@r_cases("DIDHAD")
def test_yatchew_and_quasi_stayers_like_r(case):
    frame = case_data(case)
    for event, record in by_event(case).items():
        # R puts tied doses in order of the outcome's change, and we in random order.
        y = frame.pivot(index="id", columns="year", values="y")
        untied = frame.d * (1 + 1e-11 * frame.id.map(y[2005 + event] - y[2004]))
        found = did.linearity_test(FORMULA, frame.assign(d=untied), bootstrap=20)
        row = found.tidy().set_index("event").loc[event]
        ours = {"yatchew_t": row.yatchew, "yatchew_p": row.yatchew_p_value}
        ours["quasi_stayer_t"] = found.quasi_stayer_test.statistic
        for name in ours.keys() & record.keys():
            assert_like_r(case, name, ours[name], record)


def stute_numbers(formula, frame, prefix):
    found = did.linearity_test(formula, frame, bootstrap=199_999)
    numbers = {"joint p-value": found.p_value}
    for row in found.tidy().itertuples():
        numbers[f"{prefix}{row.time}"] = row.stute
        numbers[f"{prefix}{row.time}, p-value"] = row.stute_p_value
    return found, numbers


def test_pierce_schott_linearity(pierce):
    found, plain = stute_numbers(PIERCE, pierce, "delta")
    net = stute_numbers(TRENDS, pierce, "deltalintrend")[1]
    assert_published("pierce_stute_linearity", plain)
    assert_published("pierce_stute_linearity_linear", net)
    assert_published("pierce_stute_pretrends_linear", net, only="1998")
    for years in ("200", "1998"):
        assert_published("companion_pierce_stute", plain | net, only=years)
    ours = {
        "statistic": found.quasi_stayer_test.statistic,
        "p-value": found.quasi_stayer_test.p_value,
    }
    assert_published("pierce_quasi_stayers", ours)


def test_pierce_schott_placebos_on_the_books_own_columns(pierce):
    """The book's column for 1997 takes out one year of trend where its formula takes out two."""
    wide = data("pierce_schott").set_index("indusid")
    one_year = wide.delta1997 - wide.delta1999 - wide.delta1999
    assert wide.deltalintrend1997.to_numpy() == pytest.approx(-one_year.to_numpy(), abs=1e-6)
    frame = pierce.query("year != 1999").copy()
    for year in (1997, 1998):
        values = frame.indusid.map(wide.lemp2000 + wide[f"deltalintrend{year}"])
        frame["lemp"] = frame.lemp.mask(frame.year == year, values)
    found, ours = stute_numbers(PIERCE, frame, "deltalintrend")
    ours["joint p-value"] = found.placebo_test.p_value
    assert_published("pierce_stute_pretrends_linear", ours)
    assert_published("companion_pierce_stute", ours, only="199")


def test_pierce_schott_watt(pierce, nprobust):
    result = did.had(PIERCE, pierce, kernel="triangular")
    ours = {"bandwidth": result.details("horizons").set_index("event").bandwidth[0]}
    for event in range(4):
        ours[f"Effect_{event + 1}"] = result.params[event]
        ours[f"Effect_{event + 1}, standard error"] = result.bse[event]
    assert_published("companion_pierce_had", ours)


def test_enikolopov_linearity(enikolopov):
    ours = {
        f"{y}, p-value": did.linearity_test(
            f"{y} ~ ntv | tik_id + year", enikolopov, bootstrap=2999
        ).p_value
        for y in VOTES
    }
    assert_published("enikolopov_stute", ours)


def test_enikolopov_watt(enikolopov, nprobust):
    ours = {}
    for y in VOTES:
        formula = f"{y} ~ ntv | tik_id + year"
        watt = did.had(formula, enikolopov, baseline="lowest", kernel="uniform").att
        numbers = watt.estimate, watt.std_error, watt.conf_low, watt.conf_high
        names = "estimate", "standard error", "95% lower", "95% upper"
        ours |= {f"{y}, {name}": number for name, number in zip(names, numbers, strict=True)}
    assert_published("enikolopov_watt", ours)
    assert "lowest" in note(did.fit(formula, enikolopov), "no quasi-stayers").message


def test_the_printed_stata_lines(pierce, nprobust):
    line = "did_had lemp indusid year dose, effects(4) placebo(3) kernel(triangular)"
    ours = did.had(
        "lemp ~ dose | indusid + year", pierce, effects=4, placebos=3, kernel="triangular"
    )
    assert_same(did.stata(line, pierce), ours)
    wide = data("pierce_schott")
    assert did.stata("stute_test delta2001 ntrgap, seed(1)", wide).statistic == pytest.approx(
        0.0004426, abs=5e-8
    )
    long = pd.wide_to_long(wide, "delta", "indusid", "year").reset_index()
    joint = did.stata("stute_test delta ntrgap indusid year if year>=2001, seed(1)", long)
    np.testing.assert_allclose(joint.tidy().stute[:3], [0.0004426, 0.0011319, 0.0039215], atol=5e-8)
    placebo = did.stata("stute_test deltalintrend1998 ntrgap, order(0) seed(1)", wide)
    assert placebo.p_value == pytest.approx(0.30, abs=0.0665)
