"""Macros, loops, by groups and the statements, each against the same steps in pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import data

import did
from did.interop.stata.dataset import Dataset
from did.interop.stata.session import Session
from did.interop.stata.text import statements_of

NAN = np.nan
SMALL = pd.DataFrame(
    {
        "id": [2, 1, 1, 2, 1, 2],
        "t": [4, 2, 1, 1, 3, 2],
        "x": [6, NAN, 1, 4, NAN, 5],
        "s": ["b", "a", "c", "", "a", "b"],
    }
)


def made(text):
    """Return the variable z, in the order of id and t."""
    session = Session(Dataset.of(SMALL))
    session.run(statements_of(f"{text}\nsort id t"))
    return session.data.numbers("z")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("bysort id (t): gen z = _n / _N", [1 / 3, 2 / 3, 1, 1 / 3, 2 / 3, 1]),
        ("bys id (t): gen z = x[_n-1]", [NAN, 1, NAN, NAN, 4, 5]),
        ("bys id (t): gen z = x[_N] + t[1]", [NAN, NAN, NAN, 7, 7, 7]),
        ("bys id (t): gen z = sum(x) if t != 2", [1, NAN, 1, 4, NAN, 10]),
        ("gen z = x\nbys id (t): replace z = z[_n-1] + 1 if mi(z)", [1, 2, 3, 4, 5, 6]),
        ("gen z = x\nbys id (t): replace z = z[_n+1] if _n < _N", [NAN, NAN, NAN, 5, 6, 6]),
        ("xtset id t\ngen z = L.t", [NAN, 1, 2, NAN, 1, NAN]),
        ("xtset id t\ngen z = F2.t", [3, NAN, NAN, NAN, 4, NAN]),
        ("xtset id t\ngen z = D.x", [NAN, NAN, NAN, NAN, 1, NAN]),
        ("xtset id t\ngen q = t^2\ngen z = D2.q + 0 * L.D.q", [NAN, NAN, 2, NAN, NAN, NAN]),
        ("xtset id t\ngen z = x\nreplace z = l.z if mi(z)", [1, 1, 1, 4, 5, 6]),
        ("by id, sort: egen z = total(x)", [1, 1, 1, 15, 15, 15]),
        ("egen z = count(x), by(id)", [1, 1, 1, 3, 3, 3]),
        ("egen z = median(x) if t < 4", [4, 4, 4, 4, 4, NAN]),
        ("egen z = rowtotal(x t)", [2, 2, 3, 5, 7, 10]),
        ("sort id t\negen z = tag(s)", [1, 1, 0, 0, 1, 0]),
        ("sort id t\negen z = seq(), f(3) t(4) b(2)", [3, 3, 4, 4, 3, 3]),
        ("gen d = x > 4 & !mi(x)\negen z = csgvar(d), tvar(t) ivar(id)", [0, 0, 0, 2, 2, 2]),
        ("encode s, gen(z)", [3, 1, 1, NAN, 2, 2]),
        ("recode x (1/4 = 0) (4 5 = 1) (missing = 9), gen(z)", [0, 9, 9, 0, 1, 6]),
        ("recode x 1=7 else=., gen(z)", [7, NAN, NAN, NAN, NAN, NAN]),
        ("tab s, gen(k)\nrename k2 z", [0, 0, 0, NAN, 1, 1]),
        ("rename (x t) (t x)\ngen z = x\nrename (x t) (t x)", [1, 2, 3, 1, 2, 4]),
        ('gen z = real(substr(s + "12", -1, 1)) * (s == "a")', [0, 2, 2, 0, 0, 0]),
        ("gsort -x\ngen z = _n if !mi(x)", [4, NAN, NAN, 3, 2, 1]),
        ("sum x if id == 2\ngen z = x - r(mean)", [-4, NAN, NAN, -1, 0, 1]),
        (
            "gen z = 0\nlevelsof t, local(ts)\nforeach k of local ts {\nreplace z = z + `k'\n}",
            [10] * 6,
        ),
        ("gen z = 0\nforv i = 1(2)5 {\nif `i' > 1 replace z = z + `=`i'^2'\n}", [34] * 6),
        ("gen z = 0\nforv i = 3/1 {\nreplace z = 1\n}", [0] * 6),
        ("local k = 1\nif `k' == 2 {\ngen z = 1\n}\nelse {\ngen z = `++k'\n}", [2] * 6),
        ("global a t\nlocal b a\ngen z = ${`b'} + $a", [2, 4, 6, 2, 4, 8]),
        ("foreach v in t id {\nlocal all `all' + `v'\n}\ngen z = 0 `all'", [2, 3, 4, 3, 4, 6]),
        ("gen z = 1\npreserve\nkeep if t == 1\nreplace z = 2\nrestore", [1] * 6),
        ("cap drop z\ngen z = 1\ncapture gen z = 2\nreplace z = z + (_rc > 0)", [2] * 6),
        ("#delimit ;\ngen z =\n t; replace z\n = 0 in 1;\n#delimit cr\n", [1, 2, 3, 1, 2, 0]),
        ('clear all\nset more off\nlabel var x "it\'s ("\nscalar k = 3\ngen z = k', [3] * 6),
        ("gen u = 3 * t - 2\nxtset id u, delta(3)\ngen z = L.t", [NAN, 1, 2, NAN, 1, NAN]),
        ('bys id (s): gen z = s[1] == ""', [0, 0, 0, 1, 1, 1]),
        ("bys id (t): carryforward x, gen(z)", [1, 1, 1, 4, 5, 6]),
        ("scalar x = 7\nscalar i = 9\ngen z = scalar(x) + i", [8, 8, 8, 9, 9, 9]),
        ("capture gen x = 1\ngen z = _rc", [110] * 6),
        ("capture confirm variable i, exact\ngen z = _rc", [111] * 6),
        ("set varabbrev off\ncapture drop i\ngen z = id", [1, 1, 1, 2, 2, 2]),
        ("global a +1\nmacro drop a\ngen z = id $a", [1, 1, 1, 2, 2, 2]),
        ("gen u = id / 3\nsum u\ngen z = u == `r(min)'", [1, 1, 1, 0, 0, 0]),
        ("gen u = 2 * t\nreg x t u i.id\ngen z = _b[1.id] + _b[u] + _se[u]", [0] * 6),
        ("gen z = week(td(31dec1960) + 7 * (t - 1))", [52, 1, 2, 52, 1, 3]),
        ("xtile z = t, nq(3)", [1, 2, 3, 1, 2, 3]),
        ("gen z = x\nbys id: ereplace z = min(z)", [1, 1, 1, 4, 4, 4]),
        ('gen z = length(subinstr(s + s, "a", "", 1))', [2, 1, 1, 0, 2, 2]),
        ('gen z = date("1960-02-" + string(10 * t), "YMD")', [40, 50, NAN, 40, 50, NAN]),
        ('gen z = daily("3feb1960", "DMY") + date("19600102", "YMD")', [34] * 6),
    ],
)
def test_a_statement_does_what_stata_does(text, expected):
    assert_allclose(made(text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gen a = 1\n\nuse other, clear", "Line 3: use .* did.read"),
        ("/* a\nb */ merge 1:1 id using f", "Line 2: merge .* pandas' merge"),
        ("reshape long x, i(id)", "Line 1: reshape .* melt"),
        ("program define p\nend", "Line 1: program"),
        ("mata\nend", "Line 1: mata"),
        ("!rm file", "outside the one table"),
        ("set obs 10\nreg x t", "Line 1: set obs"),
        ("local a `b'\nreg x t `a'", "Line 2: The macro b is not defined"),
        ("capture gen z = rnormal()\nreg x t", "Stata's draws"),
        ("forv i = 1/99999999 {\n}", "2,500"),
        ("forv i = 1/2000 {\nforv j = 1/2000 {\nreg x t\n}\n}", "over 20,000"),
        ("local a xx\nforv i = 1/40 {\nlocal a `a'`a'\n}", "longer than"),
        ("if 1 {\n" * 30, "nest at most"),
        ("by id: reg x t", "no by prefix"),
        ("drop x\nreg x t", "no column 'x'"),
        ("reg x `1'", "The macro 1 is not defined"),
        ("capture assert x < 2\nif _rc reg x t", r"scalar\(_rc\) is not kept"),
        ("reg x t\nscalar k = e(r2)\ncapture replace x = k", r"scalar\(k\) is not kept"),
        ("set level 90\nreg x t", "give level"),
        ('label define z 1 "c"\nencode s, gen(z)', "from the label z"),
        ("xtset id t\nreplace t = 1\ngen z = L.x", "now repeats"),
        ("reg x t\nlincom abs(t)", "no linear combination"),
        ("reg x t\nesttab, keep(u)", "leave none"),
    ],
)
def test_what_is_beyond_it_is_refused_with_its_line(text, cause):
    with pytest.raises(did.DidError, match=cause):
        did.stata(text, SMALL)


def test_lags_are_taken_before_if_and_the_table_is_not_changed():
    frame = data("unbalanced")
    before = frame.copy()
    fit = did.stata("xtset id year\nreg y L(0/1).xt if year > 2003", frame)
    lagged = frame.merge(frame.eval("year = year + 1")[["id", "year", "xt"]], on=["id", "year"])
    plain = did.stata("reg y xt_x xt_y if year > 2003", lagged)
    assert list(fit.params.index) == ["xt", "L.xt", "_cons"] and frame.equals(before)
    assert_allclose(fit.params, plain.params)


def test_no_file_is_touched_and_each_case_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = """log using run, replace
    foreach y in y xt {
        eststo: reghdfe `y' d, a(id year) cl(id)
    }
    save copy
    esttab using "$out/t.tex", se b(2) keep(d) mtitles("One" "Two") booktabs replace"""
    with pytest.warns(did.DidWarning, match="written for save"):
        table = did.stata(text, data("balanced"))
    shown = " ".join(str(table).split())
    assert "Nothing was written" in shown and "not applied: booktabs" in shown and "Two" in shown
    assert_array_equal(table.tidy()["term"], ["d", "d"])
    assert not list(tmp_path.iterdir())


def test_a_test_replaces_what_lincom_returned():
    test = did.stata("reg x t\ntest t = 1", SMALL)
    assert_allclose(made("reg x t\nlincom t\ntest t = 1\ngen z = r(p)"), test.p_value)


def test_a_renamed_variable_keeps_its_missing_letters(tmp_path):
    path = tmp_path / "letters.dta"
    pd.DataFrame({"x": np.array([77, 1, 2], np.int8)}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(bytes([77, 1, 2]), bytes([102, 1, 2])))  # 102 is .a
    session = Session(Dataset.of(path))
    session.run(statements_of("rename x q\ngen z = q == .a"))
    assert_array_equal(session.data.numbers("z"), [1, 0, 0])
