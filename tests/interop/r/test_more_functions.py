"""feols, the displays, and the functions of bacondecomp, DRDID, etwfe, synthdid and HonestDiD."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, data, note, r_cases

import did
from did import r


def with_event_times(name="unbalanced"):
    frame = data(name)
    adopts = frame["g"] > 0
    return frame.assign(
        rel=np.where(adopts, frame["year"] - frame["g"], -1000),
        G=np.where(adopts, frame["g"], 10000),
        ever=adopts * 1,
        post=(frame["year"] >= 2005) * 1,
    )


@r_cases("fixest_formulas")
def test_feols_gives_fixests_names_estimates_and_errors(case):
    weights = "~wt" if case["weighted"] else None
    fit = r.feols(case["formula"], with_event_times(), case["vcov"] or None, weights)
    theirs = {name: np.array(case["values"][name]) for name in ("term", "estimate", "se")}
    theirs["term"] = np.char.replace(theirs["term"], "I(I(xt^2))", "I(xt^2)")
    if isinstance(fit, did.Result):
        is_event = np.char.find(theirs["term"], "::") > 0
        theirs = {name: values[is_event] for name, values in theirs.items()}
        theirs["term"] = [int(term.partition("::")[2]) for term in theirs["term"]]
    assert set(fit.params.index) == set(theirs["term"]) and fit.nobs == case["values"]["nobs"]
    assert_allclose(fit.params[theirs["term"]], theirs["estimate"], rtol=1e-5, atol=1e-7)
    assert_allclose(fit.bse[theirs["term"]], theirs["se"], rtol=1e-5)


def test_feols_takes_subsets_splits_outcomes_and_names_from_variables():
    frame, controls = data("balanced"), ["xt"]  # noqa: F841
    plain = r.feols("y ~ d + xt | id + year", frame.query("year > 2001"), cluster="state")
    same = r.feols("y ~ d + .[controls] | id + year", frame, "~state", subset="~year > 2001")
    assert_allclose(same.bse, plain.bse)
    several = r.feols("c(y, xt) ~ d | id + year", frame, split="~x2")
    assert list(several) == ["x2 = 0, y", "x2 = 0, xt", "x2 = 1, y", "x2 = 1, xt"]
    alone = r.feols("xt ~ d | id + year", frame.query("x2 == 1"))
    assert_allclose(several["x2 = 1, xt"].bse, alone.bse)
    assert note(alone, "default errors") and pickle.loads(pickle.dumps(alone)).nobs == alone.nobs


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ 1 | id | d ~ xt", {}, "did.iv"),
        ("y ~ d - 1", {}, "operators"),
        ("y ~ i(year, ref = 1999) | id", {}, "never equals"),
        ("y ~ i(year, bin = 2) | id", {}, "but not bin"),
        ("y ~ d | id", {"vcov": "NW"}, "not supported"),
        ("y ~ d | id", {"vcov": "iid", "cluster": "id"}, "one of"),
        ("y ~ d | id", {"ssc": "ssc(adj = FALSE)"}, "only ssc"),
    ],
)
def test_feols_refuses_by_name(formula, options, cause):
    with pytest.raises(did.DidError, match=cause):
        r.feols(formula, data("balanced"), **options)


def test_did2s_takes_binned_ends_and_a_first_stage_without_units():
    frame = with_event_times("balanced")
    frame["rel"] = np.where(frame["ever"] == 1, frame["rel"].clip(-3, 2), np.inf)
    fit = r.did2s(
        frame, "y", "~ xt | state + year", "~ i(rel, ref = c(-1, Inf))", "d", "state", "w"
    )
    assert list(fit.params.index) == ["rel::-3", "rel::-2", "rel::0", "rel::1", "rel::2"]
    assert_allclose(
        fit.params,
        [0.001599767801, -0.148809231464, 0.917811244702, 1.604348603109, 2.211802363117],
        rtol=1e-6,
    )  # from did2s 1.2.1
    assert_allclose(
        fit.bse, [0.0729776834, 0.1361336076, 0.1831960020, 0.2525123446, 0.2790821895], rtol=1e-6
    )


def test_tables_and_plots_hold_the_fits_numbers():
    frame = with_event_times()
    study = r.feols("y ~ i(rel, ref = c(-1, -1000)) + xt | id + year", frame, "~id")
    table = r.etable(
        study, study, headers=["a", "b"], drop="xt", dict={"rel::0": "At once"}, file="t"
    )
    assert "At once" in str(table) and "xt" not in set(table.tidy()["term"])
    assert "no file was written" in " ".join(str(table).split())
    drawn = [tuple(point) for line in r.iplot(study).lines for point in line.get_xydata()]
    assert (0, study.params["rel::0"]) in drawn
    cells = r.att_gt("y", "year", "id", "g", data=data("balanced"), bstrap=False)
    (panel,) = np.ravel(r.ggdid(cells, group=2005, title="T"))
    assert panel.figure.get_suptitle() == "T"


def test_the_others_are_our_own_fits():
    frame = data("balanced")
    assert r.bacon("y ~ d", frame, "id", "year").tidy().equals(did.bacon(FORMULA, frame).tidy())
    two = frame.query("year in (2004, 2005) and g in (0, 2005)")
    ours = did.att_gt("y ~ d + x1 | id + year", two, estimator="dr_improved").att
    assert r.drdid("y", "year", "id", "g", "~ x1", two).att.std_error == pytest.approx(
        ours.std_error
    )
    extended = r.etwfe("y ~ x1", "year", "g", frame, vcov="~id")
    ours = did.etwfe("y ~ d + x1 | id + year", frame)
    assert_allclose(r.emfx(extended, "event").bse, ours.bse)
    study = did.twfe(FORMULA, frame).aggregate("event", (-3, 1))
    theirs = r.createSensitivityResults(
        study.params, study.cov_params(), 2, 2, Mvec=[0.1], l_vec=[0, 1]
    )
    assert_allclose(
        theirs.tidy()["conf_low"], study.sensitivity("smooth", [0.1], 1).tidy()["conf_low"]
    )


@r_cases("synthdid_covariates", "27-1")
def test_synthdid_estimate_takes_matrices(case):
    frame = data("factor").query("g in (0, 27)").eval("x = x / x.std()")
    setup, x = (r.panel_matrices(frame, "id", "year", name, "d") for name in "yx")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("did.engines.synthetic.evidence.REFITS", 20)
        fit = r.synthdid_estimate(setup["Y"], setup["N0"], setup["T0"], x["Y"])
    assert fit.att.estimate == pytest.approx(case["values"]["estimate"])


def test_fixef_and_a_subset_with_rs_logic():
    frame = data("balanced")
    ours = r.feols("y ~ d", frame, fixef=["id", "year"], subset="~!year < 2003 & x2 == 1 | g > 0")
    plain = r.feols("y ~ d | id + year", frame.query("(year >= 2003 and x2 == 1) or g > 0"))
    assert_allclose(ours.bse, plain.bse)


def test_a_factors_levels_are_text_in_an_expression():
    frame = data("balanced").astype({"region": "category"})
    ours = r.feols("y ~ d", frame, subset="~region == '1'")
    assert_allclose(ours.params, r.feols("y ~ d", frame.query("region == 1")).params)
    for term in ("as.numeric(region)", "I(2 * region)"):
        with pytest.raises(did.DidError, match="arithmetic needs numbers"):
            r.feols(f"y ~ {term}", frame)
