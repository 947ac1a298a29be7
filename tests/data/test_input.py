"""Cohorts, periods and rows: the same study gives the same numbers, or a message."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, data, note

import did

GIVEN = "y ~ 1 | id + year | cohort=g"


@pytest.mark.parametrize("code", [0, np.nan, np.inf, 2050])
def test_never_treated_codes(balanced, code):
    recoded = balanced.assign(g=balanced.g.replace(0, code))
    assert_same(did.fit(GIVEN, recoded), did.fit(FORMULA, balanced))
    by_cohort = "y ~ 1 | g + year | cohort=g, panel=False"
    assert_same(did.fit(by_cohort, recoded), did.fit(by_cohort, balanced))


def test_another_never_code_must_be_named(balanced):
    recoded = balanced.assign(g=balanced.g.replace(0, -1))
    assert_same(did.fit(GIVEN, recoded, never=-1), did.fit(FORMULA, balanced))
    with pytest.raises(did.DidError, match="never="):
        did.fit(FORMULA, recoded, cohort="g")


def test_where_zero_is_a_period_the_treatment_decides(balanced):
    expected = did.fit(FORMULA, balanced)
    never = balanced.assign(
        year=balanced.year - 2004, g=(balanced.g - 2004).where(balanced.g > 0, 0)
    )
    date = balanced.assign(year=balanced.year - 2005, g=(balanced.g - 2005).where(balanced.g > 0))
    for frame, code in [(never, 0), (date, np.inf)]:
        assert_same(did.fit(FORMULA, frame, cohort="g"), expected)
        assert_same(did.fit(GIVEN, frame, never=code), expected)
        with pytest.raises(did.DidError, match="never=0"):
            did.fit(GIVEN, frame)


def test_cohorts_outside_the_sample():
    frame = data("early_late")
    with pytest.warns(did.DidWarning, match="83 units"):
        result = did.fit(GIVEN, frame)
    inside = frame[(frame.g == 0) | (frame.g > 2001)]
    assert_same(result, did.fit(GIVEN, inside.assign(g=inside.g.where(inside.g <= 2007, 0))))
    assert 2008 in did.fit(GIVEN, frame, anticipation=1).aggregate("cell").tidy().cohort.values


def test_cohorts_are_derived_before_rows_are_dropped(balanced):
    unit = balanced.id[balanced.g == 2005].iloc[0]
    adoption = (balanced.id == unit) & (balanced.year == 2005)
    no_outcome = balanced.assign(y=balanced.y.mask(adoption))
    derived = did.fit(FORMULA, no_outcome, unbalanced="pairs")
    assert_same(derived, did.fit(GIVEN, no_outcome, unbalanced="pairs"))
    assert [own.kind for own in derived.notes] == ["missing"]
    assert f"({unit})" in note(did.fit(FORMULA, balanced[~adoption]), "uncertain cohort").message


def test_reversals_point_to_did_l(balanced):
    unit = balanced.id[balanced.g == 2003].iloc[0]
    last = (balanced.id == unit) & (balanced.year == 2008)
    for formula, frame in [
        (FORMULA, balanced.assign(d=balanced.d.mask(last, 0))),
        (f"{FORMULA} | cohort=g", balanced.assign(d=balanced.d.mask(last, 0))),
        (GIVEN, balanced.assign(g=balanced.g.mask(last, 0))),
    ]:
        with pytest.raises(did.DidError, match=rf"\b{unit}\b.*did_l"):
            did.att_gt(formula, frame)


def test_treatment_is_checked_against_the_cohort(balanced):
    flag = did.fit(f"{FORMULA} | cohort=g", balanced.assign(d=balanced.g > 0))
    assert note(flag, "ever-treated flag") and flag.att == did.fit(GIVEN, balanced).att
    with pytest.raises(did.DidError, match=r"unit \d+ has d = 0 in 200\d"):
        did.fit(f"{FORMULA} | cohort=g", balanced.assign(d=balanced.rel > 0))
    for covariate in ("x1", "x2", "xt"):
        with pytest.raises(did.DidError, match=rf"1 \+ {covariate}"):
            did.fit(f"y ~ {covariate} | id + year | cohort=g", balanced)


def test_uneven_periods_are_noted_with_the_unit_of_event_time(balanced):
    uneven = did.fit(GIVEN, data("uneven"))
    assert note(uneven, "uneven periods") and "units of year" in str(uneven)
    codes = 201001 + (balanced.year - 2001) // 4 * 100 + (balanced.year - 2001) % 4
    coded = did.fit(FORMULA, balanced.assign(year=codes))
    assert "year-and-period codes" in note(coded, "uneven periods").message
    assert coded.att.estimate == pytest.approx(did.fit(FORMULA, balanced).att.estimate)


def test_a_cohort_between_observed_periods_aggregates(balanced):
    result = did.fit(GIVEN, balanced[balanced.year % 2 == 0])
    assert list(result.aggregate("cohort").params.index) == [2003, 2005, 2006, 2008]
    assert np.isfinite(result.aggregate("calendar").overall.std_error)


def test_different_scales_show_both_ranges(balanced):
    with pytest.raises(did.DidError, match="3 to 8 but 'year' from 2001 to 2008"):
        did.fit(GIVEN, balanced.assign(g=balanced.g % 100))


def test_duplicates_and_constant_outcomes_are_refused(balanced):
    with pytest.raises(did.DidError, match="id 1002 has 2 rows for year 2002"):
        did.fit(FORMULA, pd.concat([balanced, balanced.query("id == 1002 and year == 2002")]))
    with pytest.raises(did.DidError, match=r"y \(the outcome\) is 3 on every row"):
        did.fit(FORMULA, balanced.assign(y=3))


@pytest.mark.parametrize(
    "name", ["weights", "post", "gname", "t1", "C", "I", "time", "class", "a.b"]
)
@pytest.mark.parametrize("column", ["y", "d", "x1", "id", "year", "w"])
def test_column_names_collide_with_nothing(balanced, name, column):
    formula = "{y} ~ {d} + {x1} + C(cat) + I(xt^2) | {id} + {year} | weights={w}"
    names = {own: own for own in balanced}
    renamed = did.fit(
        formula.format(**names | {column: name}), balanced.rename(columns={column: name})
    )
    assert renamed.att == did.fit(formula.format(**names), balanced).att


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d | id + yeer", {}, "no column 'yeer'.*'year'"),
        (FORMULA, {"cluster": "stat"}, "no column 'stat'.*'state'"),
        (FORMULA, {"contrl": "never"}, "no option 'contrl'.*'control'"),
        (FORMULA, {"control": "notyet"}, "Did you mean 'not_yet'.*'never', 'not_yet'"),
        (FORMULA, {"method": "attgt"}, "Did you mean 'att_gt'"),
        (FORMULA, {"bootstrap": True}, "whole number"),
        (FORMULA, {"alpha": 5}, "between 0 and 1"),
        (FORMULA, {"anticipation": -1}, "0 or more"),
        (FORMULA, {"weights": np.ones(3)}, "column name"),
        (FORMULA, {"weights": "x1"}, "negative"),
        (FORMULA, {"multiplier": "webb"}, "add bootstrap"),
        (FORMULA, {"never": 0}, "needs cohort="),
        (FORMULA, {"panel": False, "unbalanced": "pairs"}, "applies to panels"),
        (FORMULA, {"cluster": "year"}, "'year' changes within units 1000, 1001"),
        ("y ~ 1 | id + year", {}, "name the cohorts"),
    ],
)
def test_mistakes_name_the_cause(balanced, formula, options, message):
    with pytest.raises(did.DidError, match=message):
        did.fit(formula, balanced, **options)


def test_a_covariate_that_wipes_out_a_group_is_named(balanced):
    formula = "y ~ d + log(w) | id + year"
    with pytest.warns(did.DidWarning, match="no w. This leaves no never-treated unit"):
        did.fit(formula, balanced.assign(w=balanced.w.where(balanced.g > 0)))
    with pytest.warns(did.DidWarning, match="no w. This leaves no unit of cohort 2005"):
        did.fit(formula, balanced.assign(w=balanced.w.where(balanced.g != 2005)))
    with pytest.raises(did.DidError, match=r"none is left to compare.*with no w"):
        did.fit(formula, balanced.assign(w=balanced.w.where(balanced.g == 2005)))


def test_unit_plus_a_nesting_cluster_is_that_cluster(balanced):
    assert_same(
        did.fit(FORMULA, balanced, cluster="id + state"),
        did.fit(FORMULA, balanced, cluster="state"),
        0,
    )


def test_caveats_are_notes_and_losses_are_one_warning(balanced, recwarn):
    assert note(did.fit(FORMULA, balanced, cluster="region"), "few clusters") and not recwarn
    with pytest.warns(did.DidWarning) as caught:
        did.fit(GIVEN, data("unbalanced"))
    assert [warning.filename for warning in caught] == [__file__]
