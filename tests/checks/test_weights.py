"""The decompositions of TWFE against known effects, dense least squares and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, data, note

import did
from did.interop.r.functions.twowayfeweights import twowayfeweights


def noiseless(frame, seed=0):
    """Add parallel untreated outcomes ``y0``, and an effect for each cell."""
    rng = np.random.default_rng(seed)
    frame = frame.dropna(subset=["y", "d"])
    return frame.assign(y0=np.sin(frame.id) + np.cos(frame.year), te=rng.normal(size=len(frame)))


def weighted_effects(res, frame, term, effect="te"):
    cells = res.tidy().query("term == @term")
    cells = cells.merge(frame, left_on=["unit", "time"], right_on=["id", "year"])
    return cells["weight"] @ cells[effect]


@pytest.mark.parametrize("regression", ["fe", "fd"])
@pytest.mark.parametrize("on", ["treated", "switches"])
def test_the_weights_add_the_effects_up_to_the_coefficient(regression, on):
    frame = noiseless(data("multivalued").sample(frac=0.85, random_state=0).sort_index())
    frame["te2"] = frame.te**2
    doses = frame[["d", "d2"]]
    if on == "switches":
        doses = doses.groupby(frame.id).diff().fillna(0)
    effect = doses.d * frame.te + doses.d2 * frame.te2
    effect = effect.groupby(frame.id).cumsum() if on == "switches" else effect
    frame["y"] = frame.y0 + effect + 2 * frame.xt + frame.region * np.sin(frame.year)
    res = did.twfe_weights(
        "y ~ d + xt | id + year + region^year",
        frame, regression=regression, on=on, other_treatments="d2", weights="wt",
    )  # fmt: skip
    total = weighted_effects(res, frame, "d") + weighted_effects(res, frame, "d2", "te2")
    assert total == pytest.approx(res.estimate, abs=1e-9)
    np.testing.assert_allclose(res.tidy("term")["weight"], [1, 0], atol=1e-9)
    assert np.isnan(res.sigma_zero)


def test_rs_weights_on_switches_have_the_right_signs_but_do_not_add_up():
    frame = noiseless(data("multivalued"))
    effect = frame.groupby("id").d.diff().fillna(0) * frame.year
    frame["y"] = frame.y0 + effect.groupby(frame.id).cumsum()
    exact = did.twfe_weights(FORMULA, frame, on="switches")
    like_r = twowayfeweights(frame, "y", "id", "year", "d", "feS")
    assert weighted_effects(exact, frame, "d", "year") == pytest.approx(exact.estimate, abs=1e-7)
    assert abs(weighted_effects(like_r, frame, "d", "year") - like_r.estimate) > 0.1
    assert np.array_equal(np.sign(exact.tidy().weight), np.sign(like_r.tidy().weight))
    assert note(like_r, "as in R")


@pytest.mark.parametrize("effects", ["", "+ region^year", "+ id[year]"])
def test_the_coefficient_is_twfes(effects):
    frame, formula = data("unbalanced"), f"y ~ d + xt | id + year {effects} | weights=wt"
    expected = did.twfe(formula, frame).att.estimate
    assert did.twfe_weights(formula, frame).estimate == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "event", "options"),
    [
        ("unbalanced", 0, {}),
        ("no_never", 1, {}),
        ("early_late", -2, {}),
        ("early_late", 2, {"cohort": "g", "bin": (-3, 2), "reference": -2, "weights": "wt"}),
    ],
)
def test_event_study_weights(name, event, options):
    frame = noiseless(data(name))
    frame["y"] = frame.y0 + frame.te * frame.d
    res = did.twfe_weights(FORMULA, frame, event=event, **options)
    assert res.estimate == pytest.approx(did.twfe(FORMULA, frame, **options).params[event])
    frame["te"] *= frame.d
    terms = res.tidy("term").set_index("term")["weight"]
    total = sum(weighted_effects(res, frame, term) for term in terms.index)
    assert total == pytest.approx(res.estimate, abs=1e-9)
    assert terms[f"event {event}"] == pytest.approx(1)
    assert terms.sum() == pytest.approx(0, abs=1e-9)


def test_a_lag_is_the_treatment_of_the_period_before_even_if_that_row_is_unusable():
    frame = data("onoff")
    frame["before"] = frame.groupby("id").d.shift()
    frame.loc[::7, "y"] = frame.loc[::11, "xt"] = np.nan
    res = did.twfe_weights("y ~ d + xt | id + year", frame, lags=1, lag=1)
    by_hand = did.twfe_weights("y ~ before + xt | id + year", frame, other_treatments=["d"])
    assert res.estimate == pytest.approx(by_hand.estimate)
    assert (res.n_negative, res.sum_negative) == pytest.approx(
        (by_hand.n_negative, by_hand.sum_negative)
    )
    assert note(res, "lags").rows


def test_differences_that_are_given_equal_those_that_are_taken():
    frame = data("onoff")
    frame["dx"] = frame.groupby("id").xt.diff()
    taken = did.twfe_weights("y ~ d + xt | id + year", frame, regression="fd", weights="wt")
    given = twowayfeweights(
        frame, "dy", "id", "year", "dd", "fdTR", "d", controls="dx", weights="wt"
    )
    np.testing.assert_allclose(given.tidy().weight, taken.tidy().weight, atol=1e-12)
    assert given.estimate == pytest.approx(taken.estimate) and not given.notes
    with pytest.warns(did.DidWarning, match="not everywhere the change in d"):
        twowayfeweights(frame.dropna(), "dy", "id", "year", "dd", "fdTR", "d")


def test_gardners_equation_3(balanced):
    d = balanced.d
    omega = 1 - d.groupby(balanced.g).transform("mean") - d.groupby(balanced.year).transform("mean")
    omega = (omega + d.mean())[d == 1].groupby([balanced.g, balanced.year]).sum()
    ours = did.twfe_weights(FORMULA, balanced).tidy("cohort").set_index(["cohort", "time"])
    assert list(ours.index) == list(omega.index)
    np.testing.assert_allclose(ours.weight, omega / omega.sum())


def test_the_two_patients_of_the_textbook():
    frame = pd.DataFrame({"id": [*"eeelll"], "year": [1, 2, 3] * 2, "d": [0, 1, 1, 0, 0, 1]})
    frame["y"] = [0, -1, -5, 0, 0, -1]
    assert list(did.twfe_weights(FORMULA, frame).tidy().weight) == pytest.approx([1, -0.5, 0.5])
    pairs = did.bacon(FORMULA, frame).tidy()
    np.testing.assert_allclose(pairs[["estimate", "weight"]], [[-1, 0.5], [3, 0.5]])


def test_a_classical_design_has_the_weights_of_the_att():
    frame = did.datasets.organ_donations().assign(x=range(162))
    res = did.twfe_weights("rate ~ active_choice | state + quarter", frame, predictors="x")
    assert list(res.tidy().weight) == pytest.approx([1 / 3] * 3)
    assert res.sigma_zero == np.inf and res.details("predictors").p_value.isna().all()


def test_several_rows_per_cell():
    frame, formula = data("cross_section"), "y ~ d | g + year | panel=False, weights=w"
    res = did.twfe_weights(formula, frame)
    assert res.estimate == pytest.approx(did.twfe(formula, frame).att.estimate)
    cells = frame.assign(y=frame.y * frame.w).groupby(["g", "year", "d"], as_index=False).sum()
    expected = did.twfe_weights("I(y / w) ~ d | g + year", cells, weights="w")
    pd.testing.assert_frame_equal(res.tidy(), expected.tidy())
    assert twowayfeweights(frame, "y", "g", "year", "d", weights="w").sigma_zero == res.sigma_zero
    assert (
        "x1"
        in note(did.twfe_weights(formula.replace("d |", "d + x1 |"), frame), "cell means").message
    )


@pytest.mark.parametrize("name", ["early_late", "no_never", "uneven"])
@pytest.mark.parametrize("right", ["d", "d + xt", "d + x1:year", "d + x1"])
def test_bacons_pieces_sum_to_the_coefficient(name, right):
    frame, formula = data(name), f"y ~ {right} | id + year | weights=w, cohort=g"
    res, expected = did.bacon(formula, frame), did.twfe(formula, frame).att.estimate
    pairs = res.tidy()
    between = (pairs.estimate * pairs.weight).sum() * (1 - res.within_weight)
    total = between + np.nan_to_num(res.within_estimate) * res.within_weight
    assert [res.estimate, total, res.details("types").contribution.sum()] == pytest.approx(
        [expected] * 3
    )


@pytest.mark.parametrize("call", [did.twfe_weights, did.bacon])
def test_order_labels_scale_and_level_change_nothing(call, balanced):
    formula = "y ~ d + xt | id + year"
    changed = balanced.sample(frac=1, random_state=0)
    changed = changed.assign(y=3 * changed.y + 1e8, id="u" + changed.id.astype(str))
    changed["year"] = pd.to_datetime(changed.year.astype(str), format="%Y")
    before = changed.copy()
    res, other = call(formula, balanced), pickle.loads(pickle.dumps(call(formula, changed)))
    assert other.estimate == pytest.approx(3 * res.estimate, rel=1e-7)
    np.testing.assert_allclose(np.sort(other.tidy().weight), np.sort(res.tidy().weight))
    pd.testing.assert_frame_equal(changed, before)
    assert f"{other.estimate:.4g}" in repr(other) and other.plot().get_legend()


@pytest.mark.parametrize(
    ("call", "name", "formula", "message"),
    [
        (did.bacon, "unbalanced", FORMULA, "balanced panel"),
        (did.bacon, "onoff", FORMULA, "stays on"),
        (did.bacon, "balanced", f"{FORMULA} + region^year", "unit and time effects only"),
        (did.bacon, "balanced", f"{FORMULA} | weights=wt", "weigh the same"),
        (did.bacon, "balanced", f"{FORMULA} | cluster=state", "no option"),
        (did.bacon, "balanced", "y ~ I(year > 2004) | id + year", "collinear"),
        (did.twfe_weights, "balanced", "y ~ x1 | id + year", "collinear"),
        (did.twfe_weights, "balanced", "y ~ d + I(2 * d) | id + year", "collinear"),
        (did.twfe_weights, "onoff", f"{FORMULA} | event=0", "stays on"),
        (did.twfe_weights, "balanced", f"{FORMULA} | event=-1", "no coefficient"),
        (did.twfe_weights, "no_never", f"{FORMULA} | event=0, reference=-1", "collinear"),
        (did.twfe_weights, "balanced", f"{FORMULA} | bin=(-2, 2)", "event=0"),
        (did.twfe_weights, "balanced", f"{FORMULA} | event=0, lags=1", "neither"),
        (did.twfe_weights, "balanced", f"{FORMULA} | lag=1", "needs lags=1"),
        (did.twfe_weights, "balanced", f"{FORMULA} | lags=20", "fewer lags"),
        (did.twfe_weights, "balanced", f"{FORMULA} | treatment_level=d", "differenced=True"),
        (did.twfe_weights, "balanced", f"{FORMULA} | other_treatments=d", "further columns"),
        (did.twfe_weights, "balanced", f"{FORMULA} + id[year] | regression=fd", "no trends"),
    ],
)
def test_refusals(call, name, formula, message):
    with pytest.raises(did.DidError, match=message):
        call(formula, data(name))


def test_rs_arguments(balanced, tmp_path):
    names = {"Y": "y", "G": "id", "T": "year", "D": "d"}
    res = twowayfeweights(balanced, **names, path=tmp_path / "weights.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "weights.csv").weight, res.tidy().weight)
    wrong = [{"type": "fe"}, {"type": "fdTR"}, {"D0": "d"}, {"weights": [1]}, {"controls": "z"}]
    for arguments in wrong:
        with pytest.raises(did.DidError):
            twowayfeweights(balanced, **names, **arguments)
