"""Files, folders and Stata data that could be misread without a word."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, data

import did

PYTHONS_OWN = ("poly(xt, 2, raw=True)", "I(xt * np.e)", "I((xt > 0) + (w > 2))")


@pytest.fixture
def frame():
    return data("balanced").query("id <= 1270")[["id", "year", "d", "y", "g", "x1", "xt", "w"]]


def test_a_column_of_lists_does_not_rescale_the_outcome(tmp_path):
    file = tmp_path / "panel.csv"
    file.write_text('y,waves\n1.234,"1,2"\n5.678,3\n')
    with pytest.raises(did.DidError, match="decimal mark or a thousands"):
        did.read(file)
    with pytest.warns(did.DidWarning, match="so it is text"):
        assert did.read(file, decimal=".").to_numpy().tolist() == [[1.234, "1,2"], [5.678, "3"]]


def test_a_workbooks_numbers_stay_as_they_are(tmp_path):
    pd.DataFrame({"y": [1.234, 5.678], "n": ["2,5", "3"]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert did.read(tmp_path / "a.xlsx").y.tolist() == [1.234, 5.678]


def test_school_years_are_years(frame):
    spans = frame.year.map(lambda year: f"{year}-{(year + 1) % 100:02}")
    ours = did.fit(FORMULA, frame.assign(year=spans))
    assert list(ours.params.index) == list(did.fit(FORMULA, frame).params.index)


def test_ordered_periods_that_contradict_their_values_are_refused(frame):
    months = pd.Categorical.from_codes(frame.year - 2001, [9, 10, 11, 12, 1, 2, 3, 4], ordered=True)
    with pytest.raises(did.DidError, match="declared in an order"):
        did.fit(FORMULA, frame.assign(year=months))


def test_truth_values_with_gaps_are_a_covariate(frame):
    flags = (frame.xt > 0).astype(object).mask(frame.index % 17 == 0, None)
    fits = [did.twfe("y ~ d + k | id + year", frame.assign(k=k)) for k in (flags, flags * 1.0)]
    assert_same(*fits)


def folder(root, files):
    pytest.importorskip("duckdb")
    for name, rows in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(root / name, index=False)
    return root


def test_a_pattern_passes_over_unfinished_files_and_refuses_a_delta_table(tmp_path, frame):
    spare = frame.assign(id=frame.id + 1000, y=9 * frame.d)
    folder(tmp_path, {"a.parquet": frame, "_temporary/0/b.parquet": spare})
    assert_same(did.fit(FORMULA, f"{tmp_path}/**/*.parquet"), did.fit(FORMULA, frame))
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(did.DidError, match="Delta"):
        did.fit(FORMULA, f"{tmp_path}/*.parquet")


def test_a_folder_above_the_data_cannot_overwrite_a_column(tmp_path, frame):
    files = {
        f"w=1/year={t}/a.parquet": own.drop(columns="year") for t, own in frame.groupby("year")
    }
    root = folder(tmp_path, files) / "w=1"
    assert_same(did.fit(FORMULA, root), did.fit(FORMULA, frame))
    with pytest.raises(did.DidError, match="named like a column"):
        did.fit(FORMULA, root, weights="w")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.astype({"id": str}), "stored as"),
        (lambda f: f.astype({"id": "float32"}), "stored as"),
        (lambda f: f.rename(columns={"y": "Y"}), "only in case"),
    ],
)
def test_files_that_disagree_are_refused(tmp_path, frame, change, cause):
    folder(tmp_path, {"a.parquet": frame[:300], "b.parquet": change(frame[300:])})
    with pytest.raises(did.DidError, match=cause):
        did.fit(FORMULA, tmp_path)


def test_files_with_different_ordered_periods_are_refused(tmp_path, frame):
    files = {
        f"{t}.parquet": own.assign(year=pd.Categorical([f"wave {t}"] * len(own), ordered=True))
        for t, own in frame.groupby("year")
    }
    with pytest.raises(did.DidError, match="different ordered categories"):
        did.fit(FORMULA, folder(tmp_path, files))


@pytest.mark.parametrize("style", ["%tm", "%tq", "%td"])
def test_statas_dates_are_its_numbers(tmp_path, frame, style):
    writer = pd.io.stata.StataWriter(tmp_path / "a.dta", frame, write_index=False)
    writer.fmtlist[1] = writer.fmtlist[4] = style
    writer.write_file()
    line = "csdid y if year < 2008, ivar(id) time(year) gvar(g)"
    assert_same(did.stata(line, tmp_path / "a.dta"), did.stata(line, frame))


def test_an_integer_variable_is_truncated(frame):
    lines = [f"gen {rule}\nreg y d, cluster(k)" for rule in ("int k = id/4", "k = int(id/4)")]
    assert did.stata(lines[0], frame).bse.equals(did.stata(lines[1], frame).bse)
    with pytest.raises(did.DidError, match="brackets"):
        did.stata("reg y d if d == year > 2004", frame)


def test_jwdid_without_units_has_the_regressions_plain_errors(frame):
    ours = did.stata("jwdid y, tvar(year) gvar(g)", frame)
    cell = (frame.g * 10_000 + frame.year).where(frame.d == 1)
    sizes = cell.value_counts().sort_index().to_numpy()
    x = np.column_stack([pd.get_dummies(own) for own in (cell, frame.g, frame.year)]) * 1.0
    residuals = frame.y - x @ np.linalg.lstsq(x, frame.y, rcond=None)[0]
    variance = residuals @ residuals / (len(x) - np.linalg.matrix_rank(x))
    block = np.linalg.pinv(x.T @ x, 1e-10)[: len(sizes), : len(sizes)]
    assert ours.att.std_error == pytest.approx(
        np.sqrt(variance * sizes @ block @ sizes) / sum(sizes)
    )


def test_jwdid_refuses_what_it_would_do_differently(frame):
    options = "ivar(id) tvar(year) gvar(g)"
    with pytest.raises(did.DidError, match="cohorts after the last"):
        did.stata(f"jwdid y if year < 2005, {options} never", frame)


def test_written_code_is_valid_or_refused(frame):
    frame = frame.assign(s=(frame.id % 3).map("abc".__getitem__))
    assert "c.xt#c.w" in did.twfe("y ~ d + xt:w | id + year", frame).to_stata()
    assert (
        "fe(id year) unitcontrols(year)"
        in did.imputation(f"{FORMULA} + id[year]", frame).to_stata()
    )
    with pytest.raises(did.DidError, match="encoded"):
        did.att_gt("y ~ d + s | id + year", frame).to_stata()
    with pytest.raises(did.DidError, match="recoded as numbers"):
        did.att_gt(FORMULA, frame.astype({"id": str})).to_r()
    for term in (
        "np.maximum(xt, 0)",
        "I(year % 2 * xt)",
        "xt.fillna(0)",
        "(xt + w)**2",
        *PYTHONS_OWN,
    ):
        with pytest.raises(did.DidError, match="not mean the same in R"):
            did.twfe(f"y ~ d + {term} | id + year", frame).to_r()


def test_a_file_without_the_cohort_column_is_not_never_treated(tmp_path, frame):
    files = {"a.parquet": frame[:320], "b.parquet": frame[320:].rename(columns={"g": "first"})}
    with pytest.raises(did.DidError, match=r"b\.parquet' has no column 'g'"):
        did.fit("y ~ 1 | id + year | cohort=g", folder(tmp_path, files))


def test_numbers_declared_as_categories_stay_categories(tmp_path, frame):
    frame, formula = frame.assign(k=pd.Categorical(frame.id % 3)), "y ~ d + k | id + year"
    folder(tmp_path, {"a.parquet": frame})
    for source in (tmp_path, tmp_path / "a.parquet"):
        assert_same(did.fit(formula, source), did.fit(formula, frame))


def test_sunab_gets_a_code_for_never_that_is_no_period(frame):
    assert "== 0, max(df$year" in did.sun_abraham(FORMULA, frame, cohort="g").to_r()
    early = frame.assign(g=frame.g.mask(frame.g == 2003, 1998))
    with pytest.raises(did.DidError, match="among periods"):
        did.sun_abraham("y ~ 1 | id + year", early, cohort="g").to_r()
