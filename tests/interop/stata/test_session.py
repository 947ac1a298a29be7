"""Whole texts: written code runs, and what is not supported is refused."""

import pandas as pd
import pytest
from support import FORMULA, assert_same, data

import did

CSDID = "csdid y, ivar(id) time(year) gvar(g)"
DID2S = "did2s y, first_stage(i.year i.id) treat(d) cluster(id) second_stage"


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


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no command"),
        ("logit y d", "logit is not supported"),
        (f"{CSDID} dryrun", "option dryrun is not supported"),
        (f"{CSDID} method(ra)", "method: ra is not supported"),
        (f"{CSDID} reps(9)", "needs wboot"),
        (f"{CSDID} notyet(1)", "takes no argument"),
        (f"{CSDID} time(id)", "given twice"),
        ("csdid y, ivar(id) time(year)", r"needs the option gvar\(\)"),
        ("csdid y np.log(x1), ivar(id) time(year) gvar(g)", "not supported"),
        ("estat event", "follows csdid"),
        ("reg y x", "ambiguous"),
        ("reg y dd", "no column 'dd'"),
        ("reg y z*", "matches 0"),
        ("reg y L.d", "needs the panel"),
        ("reg y $controls", "macro controls is not defined"),
        ("reg y d if print(1)", r"print\(\) is not supported"),
        ("reg y d if year = 2003", "equality is =="),
        ("reg y d if year > 2003 +", "expected a variable"),
        ("reg y d if cat > 1", "type mismatch"),
        ("reg y d if year > 3000", "No row is left"),
        ("reg y d if " + "(" * 2000 + "1" + ")" * 2000, "too deeply"),
        ("reg y d, cl(id", "never closed"),
        ("reg y d [fw=w]", "whole numbers"),
        ("reg y d [aw=-w]", "negative"),
        ("reg y year in 1/2", "too few"),
        ("reg y d, vce(bootstrap)", "bootstrap is not supported"),
        ("reg y d\ntest d^2 = 1", "no linear combination"),
        ("xtreg y d, fe", "xtset"),
        ("xtreg y d, i(id)", "random effects"),
        ("did_imputation y id year g", "replace g = . if g == 0"),
        ("replace g = . if g == 0\ndid_imputation y id year g if g < .", "needs autosample"),
        ("did_imputation y id year g, hbalance", "hbalance is not supported"),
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
