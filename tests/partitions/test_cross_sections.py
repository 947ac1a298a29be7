"""Cross-sections that are condensed chunk by chunk give the fit of their rows in memory."""

import numpy as np
import pandas as pd
import pytest
from partitioned import SURVEY_FITS, InProcess, assert_equal_results, survey, survey_formula

import did
from did import partitions
from did.partitions import cross_sections

pytest.importorskip("duckdb")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    def write(frame):
        monkeypatch.setattr(partitions, "ROWS", 1100)
        monkeypatch.setattr(cross_sections, "_FEWEST_TO_REPEAT", 0)
        for at, rows in enumerate(np.array_split(np.arange(len(frame)), 2)):
            frame.iloc[rows].to_parquet(tmp_path / f"{at}.parquet")
        return tmp_path

    return write


@pytest.mark.parametrize("gaps", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("method", "short", "options"), SURVEY_FITS)
def test_parquet_equals_memory(folder, method, short, options, gaps):
    frame, formula = survey(gaps=gaps), survey_formula(short)
    assert_equal_results(
        did.fit(formula, folder(frame), method, **options),
        did.fit(formula, frame, method, **options),
    )


@pytest.mark.parametrize("by", ["kind", "year", "school"])
def test_chunks_that_each_hold_one_level(by):
    frame = survey(gaps=True)
    formula = survey_formula("y ~ d + kind + C(school) + born + I(born**2)")
    assert_equal_results(InProcess(frame, 3, by).fit(formula, "twfe"), did.twfe(formula, frame))


def test_a_design_that_chooses_a_linear_method_is_condensed_again(folder):
    frame, formula = survey(), survey_formula("y ~ dose + x")
    assert_equal_results(did.fit(formula, folder(frame)), did.fit(formula, frame))


def test_covariates_with_too_many_values_are_refused_with_a_remedy(folder, monkeypatch):
    monkeypatch.setattr(cross_sections, "MAX_VALUES", 8_000)
    path, formula = folder(survey()), survey_formula("y ~ d + x")
    with pytest.raises(did.DidError, match="estimator='reg'"):
        did.att_gt(formula, path)
    assert did.att_gt(formula, path, estimator="reg").nobs == 3000


@pytest.mark.parametrize("short", ["y ~ d + x", "y ~ dose", "y ~ I(x > 0)"])
def test_describe(folder, short):
    frame, formula = survey(gaps=True), survey_formula(short)
    ours, expected = (did.describe(formula, data, weights="w") for data in (folder(frame), frame))
    assert (ours.kind, ours.switchers, ours.gaps) == (
        expected.kind,
        expected.switchers,
        expected.gaps,
    )
    pd.testing.assert_frame_equal(ours.tidy(), expected.tidy())
    methods = ours.details("methods").query("runs")
    assert len(methods)
    pd.testing.assert_frame_equal(methods, expected.details("methods").loc[methods.index])
