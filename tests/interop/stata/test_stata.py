"""Stata's syntax, its regressions against statsmodels, round trips, refusals and layouts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, assert_same, data

import did
from did.bridges.stata.dataset import Dataset
from did.bridges.stata.factors import columns_of, terms_of
from did.bridges.stata.syntax import lines_of, numlist
from did.report.styles.stata import number

NAN = np.nan
CSDID = "csdid y, ivar(id) time(year) gvar(g)"
DID2S = "did2s y, first_stage(i.year i.id) treat(d) cluster(id) second_stage"
SMALL = pd.DataFrame({"x": [-1, 0, 2, NAN], "xy": [1, 1, 2, 2], "s": ["a", "b, if", None, "a"]})


@pytest.fixture
def few():
    return data("unbalanced").query("id % 4 == 0").dropna(subset=["y", "xt"])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x > 0", [0, 0, 1, 1]),
        ("x > 0 & x < .", [0, 0, 1, 0]),
        ("x == .", [0, 0, 0, 1]),
        ("x ~= 0 | xy == 1 & 0", [1, 0, 1, 1]),
        ("!x", [0, 1, 0, 0]),
        ("!x == 1", [0, 1, 0, 0]),
        ("x & 1", [1, 0, 1, 1]),
        ("1 / x", [-1, NAN, 0.5, NAN]),
        ("x^0", [1, 1, 1, NAN]),
        ("-2^2 + 2^3^2 - 2^-1 - 1 - 1", [57.5] * 4),
        ("0 < x < 1", [1, 1, 0, 0]),
        ("ln(x) > 5", [1, 1, 0, 1]),
        ("inrange(x, 0, .)", [0, 1, 1, 0]),
        ("inlist(x, 2, .) + mi(s)", [0, 0, 2, 1]),
        ('s == "b, if" | s == ""', [0, 1, 1, 0]),
        ("max(x, 1) * cond(x, 1, 7)", [1, 7, 2, 1]),
        ("mod(x, 3) + (_n == _N - 1)", [2, 0, 3, NAN]),
    ],
)
def test_expressions_follow_stata(expression, expected):
    np.testing.assert_array_equal(Dataset.of(SMALL).evaluate(expression), expected)


def test_a_line_is_cut_into_its_parts():
    text = """* a comment
    . qui: reg y /* gone */ x ///  more
       if inlist(s, "a, b]", "// in c") in 2/l [aw = 2*w], vce(cl id) r // gone"""
    (line,) = lines_of(text)
    assert (line.command, line.main.split(), line.rows) == ("reg", ["y", "x"], "2/l")
    assert line.condition.strip() == 'inlist(s, "a, b]", "// in c")'
    assert (line.weight, line.options) == (("aw", "2*w"), (("vce", "cl id"), ("r", None)))
    assert numlist("-3 0/2, 9(-2)5") == [-3, 0, 1, 2, 9, 7, 5]


@pytest.mark.parametrize(
    ("varlist", "labels"),
    [
        ("x* x - xy", "x xy"),
        ("i.xy ib2.x", "2.xy -1.x 0.x"),
        ("ibn.xy 2.x", "1.xy 2.xy 2.x"),
        ("xy#c.x", "1.xy#c.x 2.xy#c.x"),
        ("i.xy##c.x", "2.xy x 2.xy#c.x"),
        ("c.x#c.(x xy)", "c.x#c.x c.x#c.xy"),
        ("xy#s", "1.xy#b, if.s 2.xy#a.s 2.xy#b, if.s"),
    ],
)
def test_factor_variables(varlist, labels):
    dataset = Dataset.of(SMALL)
    assert " ".join(columns_of(dataset, terms_of(dataset, varlist))) == labels


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("", {}),
        (", r", {"cov_type": "HC1"}),
        (", vce(cl id)", {"cov_type": "cluster"}),
        ("[aw=w], cl(id)", {"cov_type": "cluster"}),
        ("[pw=w]", {"cov_type": "HC1"}),
        (", vce(hc2)", {"cov_type": "HC2"}),
    ],
)
def test_regress_gives_every_coefficient(few, options, keywords):
    fit = did.stata(f"reg y i.id i.year d c.xt#c.xt {options}", few)
    if keywords.get("cov_type") == "cluster":
        keywords = keywords | {"cov_kwds": {"groups": few["id"]}}
    model = smf.wls(
        "y ~ C(id) + C(year) + d + I(xt**2)", few, weights=few["w"] if "w=" in options else 1
    )
    theirs = model.fit(use_t=True, **keywords)
    for name in "params", "bse", "pvalues":
        expected = np.roll(getattr(theirs, name), -1)
        np.testing.assert_allclose(getattr(fit, name), expected, rtol=1e-6, atol=1e-9)
    assert fit.att.estimate == fit.params["d"]


@pytest.mark.parametrize("vce", ["ols", "robust", "cluster id", "hc2 id, dfadjust"])
def test_areg_is_regress_on_dummies(few, vce):
    absorbed = did.stata(f"areg y d xt i.year, a(id) vce({vce})", few).tidy()[:2]
    pd.testing.assert_frame_equal(
        absorbed, did.stata(f"reg y d xt i.year i.id, vce({vce})", few).tidy()[:2]
    )


def test_xtreg_agrees_with_linearmodels_and_twfe(few):
    from linearmodels import PanelOLS

    panel = few.set_index(["id", "year"])
    theirs = PanelOLS.from_formula("y ~ 1 + d + EntityEffects", panel).fit()
    fit = did.stata("xtset id year\nxtreg y d, fe", few)
    np.testing.assert_allclose(
        [fit.params, fit.bse], [theirs.params[::-1], theirs.std_errors[::-1]]
    )
    fit, twfe = did.stata("xtreg y d i.year, fe r i(id)", few), did.twfe(FORMULA, few)
    assert fit.att.std_error == pytest.approx(twfe.att.std_error)


def test_regressions_ignore_order_labels_and_level(few):
    line = "reghdfe y d xt, a(id##c.year year) cl(id)"
    before, fit = few.copy(), did.stata(line, few)
    other = few.sample(frac=1, random_state=0).assign(y=lambda f: 3 * f["y"] + 1e8)
    moved = did.stata(line, other.assign(id="u" + other["id"].astype(str)))
    np.testing.assert_allclose(
        [moved.params[:2], moved.bse[:2]], [3 * fit.params[:2], 3 * fit.bse[:2]], rtol=1e-6
    )
    pd.testing.assert_frame_equal(few, before)
    assert "xt" in str(did.table([fit, did.twfe(FORMULA, few)]))
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert [label.get_text() for label in fit.plot().get_xticklabels()] == ["d", "xt"]


def test_att_is_not_guessed_in_a_two_by_two(balanced):
    fit = did.stata("gen ever = g > 0\ngen late = year > 2004\nreg y ever##late", balanced)
    with pytest.raises(did.DidError, match=r"choose from params: .*1\.ever#1\.late"):
        _ = fit.att


def test_losses_are_counted_and_collinear_terms_omitted(balanced):
    frame = balanced.assign(y=balanced["y"].mask(balanced.index < 7), twice=2 * balanced["d"])
    with pytest.warns(did.DidWarning, match="7 rows with no y.*1 row that are alone"):
        fit = did.stata("reghdfe y d twice x1, a(id year)", frame)
    assert list(fit.params.index) == ["d", "_cons"] and fit.nobs == len(frame) - 8
    assert "(omitted)" in str(fit.summary("stata"))


@pytest.mark.parametrize(
    ("method", "name", "formula", "options"),
    [
        ("att_gt", "balanced", FORMULA, {}),
        ("att_gt", "balanced", "y ~ d + x1*x2 + C(region) | id + year", {"control": "not_yet"}),
        ("att_gt", "balanced", "y ~ d + x1 | id + year", {"estimator": "ipw", "cluster": "state"}),
        ("att_gt", "balanced", FORMULA, {"control": "not_yet", "base": "universal", "alpha": 0.1}),
        ("att_gt", "balanced", FORMULA, {"control": "later", "weights": "wt", "sizes": "cell"}),
        ("att_gt", "unbalanced", FORMULA, {"unbalanced": "pairs", "cohort": "g", "weights": "w"}),
        ("att_gt", "cross_section", "y ~ 1 | g + year | cohort=g, panel=False", {"sizes": "cell"}),
        ("att_gt", "balanced", FORMULA, {"bootstrap": 99, "multiplier": "mammen"}),
        ("imputation", "unbalanced", FORMULA, {"cohort": "g", "weights": "w"}),
        ("imputation", "balanced", "y ~ d + xt | id + year + region^year", {"cluster": "state"}),
        ("imputation", "balanced", "y ~ d | id + year + id[year]", {}),
        ("two_stage", "balanced", "y ~ d + xt + I(xt**2) | id + year + region^year", {}),
        ("two_stage", "balanced", "y ~ 1 | id + year + region[year]", {"cohort": "g"}),
        ("twfe", "unbalanced", "y ~ d + xt | id + year + region^year", {"weights": "w"}),
        ("twfe", "balanced", "y ~ d | id + year + id[year]", {}),
        ("twfe", "balanced", FORMULA, {"cluster": "state + year"}),
        ("twfe", "onoff", FORMULA, {"vcov": "iid"}),
        ("twfe", "balanced", FORMULA, {"vcov": "hetero", "small_sample": "all"}),
        ("twfe", "balanced", FORMULA, {"vcov": "hc2", "cluster": "state"}),
        ("did_l", "multivalued", "y ~ d + xt | id + year", {"effects": 3, "normalized": True}),
        ("did_l", "onoff", "y ~ d | id + year + id[year]", {"effects": 2, "switchers": "in"}),
        ("did_l", "onoff", FORMULA, {"effects": 2, "paths": 2, "predictors": "x1"}),
        (
            "did_l",
            "onoff",
            FORMULA,
            {"effects": 1, "bootstrap": 20, "vcov": "bootstrap", "seed": 3},
        ),
        ("did_m", "multivalued", FORMULA, {"switchers": "in"}),
    ],
)
def test_to_stata_runs_and_gives_the_same_numbers(method, name, formula, options):
    result = did.fit(formula, data(name), method, **options)
    again = did.stata(result.to_stata(), data(name))
    if method == "att_gt":  # its text ends with estat event, which has no reference row
        pd.testing.assert_frame_equal(again.conf_int(), result.conf_int(), atol=1e-9)
    elif method in ("twfe", "two_stage"):
        pd.testing.assert_frame_equal(again.att.tidy(), result.att.tidy(), atol=1e-9)
    else:
        assert_same(again, result)


def test_csdid_weighs_cross_sections_by_the_treated_rows_of_each_cell():
    frame = data("cross_section")
    fit = did.stata("csdid y [iw=w], t(year) g(g)", frame)
    cells = fit.aggregate("cell", (0, None)).tidy()
    sizes = frame.groupby(["g", "year"])["w"].sum()
    weights = [sizes[c.cohort, c.time] + sizes[c.cohort, c.cohort - 1] for c in cells.itertuples()]
    assert fit.att.estimate == pytest.approx(np.average(cells["estimate"], weights=weights))


def test_estat(balanced):
    fit, run = did.stata(CSDID, balanced), lambda text: did.stata(f"{CSDID}\n{text}", balanced)
    assert list(run("estat event, window(-1 1)").params.index) == [-1, 0, 1]
    assert run("estat pretrend") == fit.pretrend_test(cells=True)
    assert run("estat cevent, window(0 0)").overall.estimate == pytest.approx(fit.params[0])
    groups, sizes = run("estat group"), balanced.query("g > 0").groupby("g").size()
    fixed = groups.combine((sizes / sizes.sum()).to_dict())
    assert groups.overall.estimate == pytest.approx(fit.aggregate("cohort").overall.estimate)
    assert groups.overall.std_error == pytest.approx(fixed.std_error)


def test_did2s_event_studies(balanced):
    expected = did.two_stage(FORMULA, balanced).tidy().set_index("event")["std_error"]
    shifted = "gen e = cond(g == 0, 100, year - g + 20)\n"
    fit = did.stata(f"{shifted}{DID2S}(ib100.e)", balanced)
    np.testing.assert_allclose(fit.bse, expected)
    fit = did.stata(f"{shifted}gen F2 = e == 18\ngen L1 = e == 21\n{DID2S}(F2 L1)", balanced)
    np.testing.assert_allclose(fit.bse, expected[[-2, 1]])
    assert [row[0] for row in fit.summary("stata")._sections[0].rows] == ["F2", "L1"]


def test_did_imputation_options(balanced):
    line = "replace g = . if g == 0\ndid_imputation y id year g, "
    shifted = did.stata(line + "shift(1) h(1 3)", balanced)
    expected = did.imputation(FORMULA, balanced, anticipation=1, placebos=0)
    np.testing.assert_allclose(shifted.params, expected.params[[0, 2]])
    controlled = did.stata(line + "timec(x1) fe(year id)", balanced)
    expected = did.imputation("y ~ d + C(year):x1 | id + year", balanced)
    assert controlled.att.std_error == pytest.approx(expected.att.std_error)


def test_bacondecomp(balanced):
    found = did.stata("xtset id year\nbacondecomp y d if id > 1009, ddetail", balanced)
    pd.testing.assert_frame_equal(
        found.tidy(), did.bacon(FORMULA, balanced.query("id > 1009")).tidy()
    )
    assert "that if or in excludes" in str(found)


def test_names_in_a_line_are_only_ever_columns(balanced):
    frame = balanced.rename(columns={"g": "first.treat", "x1": "np.log(x)", "y": "class"})
    fit = did.stata("csdid class np_*, i(id) t(year) g(first_treat)", frame)
    assert_same(fit, did.att_gt("y ~ d + x1 | id + year", balanced))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no command"),
        ("logit y d", "logit is not supported"),
        (f"{CSDID} long", "option long is not supported"),
        (f"{CSDID} method(ipw)", "method: ipw is not supported"),
        (f"{CSDID} reps(9)", "needs wboot"),
        (f"{CSDID} notyet(1)", "takes no argument"),
        (f"{CSDID} time(id)", "given twice"),
        ("csdid y, ivar(id) time(year)", r"needs the option gvar\(\)"),
        ("csdid y np.log(x1), ivar(id) time(year) gvar(g)", "not supported"),
        ("estat event", "follows a csdid"),
        ("reg y x", "ambiguous"),
        ("reg y dd", "no column 'dd'"),
        ("reg y z*", "matches 0"),
        ("reg y L.d", "operator in L.d"),
        ("reg y $controls", "Macros"),
        ("reg y d if print(1)", r"print\(\) is not supported"),
        ("reg y d if year = 2003", "equality is =="),
        ("reg y d if year > 2003 +", "expected a variable"),
        ("reg y d if cat > 1", "type mismatch"),
        ("reg y d if year > 3000", "No row is left"),
        ("reg y d if " + "(" * 2000 + "1" + ")" * 2000, "too deeply"),
        ("reg y d, cl(id", "never closed"),
        ("reg y d [fw=w]", "no fweight"),
        ("reg y d [aw=-w]", "negative"),
        ("reg y year in 1/2", "too few"),
        ("reg y d, vce(bootstrap)", "bootstrap is not supported"),
        ("reg y d\ntest d = 1", "list of coefficients"),
        ("xtreg y d, fe", "xtset"),
        ("xtreg y d, i(id)", "random effects"),
        ("did_imputation y id year g", "replace g = . if g == 0"),
        ("replace g = . if g == 0\ndid_imputation y id year g if g < .", "needs autosample"),
        ("did_imputation y id year g, hbalance", "hbalance is not supported"),
        (f"gen e = (year - g >= 1) * d\n{DID2S}(e)", "does not mark one event time"),
        ("did_multiplegt_dyn y id year", "Y G T D"),
        ("did_multiplegt_dyn y id year d [aw=w]", "takes no aweight"),
        ("did_multiplegt_stat y id year d", "exact_match"),
        (
            "gen on = d\ngen off = !d\ngen never = !g\n"
            "eventstudyinteract y on off, absorb(id year) cohort(g) control_cohort(never)",
            "not identified",
        ),
    ],
    ids=lambda text: text[:40],
)
def test_refusals_name_the_cause(balanced, text, message):
    with pytest.raises(did.DidError, match=message):
        did.stata(text, balanced)


def test_stata_numbers():
    values = 0.01234567891, -0.5, 12.3456789, 1234567.8, 1e-7, 0, NAN
    assert " ".join(map(number, values)) == ".0123457 -.5 12.34568 1234568 1.00e-07 0 ."


@pytest.mark.parametrize(
    ("method", "options", "style", "expected"),
    [
        ("att_gt", {}, "stata", ["t_2001_2002", "Control: Never Treated"]),
        ("att_gt", {"bootstrap": 99}, "r", ["ATT(g,t)", "[95% Simult.", "P-value for pre-test"]),
        ("imputation", {}, "stata", ["tau ", "tau0", "pre1", "xt"]),
        ("imputation", {}, "r", ["treat", "conf.low"]),
        ("two_stage", {}, "r", ["did_event::0", "Pr(>|t|)"]),
        ("twfe", {}, "stata", ["P>|t|", "xt"]),
        ("sun_abraham", {}, "r", ["year::-2", "ATT"]),
        ("did_l", {"effects": 2}, "stata", ["Effect_2", "Av_tot_eff", "Placebo_1", "LB CI"]),
        ("did_l", {"effects": 2}, "r", ["Test of joint nullity of the placebos"]),
    ],
)
def test_styles_have_the_originals_labels(balanced, method, options, style, expected):
    result = did.fit("y ~ d + xt | id + year", balanced, method, **options)
    text = result.summary(style=style).as_text()
    assert [label for label in expected if label not in text] == []
    first = result.aggregate("cell").params.iloc[0] if method == "att_gt" else result.params[0]
    printed = [float(w) for w in text.split() if w.lstrip("-").replace(".", "", 1).isdigit()]
    assert np.abs(np.array(printed) - first).min() < 5e-5


def test_a_style_is_refused_where_there_is_no_original(balanced):
    with pytest.raises(did.DidError, match="no style='r' for stacked"):
        did.stacked(FORMULA, balanced).summary(style="r")
    with pytest.raises(did.DidError, match="Unknown style"):
        did.fit(FORMULA, balanced).aggregate().summary(style="sas")
