"""What must not matter, for every method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import assert_same, data, numbers

import did

STUDIES = [
    ("att_gt", "d", "balanced", {}),
    ("att_gt", "d + x1 + xt", "balanced", {"control": "not_yet", "weights": "wt"}),
    ("att_gt", "d + x1", "unbalanced", {"unbalanced": "pooled", "cluster": "state"}),
    ("att_gt", "d", "unbalanced", {"unbalanced": "pairs"}),
    ("att_gt", "d", "unbalanced", {"panel": False}),
    ("imputation", "d + xt", "unbalanced", {"weights": "wt"}),
    ("two_stage", "d + xt", "onoff", {"cluster": "state"}),
    ("twfe", "d + xt", "unbalanced", {"vcov": "hetero", "weights": "wt"}),
    ("twfe", "d", "multivalued", {"cluster": "state"}),
    ("sun_abraham", "d + xt", "unbalanced", {}),
    ("stacked", "d", "unbalanced", {"reweight": True, "weights": "wt"}),
    ("did_l", "d + xt", "multivalued_holes", {"weights": "wt", "cluster": "state"}),
    ("did_l", "d", "multivalued", {"normalized": True}),
    ("lag_effects", "d", "onoff", {"lags": 3}),
    ("did_m", "d", "multivalued_holes", {"weights": "wt"}),
    ("did_m", "d + xt", "continuous", {"continuous": 2}),
    ("etwfe", "d + xt", "unbalanced", {"weights": "wt", "control": "never"}),
    ("lp_did", "d + xt", "unbalanced", {"weights": "wt", "lagged_changes": 1}),
    ("chained", "d + x1", "unbalanced", {"control": "not_yet"}),
]


@pytest.fixture(params=STUDIES, ids=lambda study: "-".join(map(str, study)))
def study(request):
    method, terms, name, options = request.param
    return lambda frame: did.fit(f"y ~ {terms} | id + year", frame, method, **options), data(name)


def test_row_order_and_labels(study):
    fit, frame = study
    other = frame.sample(frac=1, random_state=0).assign(
        id=lambda f: "unit " + (f.id * 7919 % 1009).astype(str),
        state=lambda f: "s" + f.state.astype(str),
        year=lambda f: f.year - 3000,
    )
    assert_same(fit(other), fit(frame), 1e-7)
    assert fit(other).tidy().band_low.sum() == pytest.approx(fit(frame).tidy().band_low.sum())


@pytest.mark.parametrize("scale", [1e-9, -1e9])
def test_scale_of_outcome_covariates_and_weights(study, scale):
    fit, frame = study
    scaled = frame.assign(y=frame.y * scale, xt=frame.xt / scale, wt=frame.wt * abs(scale))
    np.testing.assert_allclose(
        numbers(fit(scaled)) / [scale, abs(scale)], numbers(fit(frame)), 1e-7
    )


def test_a_huge_level(study):
    fit, frame = study
    frame["y"] = (frame.y * 1024).round() / 1024  # exact in binary, also after the shift
    assert_same(fit(frame.assign(y=frame.y + 1e8)), fit(frame), 1e-8)


def test_the_frame_is_untouched_and_every_row_is_counted(study):
    fit, frame = study
    frame.loc[[3, 50], "y"] = np.nan, np.inf
    frame["id"] = frame.id.mask(frame.index == 90)
    before = frame.copy()
    result = fit(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert result.nobs + sum(note.rows for note in result.notes) == len(frame)


def test_a_result_stands_alone(study):
    fit, frame = study
    result, expected = fit(frame), str(fit(frame))
    frame.loc[:, ["y", "x1", "xt", "wt"]] = 1.0
    assert str(pickle.loads(pickle.dumps(result))) == str(result) == expected


def test_the_covariance_is_labelled_and_positive_semi_definite(study):
    fit, frame = study
    result = fit(frame)
    covariance = result.cov_params()
    assert covariance.index.equals(result.params.index)
    np.testing.assert_allclose(np.diag(covariance), result.bse**2)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12
