"""Files and frames as other programs write them: each gives the fit of the clean table."""

import csv
import zipfile
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import did

FORMULA = "y ~ d | id + year"
COHORTS = "y ~ 1 | id + year | cohort=g"


def panel(n_units=60):
    """Eight years, with cohorts in 2004 and 2006 and a third of the units never treated."""
    rng = np.random.default_rng(0)
    unit, year = np.repeat(np.arange(1, n_units + 1), 8), np.tile(np.arange(2001, 2009), n_units)
    cohort = np.array([2004, 2006, 0])[unit % 3]
    treated = ((cohort > 0) & (year >= cohort)).astype(int)
    x = rng.normal(size=len(unit))
    y = rng.normal(size=n_units)[unit - 1] + 0.3 * (year - 2001) + 0.5 * x
    y += treated * (1 + 0.2 * (year - cohort)) + rng.normal(size=len(unit))
    return pd.DataFrame({"id": unit, "year": year, "g": cohort, "d": treated, "x": x, "y": y})


@pytest.fixture
def frame():
    return panel()


def assert_same(result, expected):
    assert result.att.estimate == pytest.approx(expected.att.estimate, rel=1e-7)
    assert result.att.std_error == pytest.approx(expected.att.std_error, rel=1e-7)
    assert result.nobs == expected.nobs
    assert result.params.to_dict() == pytest.approx(expected.params.to_dict(), rel=1e-7)


# R's files


@dataclass
class RVector:
    values: object
    attributes: dict


def integer64(values):
    return RVector(np.asarray(values, dtype=np.int64).view(float), {"class": "integer64"})


def write_rds(path, frame, **special):
    """Save a data frame of doubles, some of whose columns are vectors with attributes."""
    rdata = pytest.importorskip("rdata")

    def build(vector, converter):
        item = converter.convert_to_r_object(vector.values)
        item.attributes = converter.convert_to_r_attributes(vector.attributes)
        item.info.attributes, item.info.object = True, "class" in vector.attributes
        return item

    columns = {name: column.to_numpy(float) for name, column in frame.items()} | special
    rows = np.arange(1, len(frame) + 1, dtype=np.int32)
    attributes = {"names": np.array(list(columns)), "class": "data.frame", "row.names": rows}
    table = RVector(list(columns.values()), attributes)
    rdata.write_rds(path, table, constructor_dict={RVector: build})
    return path


def test_integer64_ids_keep_their_values(tmp_path, frame):
    """bit64's manual: an integer64 is a 64-bit integer kept in the bytes of a double."""
    ids = frame.id + 10**17
    path = write_rds(tmp_path / "a.rds", frame, id=integer64(ids))
    assert [int(item) for item in did.read(path)["id"]] == ids.tolist()


def test_an_integer64_outcome_is_its_number(tmp_path, frame):
    """data.table's fread makes integer64 of any column past 2^31, such as sales in dollars."""
    frame["y"] = (frame.y * 1e9).round().astype("int64")
    path = write_rds(tmp_path / "a.rds", frame, y=integer64(frame.y))
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


def test_a_one_column_matrix_is_a_column(tmp_path, frame):
    """R's ?scale: it returns a matrix, so df$x <- scale(df$x) stores one of n rows by 1."""
    attributes = {"dim": np.int32([len(frame), 1]), "scaled:center": 0.0, "scaled:scale": 1.0}
    path = write_rds(tmp_path / "a.rds", frame, x=RVector(frame.x.to_numpy(), attributes))
    formula = "y ~ d + x | id + year"
    assert_same(did.twfe(formula, path), did.twfe(formula, frame))


def test_havens_user_missing_values_are_missing(tmp_path, frame):
    """haven's ?labelled_spss: is.na() is true of the codes listed in na_values."""
    frame["y"] = frame.y.mask(frame.index % 23 == 5)
    attributes = {
        "labels": RVector(np.array([-99.0]), {"names": np.array(["refused"])}),
        "na_values": -99.0,
        "class": np.array(["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"]),
    }
    path = write_rds(tmp_path / "a.rds", frame, y=RVector(frame.y.fillna(-99).values, attributes))
    assert_same(did.twfe(FORMULA, path), did.twfe(FORMULA, frame))


# Stata's, Excel's and text files


def test_a_stata_date_with_a_value_label_is_still_a_date(tmp_path, frame):
    """Stata's help datetime: the %td format makes a number a date, whatever labels it has."""
    pyreadstat = pytest.importorskip("pyreadstat")
    days = frame.assign(year=frame.year + 20000.0, g=(frame.g + 20000.0).where(frame.g > 0, 0))
    pyreadstat.write_dta(
        days,
        path := str(tmp_path / "a.dta"),
        variable_format={"year": "%td", "g": "%td"},
        variable_value_labels={"g": {0: "never"}},
    )
    assert_same(did.fit(FORMULA, path, cohort="g"), did.fit(FORMULA, frame, cohort="g"))


def test_a_workbooks_text_codes_stay_apart(tmp_path, frame):
    """A workbook records each cell's type (ECMA-376), so the texts 01 and 1 are two codes."""
    pytest.importorskip("openpyxl")
    codes = [text for number in range(1, 11) for text in (f"{number}", f"0{number}")]
    frame["area"] = [codes[(unit - 1) // 3] for unit in frame.id]
    frame.to_excel(path := tmp_path / "a.xlsx", index=False)
    assert_same(did.fit(FORMULA, path, cluster="area"), did.fit(FORMULA, frame, cluster="area"))


def test_a_merged_cell_holds_for_all_its_rows(tmp_path, frame):
    """A merged range stores its value once; pandas' to_excel writes a panel's index that way."""
    pytest.importorskip("openpyxl")
    frame.set_index(["id", "year"]).to_excel(path := tmp_path / "a.xlsx")
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


@pytest.mark.parametrize("row", [0, 400])
def test_a_csv_field_may_be_of_any_length(tmp_path, frame, row):
    """RFC 4180 sets no length; 131,072 characters is only the default of Python's csv module."""
    limit = csv.field_size_limit()
    frame["statute"] = "none"
    frame.loc[row, "statute"] = "Whereas, " * 25_000
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))
    assert csv.field_size_limit() == limit  # a setting of the whole process


# Formats of replication archives


def test_a_tab_file_is_tab_separated_text(tmp_path, frame):
    """Dataverse's guides: tables are served by default as tab-separated files named .tab."""
    frame.to_csv(path := tmp_path / "a.tab", sep="\t", index=False)
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


def test_a_zip_file_with_one_table_is_that_table(tmp_path, frame):
    """pandas' read_csv and readr's both open an archive that holds a single file."""
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("panel.csv", frame.to_csv(index=False))
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


def test_an_spss_file_is_read(tmp_path, frame):
    """As in .dta files (docs/data.md), labelled numbers stay numbers."""
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"d": {0: "control", 1: "treated"}}
    pyreadstat.write_sav(frame, path := str(tmp_path / "a.sav"), variable_value_labels=labels)
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


def test_a_sas_transport_file_is_read(tmp_path, frame):
    """SAS's note TS-140: numbers are IBM doubles, in which all-zero bytes are exactly 0."""
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_xport(frame, path := str(tmp_path / "a.xpt"), file_format_version=5)
    assert_same(did.fit(FORMULA, path, cohort="g"), did.fit(FORMULA, frame, cohort="g"))


def test_an_excel_97_workbook_is_read(tmp_path, frame):
    """An .xls file holds the same cells as an .xlsx file, in Excel's older binary format."""
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("panel")
    for row, cells in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    book.save(path := str(tmp_path / "a.xls"))
    assert_same(did.fit(FORMULA, path), did.fit(FORMULA, frame))


# Parquet and Arrow


def with_decimals(frame, name, scale):
    """Return an Arrow table in which one column is a DECIMAL(38, scale), as databases export."""
    pa = pytest.importorskip("pyarrow")
    values = pa.array([Decimal(f"{v:.{scale}f}") for v in frame[name]], pa.decimal128(38, scale))
    table = pa.Table.from_pandas(frame.drop(columns=name), preserve_index=False)
    return table.append_column(name, values).replace_schema_metadata()


def test_files_with_different_decimal_scales_lose_no_digits(tmp_path, frame):
    """docs/large_panels.md: types that do not join exactly are refused, never converted."""
    pytest.importorskip("duckdb")
    parquet = pytest.importorskip("pyarrow.parquet")
    frame["wage"] = frame.y.round(4).where(frame.id > 30, frame.y.round())
    parquet.write_table(with_decimals(frame[frame.id <= 30], "wage", 0), tmp_path / "a.parquet")
    parquet.write_table(with_decimals(frame[frame.id > 30], "wage", 4), tmp_path / "b.parquet")
    expected = did.fit("wage ~ d | id + year", frame)
    try:
        assert_same(did.fit("wage ~ d | id + year", tmp_path), expected)
    except did.DidError as error:
        assert "wage" in str(error)


def test_a_decimal_zero_means_never_treated(frame):
    """docs/data.md: a cohort of 0 is never treated, and the decimal 0.00 is 0."""
    assert_same(did.fit(COHORTS, with_decimals(frame, "g", 2)), did.fit(COHORTS, frame))


@pytest.mark.parametrize("term", ["x:urban", "np.where(urban, x, 0)"])
def test_a_boolean_folder_key_is_boolean(tmp_path, frame, term):
    """Arrow's Hive partitioning writes a Boolean column as the folders urban=true and =false."""
    pytest.importorskip("duckdb")
    frame["urban"] = frame.id % 2 == 0
    frame.to_parquet(tmp_path, partition_cols=["urban"])
    formula = f"y ~ d + {term} | id + year"
    assert_same(did.twfe(formula, tmp_path), did.twfe(formula, frame))


@pytest.mark.parametrize("term", ["rate", "I(rate == 1.5)"])
def test_a_fractional_folder_key_is_a_number(tmp_path, frame, term):
    """Arrow's Hive partitioning writes a column of doubles as folders such as rate=1.5."""
    pytest.importorskip("duckdb")
    frame["rate"] = np.random.default_rng(1).choice([0.5, 1.5, 2.25], len(frame))
    frame.to_parquet(tmp_path, partition_cols=["rate"])
    formula = f"y ~ d + {term} | id + year"
    assert_same(did.twfe(formula, tmp_path), did.twfe(formula, frame))


@pytest.mark.parametrize("library", ["pyarrow", "pandas"])
def test_an_ordered_dictionary_is_an_ordered_categorical(frame, library):
    """Arrow's columnar format: a dictionary flagged as ordered ranks its values."""
    pa = pytest.importorskip("pyarrow")
    waves = ["pilot", "base", "one", "two", "three", "four", "five", "exit"]
    frame["year"] = pd.Categorical.from_codes(frame.year - 2001, waves, ordered=True)
    table = pa.Table.from_pandas(frame).replace_schema_metadata()
    data = table if library == "pyarrow" else table.to_pandas(types_mapper=pd.ArrowDtype)
    assert_same(did.fit(FORMULA, data), did.fit(FORMULA, frame))


@pytest.mark.parametrize("kind", ["dictionary", "string_view"])
def test_text_in_any_arrow_type_is_a_covariate(frame, kind):
    """docs/data.md admits pandas' Arrow types, and these two are Arrow's other forms of text."""
    pa = pytest.importorskip("pyarrow")
    frame["sector"] = np.random.default_rng(1).choice(["farm", "mine", "shop"], len(frame))
    text = pa.array(frame.sector.tolist())
    text = text.dictionary_encode() if kind == "dictionary" else text.cast(pa.string_view())
    formula = "y ~ d + sector | id + year"
    backed = frame.assign(sector=pd.arrays.ArrowExtensionArray(text))
    assert_same(did.twfe(formula, backed), did.twfe(formula, frame))


def test_stata_lines_take_arrow_decimals(frame):
    """docs/data.md admits pandas' Arrow types, and a decimal is a number."""
    backed = with_decimals(frame, "x", 3).to_pandas(types_mapper=pd.ArrowDtype)
    line = "reghdfe y d x, absorb(id year)"
    assert_same(did.stata(line, backed), did.stata(line, frame.round({"x": 3})))


def test_stata_lines_take_arrow_dates(frame):
    """docs/stata_and_r.md: a date is its number of days since 1960, as Arrow's date32 is too."""
    pytest.importorskip("pyarrow")
    days = pd.Timestamp("1960-01-01") + pd.to_timedelta(frame.year + 20000, "D")
    backed = frame.assign(day=days.dt.date.astype("date32[pyarrow]"))
    expected = did.stata("regress y d if year > 2002", frame)
    assert_same(did.stata("regress y d if day > 22002", backed), expected)
