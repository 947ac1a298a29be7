"""Stata's lines, expressions, factor variables and numbers."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same

import did
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import columns_of, terms_of
from did.interop.stata.layout import number
from did.interop.stata.prefixes import without_prefixes
from did.interop.stata.syntax import line_of, numlist
from did.interop.stata.text import statements_of

NAN = np.nan
SMALL = pd.DataFrame({"x": [-1, 0, 2, NAN], "xy": [1, 1, 2, 2], "s": ["a", "b, if", None, "a"]})


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x > 0", [0, 0, 1, 1]),
        ("x > 0 & x < .", [0, 0, 1, 0]),
        ("x == .", [0, 0, 0, 1]),
        ("x ~= 0 | xy == 1 & 0", [1, 0, 1, 1]),
        ("!x", [0, 1, 0, 0]),
        ("!x == 1", [0, 1, 0, 0]),
        ("x & 1", [1, 0, 1, 1]),
        ("1 / x", [-1, NAN, 0.5, NAN]),
        ("x^0", [1, 1, 1, NAN]),
        ("-2^2 + 2^3^2 - 2^-1 - 1 - 1", [57.5] * 4),
        ("0 < x < 1", [1, 1, 0, 0]),
        ("ln(x) > 5", [1, 1, 0, 1]),
        ("inrange(x, 0, .)", [0, 1, 1, 0]),
        ("inlist(x, 2, .) + mi(s)", [0, 0, 2, 1]),
        ('s == "b, if" | s == ""', [0, 1, 1, 0]),
        ("max(x, 1) * cond(x, 1, 7)", [1, 7, 2, 1]),
        ("mod(x, 3) + (_n == _N - 1)", [2, 0, 3, NAN]),
    ],
)
def test_expressions_follow_stata(expression, expected):
    np.testing.assert_array_equal(Dataset.of(SMALL).evaluate(expression), expected)


def test_a_line_is_cut_into_its_parts():
    text = """* a comment
    . qui: reg y /* gone */ x ///  more
       if inlist(s, "a, b]", "// in c") in 2/l [aw = 2*w], vce(cl id) r // gone"""
    (statement,) = statements_of(text)
    line = line_of(without_prefixes(statement.text)[1])
    assert (line.command, line.main.split(), line.rows) == ("reg", ["y", "x"], "2/l")
    assert line.condition.strip() == 'inlist(s, "a, b]", "// in c")'
    assert (line.weight, line.options) == (("aw", "2*w"), (("vce", "cl id"), ("r", None)))
    assert numlist("-3 0/2, 9(-2)5") == [-3, 0, 1, 2, 9, 7, 5]


@pytest.mark.parametrize(
    ("varlist", "labels"),
    [
        ("x* x - xy", "x xy"),
        ("i.xy ib2.x", "2.xy -1.x 0.x"),
        ("ibn.xy 2.x", "1.xy 2.xy 2.x"),
        ("xy#c.x", "1.xy#c.x 2.xy#c.x"),
        ("i.xy##c.x", "2.xy x 2.xy#c.x"),
        ("c.x#c.(x xy)", "c.x#c.x c.x#c.xy"),
        ("xy#s", "1.xy#b, if.s 2.xy#a.s 2.xy#b, if.s"),
    ],
)
def test_factor_variables(varlist, labels):
    dataset = Dataset.of(SMALL)
    assert " ".join(columns_of(dataset, terms_of(dataset, varlist))) == labels


def test_names_in_a_line_are_only_ever_columns(balanced):
    frame = balanced.rename(columns={"g": "first.treat", "x1": "np.log(x)", "y": "class"})
    fit = did.stata("csdid class np_*, i(id) t(year) g(first_treat)", frame)
    assert_same(fit, did.att_gt("y ~ d + x1 | id + year", balanced))


def test_stata_numbers():
    values = 0.01234567891, -0.5, 12.3456789, 1234567.8, 1e-7, 0, NAN
    assert " ".join(map(number, values)) == ".0123457 -.5 12.34568 1234568 1.00e-07 0 ."
