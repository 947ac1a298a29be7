"""Files as Excel, Stata and R save them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import FORMULA, assert_same

import did

TABLE = pd.DataFrame(
    {
        "région": ["Île", "Île", "Köln, Stadt"],
        "year": [2001, 2002, 2001],
        "y": [1234.5, np.nan, -0.25],
        "pop": [1200, 15, 2_500_000],
    }
)
PLAIN = 'région,year,y,pop\nÎle,2001,1234.5,1200\nÎle,2002,,15\n"Köln, Stadt",2001,-0.25,2500000\n'
GERMAN = (
    "région;year;y;pop\nÎle;2001;1.234,5;1.200\nÎle;2002;;15\nKöln, Stadt;2001;-0,25;2.500.000\n"
)
TABBED = GERMAN.replace(";", "\t").replace(".", "").replace("4,5", "4.5").replace("0,25", "0.25")
TEXTS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "gzip": gzip.compress(PLAIN.encode()),
    "UTF-16 with tabs": TABBED.encode("utf-16"),
    "UTF-16 without a mark": TABBED.encode("utf-16-be"),
    "Windows line ends": PLAIN.replace("\n", "\r\n").encode(),
    "old Mac line ends": PLAIN.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "Excel's hint": f"sep=;\n{GERMAN}".encode(),
    "spaces in thousands": GERMAN.replace(".", "\u202f").encode(),
    "quoted thousands": PLAIN.replace("2500000", '"2,500,000"')
    .replace("1200", '"$1,200"')
    .encode(),
    "title": f"Table 1: wages, by region\nExported,2024\n\n{PLAIN}".encode(),
    "padded title": f"Table 1;;;\n;;;\n{GERMAN}".encode(),
    "empty rows and columns": PLAIN.replace("\n", ",,\n,,,,,\n\n").encode(),
    "stray spaces": GERMAN.replace(";", " ; ").encode(),
    "Stata's missing": PLAIN.replace(",,", ",.,").encode(),
    "Stata's extended missing": PLAIN.replace(",,", ",.a,").encode(),
    "R's missing": PLAIN.replace(",,", ",NA,").encode(),
    "no-break space": PLAIN.replace(" Stadt", "\xa0Stadt").encode(),
    "true minus sign": PLAIN.replace("-", "−").encode(),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", TEXTS)
def test_text_files(file, form):
    pd.testing.assert_frame_equal(did.read(file(TEXTS[form])), TABLE)


def test_a_code_page_is_not_guessed_silently(file):
    with pytest.warns(did.DidWarning, match="Windows-1252.*'région'.*encoding="):
        pd.testing.assert_frame_equal(did.read(file(GERMAN.encode("cp1252"))), TABLE)
    assert did.read(file("a;b\nŁódź;1".encode("cp1250")), encoding="cp1250").a[0] == "Łódź"


def test_an_ambiguous_number_asks_for_the_decimal_mark(file):
    path = file("id;y\n1;12\n2;1.234\n")
    with pytest.raises(did.DidError, match=r"'1.234' in column 'y', line 3.*decimal="):
        did.read(path)
    assert [did.read(path, decimal=mark).y[1] for mark in ".,"] == [1.234, 1234]


def test_labels_that_look_like_something_else(file):
    frame = did.read(file(f"iso,id,month,kind\nNA,{2**62 + 1},07.2010,None\nDE,,08.2010,Some\n"))
    assert frame.iloc[0].tolist() == ["NA", 2**62 + 1, "07.2010", "None"]


def test_rs_row_names_and_a_footer(file):
    assert did.read(file('"a" "b"\n"1" 5 6\n"2" 7 8\n', "r.txt")).b.tolist() == [6, 8]
    with pytest.warns(did.DidWarning, match="1 line of text below the table"):
        pd.testing.assert_frame_equal(did.read(file(PLAIN + "Source: own work\n")), TABLE)


@pytest.mark.parametrize(
    ("content", "name", "options", "message"),
    [
        ("a,b\n1,2\n1,2,5\n3,4\n", "x.csv", {}, "line 3 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "x.csv", {}, "line 2 has a stray or unclosed quote"),
        ("1,2\n3,4\n", "x.csv", {}, "should name the columns"),
        ("", "x.csv", {}, "no table"),
        (b"PK\3\4\0 some archive \xff", "x.csv", {}, "not a text file"),
        ("a,b\n1,2\n", "x.csv", {"encoding": "klingon"}, "no encoding"),
        ("a,b\n1,2\n", "x.csv", {"name": "s"}, "does not apply"),
        ("a,b\n1,2\n", "x.ods", {}, "Cannot read .ods files"),
        *[
            ("a,b\n1,2\n", f"x.{kind}", {}, f"as a .{kind} file")
            for kind in ("dta", "xlsx", "parquet", "rds", "sav", "sas7bdat", "zip")
        ],
    ],
)
def test_bad_files_name_the_cause(file, content, name, options, message):
    with pytest.raises(did.DidError, match=message):
        did.read(file(content, name), **options)


WRITERS = {
    "tsv.gz": lambda f, path: f.to_csv(path, sep="\t"),
    "dta": lambda f, path: f.to_stata(path),
    "xlsx": lambda f, path: f.to_excel(path, startrow=2, index=False),
    "parquet": lambda f, path: f.to_parquet(path),
    "feather": lambda f, path: f.to_feather(path),
    "rds": lambda f, path: rdata.write_rds(path, f),
    "rda": lambda f, path: rdata.write_rda(path, {"panel": f, "other": np.ones(2)}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_path_fits_like_its_frame(tmp_path, balanced, kind):
    frame = balanced[["id", "year", "y", "d"]].assign(
        y=balanced.y.round(3).mask(balanced.index == 3)
    )
    WRITERS[kind](frame, path := tmp_path / f"panel.{kind}")
    assert_same(did.fit(FORMULA, str(path)), did.fit(FORMULA, frame), 0)


def test_statas_labels_dates_and_extended_missing_values(tmp_path):
    days = pd.to_datetime(["2010-07-31", "2011-01-01"])
    frame = pd.DataFrame(
        {"d": np.int8([0, 1]), "y": np.float32([0.5, 2.7]), "day": days, "q": days, "a": days}
    )
    dates, labels = {"day": "td", "q": "tq", "a": "ty"}, {"d": {0: "control", 1: "treated"}}
    frame.to_stata(
        path := tmp_path / "x.dta", convert_dates=dates, value_labels=labels, write_index=False
    )
    dot_b = np.uint32(0x7F001000).tobytes()
    path.write_bytes(path.read_bytes().replace(np.float32(2.7).tobytes(), dot_b))
    ours = did.read(path)
    assert ours.iloc[0].tolist() == [0, 0.5, days[0], pd.Period("2010Q3"), 2010]
    assert np.isnan(ours.y[1]) and ours.attrs["value_labels"] == labels
    assert did.read(path, labels=True).d.tolist() == ["control", "treated"]


def test_a_workbook_with_several_sheets_needs_a_name(tmp_path):
    dated = TABLE.assign(day=pd.to_datetime(["2010-07-31"] * 3))
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        dated.to_excel(writer, sheet_name="panel", index=False)
        TABLE[["pop"]].to_excel(writer, sheet_name="notes")
    with pytest.raises(did.DidError, match=r"name=.*panel, notes"):
        did.read(path)
    pd.testing.assert_frame_equal(did.read(path, name="panel"), dated)


def test_a_missing_reader_says_what_to_install(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(did.DidError, match="pip install rdata"):
        did.read(file(b"", "x.rds"))


CELLS = [
    *',;\t"\n\r .-%($',
    "1",
    "0",
    "234",
    "e",
    "NA",
    "a",
    "é",
    "sep=",
    "2010-07-31",
    "inf",
    "\0",
]


@settings(
    derandomize=True,
    max_examples=500,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(["", "a,b\n", "a;b\n1;"]),
    st.lists(st.sampled_from(CELLS)),
    st.binary(max_size=3),
)
def test_any_text_is_read_or_refused_on_purpose(file, header, cells, tail):
    try:
        assert len(did.read(file((header + "".join(cells)).encode() + tail)))
    except did.DidError as error:  # the catch-all for damaged files would hide a fault here
        assert "Cannot read" not in str(error)
