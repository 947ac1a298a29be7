"""The equivalent R and Stata code."""

from dataclasses import replace

import numpy as np
import pytest
from support import FORMULA, data

import did

RICH = "y ~ 1 + C(region) + I(x1**2) + x1*x2 | id + year | cohort=g, control=not_yet, weights=w"


@pytest.mark.parametrize(
    ("formula", "method", "r", "stata"),
    [
        (
            RICH,
            "att_gt",
            "xformla = ~ factor(region) + I(x1^2) + x1*x2, data = df, "
            'control_group = "notyettreated"',
            "csdid y i.region c.x1#c.x1 c.x1##c.x2 [iw=w], "
            "ivar(id) time(year) gvar(g) method(dripw)",
        ),
        (
            "y ~ d + xt | id + year + region^year | cohort=g, placebos=2",
            "imputation",
            'first_stage = ~ xt | id + region^year, cluster_var = "id", horizon = TRUE',
            "fe(id year region#year) controls(xt) cluster(id) autosample minn(0) allhorizons",
        ),
        (
            FORMULA,
            "two_stage",
            "first_stage = ~ 0 | id + year, second_stage = ~ i(d, ref = FALSE)",
            "did2s y, first_stage(i.id i.year) second_stage(d) treatment(d) cluster(id)",
        ),
        (
            f"{FORMULA} | cluster=state + year, bin=(-3, 2)",
            "twfe",
            "y ~ i(did_event, ref = c(-1, Inf)) | id + year, data = df, vcov = ~ state + year",
            "reghdfe y d, absorb(id year) vce(cluster state year)",
        ),
        (
            "y ~ d + xt | id + year + region^year | effects=3, normalized=True",
            "did_l",
            'effects = 3, placebo = 3, normalized = TRUE, controls = c("xt")',
            "y id year d, effects(3) placebo(3) normalized controls(xt) trends_nonparam(region)",
        ),
    ],
)
def test_commands_carry_the_options(balanced, formula, method, r, stata):
    result = did.fit(formula, balanced, method)
    assert r in result.to_r()
    assert stata in result.to_stata()


def test_commands_prepare_the_cohort_that_each_program_expects(balanced):
    recoded = did.fit(FORMULA, balanced.assign(g=balanced.g.replace(0, np.nan)), cohort="g")
    assert recoded.to_r().startswith("df$did_cohort <- ifelse(!is.finite(df$g), 0, df$g)")
    imputation = did.imputation(FORMULA, balanced, cohort="g")
    assert imputation.to_stata().startswith("generate did_cohort = cond(missing(g) | g == 0, ., g)")


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        ("stacked", {}, "for stacked, only for att_gt"),
        ("did_l", {"discount": 0.9}, "discount"),
        ("twfe", {"by": "x2"}, "by="),
    ],
)
def test_where_there_is_no_command_the_error_says_why(method, options, reason):
    result = did.fit(FORMULA, data("balanced"), method, **options)
    for write in (result.to_r, result.to_stata):
        with pytest.raises(did.DidError, match=f"no equivalent.*{reason}"):
            write()


def with_options(result, options):
    return replace(result, _call=replace(result._call, options=options))


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage", "twfe", "did_l"])
@pytest.mark.parametrize("vcov", ["jackknife", "moderated"])
def test_a_variance_that_no_command_has_is_not_passed_off_as_theirs(balanced, method, vcov):
    result = did.fit(FORMULA, balanced, method)
    assert "Only the layout" not in result.summary("r").as_text()
    result = with_options(result, result._call.options | {"vcov": vcov})
    for write in (result.to_r, result.to_stata):
        with pytest.raises(did.DidError, match=f"not those of vcov='{vcov}'"):
            write()
    for style in ("r", "stata"):
        assert f"vcov='{vcov}'" in result.summary(style).as_text()


def test_a_call_stored_without_a_variance_was_clustered(balanced):
    result = did.fit(FORMULA, balanced)
    options = {name: value for name, value in result._call.options.items() if name != "vcov"}
    stored = with_options(result, options)
    assert (stored.to_r(), stored.to_stata()) == (result.to_r(), result.to_stata())


def test_cohorts_are_not_derived_from_a_treatment_with_gaps(balanced):
    lost = (balanced.g == 2005) | (balanced.index == 0)
    result = did.imputation(FORMULA, balanced.assign(d=balanced.d.mask(lost)))
    with pytest.raises(did.DidError, match="rows whose treatment is missing"):
        result.to_r()


def test_no_code_is_written_on_columns_that_a_line_made(balanced):
    result = did.stata("csdid y [iw=2*w], ivar(id) time(year) gvar(g)", balanced)
    with pytest.raises(did.DidError, match="derived variables"):
        result.to_stata()
