"""The commands' own rules, each written out. printed.py compares them with Stata's output."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, data, note

import did

CSDID = "csdid y, ivar(id) time(year) gvar(g)"
EVENTS = "gen since = year - g if g > 0\n"


def run(text, name="balanced"):
    return did.stata(text, data(name))


def test_csdid_omits_the_cells_whose_base_period_is_absent():
    frame = data("balanced").query("year != 2004")
    result = did.stata(CSDID, frame)
    cells = result.aggregate("cell").params
    ours = did.att_gt(FORMULA, frame, cohort="g").aggregate("cell").params
    assert (2005, 2005) in ours.index and (2005, 2005) not in cells.index
    assert_allclose(cells, ours[cells.index])
    assert "omitted" in note(result, "quirk").message


def test_long_turns_the_leads_and_long2_reaches_one_further_in_a_window():
    usual, turned = (run(f"{CSDID} {gaps}\nestat event").params for gaps in ("long2", "long"))
    assert_allclose(turned.loc[:-1], -usual.loc[:-2])
    assert_allclose(turned.loc[0:], usual.loc[0:])
    windowed = run(f"{CSDID} long2\nestat event, window(-2 1)")
    assert list(windowed.params.index) == [-3, -2, 0, 1] and note(windowed, "quirk")


def test_csdid_trims_only_when_told():
    line = "csdid y x1 x2, ivar(id) time(year) gvar(g) method(stdipw)"
    formula, frame = "y ~ d + x1 + x2 | id + year", data("balanced")
    for option, trim in (("", 1), ("pscoretrim(0.6)", 0.6)):
        ours = did.att_gt(formula, frame, estimator="ipw", trim=trim)
        assert_allclose(did.stata(f"{line} {option}", frame).params, ours.params)


def test_unnormalized_weights_are_abadies_formula():
    import statsmodels.api as sm

    frame = data("balanced").query("year in (2004, 2005) and g in (0, 2005)")
    wide = frame.pivot(index=["id", "g", "x1"], columns="year", values="y").reset_index()
    treated, change = wide["g"] > 0, wide[2005] - wide[2004]
    score = sm.Logit(treated, sm.add_constant(wide["x1"])).fit(disp=0).predict()
    expected = np.mean(change * (treated - score) / (1 - score)) / treated.mean()
    rows = did.stata("drdid y x1, ivar(id) time(year) tr(g) all", frame)
    assert rows.params["ipw"] == pytest.approx(expected)


def test_jwdids_unit_effects_are_the_regression_written_out():
    frame = data("unbalanced").query("g == 0 or g > year.min()")
    cells = did.stata("jwdid y, ivar(id) tvar(year) gvar(g)", frame).aggregate("cell")
    text = "bys id: drop if g > 0 & year[1] >= g\negen c = group(g year) if d\nrecode c (. = 0)\n"
    plain = did.stata(f"sort id year\n{text}reghdfe y i.c, a(id year) cl(id) keepsin", frame)
    assert_allclose(cells.params, plain.params[:-1])
    assert_allclose(cells.bse, plain.bse[:-1])


def test_the_official_commands_are_their_plain_counterparts():
    for command, plain in (
        ("didregress", "areg y d xt i.year, a(id)"),
        ("xtdidregress", "xtreg y d xt i.year, fe"),
    ):
        ours = run(f"xtset id year\n{command} (y xt) (d), group(id) time(year)").att
        assert ours.std_error == pytest.approx(run(f"xtset id\n{plain} cl(id)").bse["d"])
    study = run("xtset id year\nxthdidregress aipw (y x1) (d x1), group(id)\nestat agg, dynamic")
    assert_allclose(study.bse, did.att_gt("y ~ d + x1 | id + year", data("balanced")).bse)
    rows = run("hdidregress ra (y) (d), group(id) time(year)")
    assert rows.att.estimate == pytest.approx(did.att_gt(FORMULA, data("balanced")).att.estimate)


def test_eventdd_pools_the_ends():
    method = "method(hdfe, absorb(id year) cluster(id))"
    fit = run(f"{EVENTS}eventdd y, timevar(since) {method} accum leads(3) lags(2)")
    ours = did.twfe(FORMULA, data("balanced"), bin=(-3, 2)).params.drop(-1, errors="ignore")
    assert list(fit.params.index) == ["lead3", "lead2", "lag0", "lag1", "lag2", "_cons"]
    assert_allclose(fit.params[:-1], ours)


def test_did_multiplegt_is_its_successors():
    frame = data("onoff")
    static = did.stata("did_multiplegt y id year d, breps(5) placebo(1)", frame)
    assert_allclose(static.params, did.did_m(FORMULA, frame).params)
    dynamic = did.stata("did_multiplegt y id year d, robust_dynamic dynamic(2)", frame)
    wrapped = did.stata("did_multiplegt (dyn) y id year d, effects(3)", frame)
    assert_allclose(dynamic.params, wrapped.params)
    assert note(dynamic, "other errors")


def test_sdids_relatives():
    frame = data("factor").query("g in (0, 21)")
    plain = did.stata("sdid y id year d, method(did) vce(noinference)", frame)
    assert plain.att.estimate == pytest.approx(did.twfe(FORMULA, frame).att.estimate)
    study = did.stata("sdid_event y id year d, effects(2) vce(noinference)", frame)
    assert list(study.params.index) == [0, 1]
    assert (
        run("ddtiming y d, i(id) t(year)")
        .tidy()
        .equals(did.bacon(FORMULA, data("balanced")).tidy())
    )


def test_a_first_stage_without_units_gives_the_same_where_units_do_not_matter():
    """In a balanced panel, the cohorts' effects stand in for the units'."""
    stages = "second_stage(s) treatment(d) cluster(id)"
    with_units = run("did2s y, first_stage(i.id i.year) second_stage(d) treatment(d) cluster(id)")
    written = run(f"gen s = 2 * d\ndid2s y, first_stage(i.g i.year) {stages}")
    assert 2 * written.att.std_error == pytest.approx(with_units.att.std_error)
    assert pickle.loads(pickle.dumps(written)).att.estimate == written.att.estimate


def test_lincom_and_test_read_the_coefficients_by_statas_names():
    model = "reg y d xt i.year, cl(id)\n"
    fit, combined = run(model), run(model + "lincom 2*d - _b[2003.year]/2 + 2001.year + 1")
    expected = fit.combine({"d": 2, "2003.year": -0.5})
    assert_allclose(
        [combined.estimate, combined.std_error], [expected.estimate + 1, expected.std_error]
    )
    assert run(model + "test d = xt").p_value == pytest.approx(
        fit.combine({"d": 1, "xt": -1}).p_value
    )
    assert run(model + "test (d = 0) (xt)").statistic == pytest.approx(fit.test("d xt").statistic)
    study = run(f"{CSDID} agg(event)")
    mean = run(f"{CSDID}\nestat event, post\nlincom (Tp0 + Tp1) / 2")
    assert mean.std_error == pytest.approx(study.combine({0: 0.5, 1: 0.5}).std_error)


def test_honestdid_counts_the_base_level_among_the_coefficients():
    text = "keep if inlist(g, 0, 2005)\ngen k = cond(g > 0, year, 2004)\n"
    text += "reghdfe y b2004.k, a(id year) cl(id) nocons\n"
    ours = did.twfe(FORMULA, data("balanced").query("g in (0, 2005)")).aggregate("event", (-4, 1))
    expected = ours.sensitivity("smooth", [0.1]).tidy()["conf_low"]
    for places in ("pre(1/3) post(5/6)", "pre(1/3) post(4/5) omit"):
        found = run(f"{text}honestdid, {places} mvec(0.1) delta(sd)")
        assert_allclose(found.tidy()["conf_low"], expected, rtol=1e-6)
    with pytest.raises(did.DidError, match="base level"):
        run(f"{text}honestdid, numpre(3)")


@pytest.mark.parametrize(
    "text",
    [
        f"{CSDID}\nestat event\ncsdid_plot",
        f"{CSDID}\ncsdid_plot, group(2005)",
        "replace g = . if !g\ndid_imputation y id year g, allh pre(2)\nest store a\nevent_plot a",
        f"{EVENTS}eventdd y, timevar(since)\nevent_plot e(b)#e(V), stub_lag(lag#) stub_lead(lead#)",
        "eststo a: reg y d xt\neststo b: reg y d\ncoefplot a (b, offset(1)), keep(d)",
    ],
)
def test_the_plots_are_ours(text):
    last = text.rpartition("\n")[2]
    axes = run(f'{text}{" " if "," in last else ", "}title("A title", size(2))')
    first = np.ravel(axes)[0]  # cells have a panel for each cohort, under the figure's title
    assert "A title" in (first.get_title(), first.figure.get_suptitle()) and first.lines


def test_a_regression_without_a_constant_and_with_crossed_clusters():
    import statsmodels.formula.api as smf

    frame = data("balanced")
    pairs = frame.groupby(["state", "year"]).ngroup()
    theirs = smf.ols("y ~ 0 + d + xt", frame).fit(cov_type="cluster", cov_kwds={"groups": pairs})
    ours = run("reg y d xt, nocons vce(cluster state#year)")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])


def test_unnormalized_weights_are_refused_for_cross_sections():
    with pytest.raises(did.DidError, match="use stdipw"):
        run("csdid y, tvar(year) gvar(g) method(ipw)")


def test_regress_with_absorb_is_areg():
    ours, plain = run("reg y d, abs(id) cl(i.state)"), run("reg y d i.id, cl(state)")
    assert ours.bse["d"] == pytest.approx(plain.bse["d"])


def test_hc3_and_a_first_stage_of_covariates_alone():
    import statsmodels.formula.api as smf

    frame = data("balanced")
    theirs = smf.ols("y ~ d + xt", frame).fit(cov_type="HC3")
    assert run("reg y d xt, vce(hc3)").bse["d"] == pytest.approx(theirs.bse["d"])
    gaps = frame["y"] - smf.ols("y ~ xt", frame.query("d == 0")).fit().predict(frame)
    ours = run("did2s y, first_stage(xt) second_stage(d) treatment(d) cluster(id)")
    assert ours.att.estimate == pytest.approx(gaps[frame["d"] == 1].mean())


def test_options_that_cannot_be_applied_in_full_say_so():
    fit = "xtset id year\nxthdidregress ra (y) (d), group(id)\n"
    assert list(run(fit + "estat agg, dynamic(0/2)").params.index) == [0, 1, 2]
    with pytest.raises(did.DidError, match="without gaps"):
        run(fit + "estat agg, dynamic(0 2)")
    assert "symbols" in str(run("reg y d\nesttab, star(+ 0.10 * 0.05)"))
    assert "symbols" not in str(run("reg y d\nesttab, star(* 0.10 ** 0.05)"))
