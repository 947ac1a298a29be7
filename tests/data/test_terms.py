"""Lags, powers, limits and letter case in the terms of a formula."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, data, note

import did


def twfe(terms, frame, **options):
    return did.twfe(f"y ~ {terms} | id + year", frame, **options)


def earlier(frame, column, periods=1):
    """Join each row to its unit's row some years before."""
    moved = frame[["id", "year", column]].assign(year=frame.year + periods)
    return frame[["id", "year"]].merge(moved, how="left")[column].to_numpy()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("lag(xt)", lambda f: earlier(f, "xt")),
        ("lag(xt, 2)", lambda f: earlier(f, "xt", 2)),
        ("lag(xt, offset=-1)", lambda f: earlier(f, "xt", -1)),
        ("lag(lag(xt))", lambda f: earlier(f.assign(z=earlier(f, "xt")), "z")),
        ("diff(xt)", lambda f: f.xt - earlier(f, "xt")),
        ("lag(xt^2 + 1)", lambda f: earlier(f, "xt") ** 2 + 1),
        ("np.exp(lag(xt))", lambda f: np.exp(earlier(f, "xt"))),
        ("lag(kind)", lambda f: earlier(f, "kind")),
    ],
)
def test_lags_follow_units_and_periods(term, values):
    frame = data("unbalanced").sample(frac=1, random_state=0, ignore_index=True)
    frame["kind"] = np.where(frame.xt > 0, "high", "low")
    frame.loc[::40, "xt"] = np.nan
    ours, expected = twfe(f"d + {term}", frame), twfe("d + z", frame.assign(z=values(frame)))
    assert_same(ours, expected)
    assert ours.nobs == expected.nobs == len(frame) - sum(found.rows for found in ours.notes)
    assert ours.coefficients.term[0].startswith(term.partition("^")[0])


def test_the_outcome_and_the_treatment_may_be_lagged(balanced):
    made = balanced.assign(y=balanced.y - earlier(balanced, "y"), d=earlier(balanced, "d"))
    assert_same(did.fit("diff(y) ~ lag(d) | id + year", balanced), did.fit(FORMULA, made))


def test_the_callers_names_count_periods_and_hide_ours(balanced):
    k = 2  # noqa: F841
    assert_same(
        did.twfe("y ~ d + lag(xt, k) | id + year", balanced), twfe("d + lag(xt, 2)", balanced)
    )
    diff = np.square  # noqa: F841
    assert_same(did.twfe("y ~ d + diff(xt) | id + year", balanced), twfe("d + I(xt**2)", balanced))


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("lag(xt, 1.5)", {}, "whole number of periods"),
        ("lag()", {}, "Write lag"),
        ("lag(nothing)", {}, "no column 'nothing'"),
        ("lag(xt, 99)", {}, "No row has a value for lag"),
        ("diff(xt)", {"panel": False}, "Compute the column first"),
    ],
)
def test_lags_that_cannot_be_made(balanced, term, options, message):
    with pytest.raises(did.DidError, match=message):
        twfe(f"d + {term}", balanced, **options)


def test_a_shift_along_the_rows_is_pointed_out(balanced):
    assert "lag(xt)" in note(twfe("d + xt.shift()", balanced), "shift across units").message


@pytest.mark.parametrize("term", ["I(n**5)", "I(n**-1)", "I(n*n*n*n*n)", "np.power(n, 6)"])
def test_whole_numbers_do_not_wrap_around(balanced, term):
    balanced["n"] = np.random.default_rng(1).integers(20_000, 32_000, len(balanced))
    balanced["k"] = balanced.n % 3
    ours = twfe(f"d + {term} + C(k * 2)", balanced)
    assert_same(ours, twfe(f"d + {term} + C(k)", balanced.astype({"n": float})))
    assert ours.coefficients.term.iloc[-1].endswith("[T.4]")


@pytest.mark.parametrize(
    "term", ["poly(xt, 2500)", "cr(xt, df=2500)", "bs(xt, 2500)", "C(g, levels=range(2100))"]
)
def test_too_many_columns_are_refused_before_they_are_made(balanced, term):
    twfe("d + bs(xt, 4)", balanced)  # imports what the terms need
    tracemalloc.start()
    try:
        with pytest.raises(did.DidError, match="2,000 columns"):
            twfe(f"d + {term}", balanced)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_name_in_another_case_is_the_one_column_that_matches(balanced):
    formula = "np.exp(y / 9) ~ d + xt + C(x2):xt | id + year + state^year | cohort=g, weights=w"
    capitals = did.twfe(formula, balanced.rename(columns=str.upper), cluster="state + year")
    assert_same(capitals, did.twfe(formula, balanced, cluster="state + year"))
    assert capitals.spec.unit == "ID" and "d as D" in note(capitals, "letter case").message


def test_case_decides_where_it_can_matter(balanced):
    with pytest.raises(did.DidError, match="no column 'Xt'"):
        twfe("d + Xt", balanced.assign(XT=1))
    with pytest.raises(did.DidError, match="Y"):
        did.stata("reghdfe Y d, absorb(id year)", balanced)
    XT = balanced.xt**2  # noqa: F841
    assert_same(did.twfe("y ~ d + XT | id + year", balanced), twfe("d + I(xt**2)", balanced))


@pytest.mark.parametrize("typed", ["STATE 1008", "State 1008.", "Staté  1008", "State1008"])
def test_a_unit_spelt_in_two_ways_is_named(balanced, typed):
    balanced["id"] = "State " + balanced.id.astype(str)
    balanced.loc[(balanced.id == "State 1008") & (balanced.year == 2003), "id"] = typed
    message = note(did.imputation(FORMULA, balanced), "spelling").message
    assert repr(typed) in message and "'State 1008'" in message


def test_labels_that_differ_in_their_numbers_are_not_twins(balanced):
    names = pd.Series(["1-11", "11-1", "111", "-5", "5", "1.5", "15", "a", "A."])
    result = did.twfe(FORMULA, balanced.assign(c=names.to_numpy()[balanced.id % 9]), cluster="c")
    assert ": 'A.' and 'a'. If" in note(result, "spelling").message
