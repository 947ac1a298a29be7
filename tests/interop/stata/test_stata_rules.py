"""Stata lines and R calls mean here what they mean where they come from."""

import numpy as np
import pandas as pd
import pytest

import did


@pytest.fixture
def frame():
    """Eight years, with cohorts in 2004 and 2006 and a third of the units never treated."""
    rng = np.random.default_rng(0)
    unit, year = np.repeat(np.arange(1, 61), 8), np.tile(np.arange(2001, 2009), 60)
    cohort = np.array([2004, 2006, 0])[unit % 3]
    treated = ((cohort > 0) & (year >= cohort)).astype(int)
    x = rng.normal(size=480)
    y = rng.normal(size=60)[unit - 1] + 0.3 * (year - 2001) + 0.5 * x
    y += treated * (1 + 0.2 * (year - cohort)) + rng.normal(size=480)
    columns = {"id": unit, "year": year, "d": treated, "x": x, "y": y}
    return pd.DataFrame(columns | {"k": rng.integers(1, 4, 480), "b": unit % 2})


def assert_same(result, expected):
    assert result.params.to_dict() == pytest.approx(expected.params.to_dict(), rel=1e-7)
    assert result.bse.to_dict() == pytest.approx(expected.bse.to_dict(), rel=1e-7)


def write_dta(path, frame, **options):
    pytest.importorskip("pyreadstat").write_dta(frame, str(path), **options)
    return path


# Factor variables


def test_an_interaction_omits_the_cell_of_its_base_levels(frame):
    """Stata's help fvvarlist: ib#. sets the base, and a#b leaves out the cell of both bases."""
    means = frame.groupby(["k", "b"]).y.mean()
    expected = {f"{k}.k#{b}.b": mean - means[2, 1] for (k, b), mean in means.drop((2, 1)).items()}
    params = did.stata("regress y ib2.k#ib1.b", frame).params
    assert params.to_dict() == pytest.approx(expected | {"_cons": means[2, 1]})


def test_a_base_given_once_holds_in_every_term(frame):
    """Stata's User's Guide, 11.4.3.2: a base that is set once holds for the whole varlist."""
    expected = did.stata("regress y d ib2.k i.b ib2.k#i.b", frame)
    assert_same(did.stata("regress y d ib2.k i.b i.k#i.b", frame), expected)


@pytest.mark.parametrize("term", ["i.b", "1.b", "ib1.b"])
def test_a_boolean_has_the_levels_0_and_1(frame, term):
    """Stata's help fvvarlist: levels are whole numbers, and true is 1."""
    line = f"regress y d {term}"
    assert_same(did.stata(line, frame.astype({"b": bool})), did.stata(line, frame))


# Dates


def test_a_clock_variable_counts_milliseconds_even_at_midnight(tmp_path, frame):
    """Stata's help datetime: a %tc value is milliseconds since 1960."""
    frame["stamp"] = (frame.year + 20000) * 86_400_000.0
    path = write_dta(tmp_path / "a.dta", frame, variable_format={"stamp": "%tc"})
    line = f"regress y d if stamp < {22007 * 86_400_000}"
    assert_same(did.stata(line, path), did.stata(line, frame))


@pytest.mark.parametrize(
    ("style", "literal", "number"),
    [("%td", "td(03mar2020)", 21977), ("%tm", "tm(2010m7)", 606), ("%tq", "tq(2010q3)", 202)],
)
def test_a_date_literal_is_its_number(tmp_path, frame, style, literal, number):
    """Stata's help datetime: td(), tm() and their kin are how a date is typed in an expression."""
    frame["when"] = frame.year - 2003.0 + number
    path = write_dta(tmp_path / "a.dta", frame, variable_format={"when": style})
    expected = did.stata(f"regress y d if when >= {number}", path)
    assert_same(did.stata(f"regress y d if when >= {literal}", path), expected)


# Missing values and storage types


@pytest.mark.parametrize(
    ("condition", "kept"),
    [("z != .", [0, 2, 3]), ("z == .", [1]), ("z > .", [2, 3]), ("z == .a", [2])],
)
def test_extended_missing_values_lie_above_the_dot(tmp_path, frame, condition, kept):
    """Stata's help missing: every number < . < .a < .b, so .a does not equal the dot."""
    kind = frame.id % 4
    coded = frame.assign(z=np.array([1.5, np.nan, "a", "b"], dtype=object)[kind])
    path = write_dta(tmp_path / "a.dta", coded, missing_user_values={"z": ["a", "b"]})
    expected = did.stata("regress y d", frame[kind.isin(kept)])
    assert_same(did.stata(f"regress y d if {condition}", path), expected)


def test_a_value_too_large_for_its_declared_type_is_missing(frame):
    """Stata's help data types: a byte ends at 100, and generate stores missing beyond that."""
    expected = did.stata("generate z = 50 * k if k < 3\nregress y d z", frame)
    assert_same(did.stata("generate byte z = 50 * k\nregress y d z", frame), expected)


# xtset and tsset


@pytest.mark.parametrize(
    "lines",
    ["xtset id year\nkeep if _n <= 240\nregress y d", "tsset id year\nregress y d in 1/240"],
)
def test_declaring_a_panel_sorts_it(frame, lines):
    """Stata's manual entries for xtset and tsset: the rows are sorted by panel and time."""
    assert_same(did.stata(lines, frame.sample(frac=1, random_state=0)), did.stata(lines, frame))


def test_tsset_with_one_variable_declares_no_panel(frame):
    """Stata's help tsset: a lone variable is the time, so xtreg has no panel to use."""
    with pytest.raises(did.DidError):
        did.stata("tsset year\nxtreg y d, fe", frame)


def test_xtset_refuses_repeated_times_within_a_panel(frame):
    """Stata stops with error 451 when a unit has two rows for one time."""
    with pytest.raises(did.DidError):
        did.stata("xtset id year\nxtreg y d, fe", pd.concat([frame, frame[:8]]))


@pytest.mark.parametrize("option", ["yearly", "delta(1)"])
def test_xtset_accepts_the_units_of_time(frame, option):
    """docs/stata_and_r.md: an option that changes no number is accepted."""
    expected = did.stata("xtset id year\nxtreg y d, fe", frame)
    assert_same(did.stata(f"xtset id year, {option}\nxtreg y d, fe", frame), expected)


# did_multiplegt_dyn on rows finer than group and period


@pytest.fixture
def people(frame):
    people = frame.loc[frame.index.repeat(4)].reset_index(drop=True)
    return people.assign(y=people.y + np.random.default_rng(1).normal(size=len(people)))


def multiplegt(data, **options):
    return did.r.did_multiplegt_dyn(data, "y", "id", "year", "d", effects=2, **options)


def test_groups_that_start_partly_treated_are_averaged_and_kept(people):
    """Its help page, under weight: rows are aggregated to cells, each weighted by its count."""
    is_first = people.index % 4 == 0
    people["d"] = people.d.mask(is_first & (people.id % 2 == 0), 1)
    cells = people.groupby(["id", "year"]).agg(y=("y", "mean"), d=("d", "mean"), n=("y", "size"))
    assert_same(multiplegt(people), multiplegt(cells.reset_index(), weight="n"))


def test_a_row_with_no_treatment_adds_nothing_to_its_cell(people):
    """The package aggregates such a row with weight 0, and docs/data.md says that it is dropped."""
    people["d"] = people.d.mask((people.index % 4 < 2) & (people.index % 7 < 3))
    assert_same(multiplegt(people), multiplegt(people.dropna()))
