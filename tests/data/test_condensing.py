"""Condensed cross-sections give the fit of their rows, in every number and word."""

import numpy as np
import pandas as pd
import pytest
from partitioned import SURVEY_FITS, assert_equal_results, survey, survey_formula

import did
from did import api
from did.data import condensing
from did.numerics.moments import Coded, Weighed, stand_ins


@pytest.fixture
def condensed_fit(monkeypatch):
    """Return a fit that condenses whatever it can, and the list of how it did."""
    kept, estimate = [], api.estimate

    def fit(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(condensing, "FEWEST_ROWS", 0)
            patch.setattr(condensing, "LEAST_GAIN", 0)
            patch.setattr(api, "estimate", lambda p, s: kept.append(p.condensed) or estimate(p, s))
            return did.fit(*arguments, **options)

    return fit, kept


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("method", "short", "options"), SURVEY_FITS)
def test_the_fit_is_that_of_the_rows(condensed_fit, method, short, options, gaps):
    (fit, kept), frame, formula = condensed_fit, survey(gaps=gaps), survey_formula(short)
    assert_equal_results(
        fit(formula, frame, method, **options), did.fit(formula, frame, method, **options)
    )
    assert kept[-1] or (gaps and method == "did_l")


def test_rows_that_cannot_be_imputed_are_found_among_the_rows(condensed_fit):
    (fit, kept), frame = condensed_fit, survey().eval("rare = d * (x > 1)")
    formula = survey_formula("y ~ d + rare")
    assert_equal_results(fit(formula, frame, "imputation"), did.imputation(formula, frame))
    assert kept == ["moments", None]


@pytest.mark.parametrize("options", [{"vcov": "hetero"}, {"vcov": "hc2"}, {"cluster": False}])
def test_variances_that_need_the_rows_get_them(condensed_fit, options):
    fit, kept = condensed_fit
    fit(survey_formula("y ~ d"), survey(), "twfe", **options)
    assert kept == [None]


def test_merged_observations_leave_the_logits_as_they_are(monkeypatch):
    frame, formula = survey(), survey_formula("y ~ d + C(school) + kind")
    expected = did.att_gt(formula, frame, weights="w")
    monkeypatch.setattr("did.engines.att_gt.observations._FEWEST_TO_MERGE", 100)
    assert_equal_results(did.att_gt(formula, frame, weights="w"), expected)


@pytest.mark.parametrize("sizes", [[1, 2, 50], [200_000, 3]])
def test_stand_ins_have_the_moments_of_their_rows(sizes):
    rng, cell = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, w, level = rng.normal(1e3, 1, len(cell)), rng.uniform(1, 5, len(cell)), cell % 2
    columns = [x, 2 * x, Coded(level, np.array([5.0, 7.0])), rng.normal(size=len(x))]
    few = stand_ins(cell, len(sizes), columns, Weighed(w))
    rows = pd.DataFrame(np.column_stack([x, 2 * x, 5 + 2 * level, columns[3]]))
    for code, size in enumerate(sizes):
        ours, real = cell[few.example] == code, cell == code
        assert few.repeats[ours].sum() == size
        points = few.values[:, ours]
        covariance = np.cov(rows[real].T, aweights=w[real], bias=True)
        np.testing.assert_allclose(
            np.cov(points, aweights=few.weights[ours], bias=True), covariance, atol=1e-10
        )
        np.testing.assert_allclose(points @ few.weights[ours], w[real] @ rows[real], 1e-9)
        np.testing.assert_allclose(
            points @ few.squared_weights[ours], w[real] ** 2 @ rows[real], 1e-9
        )
