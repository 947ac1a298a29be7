"""Time as people have it: dates between and within periods, summer time and business days."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, note

import did


def panel(times, cohorts, noise=1.0):
    """Twenty units in each cohort, with an effect of 1."""
    rng, cohort = np.random.default_rng(0), np.repeat([*cohorts, np.inf], 20)
    unit, period = np.divmod(np.arange(len(cohort) * len(times)), len(times))
    frame = pd.DataFrame({"id": unit, "year": np.asarray(times)[period], "g": cohort[unit]})
    frame["d"] = (frame.year >= frame.g) * 1
    return frame.assign(y=frame.d + np.sin(period) + noise * rng.normal(size=len(unit)))


def kinds(result):
    return {found.kind for found in result.notes}


BETWEEN = [(range(2000, 2014, 2), [2005, 2006, 2007]), (range(2002, 2010), [2004.25, 2005.5, 2006])]


@pytest.mark.parametrize(("times", "cohorts"), BETWEEN)
@pytest.mark.parametrize("method", ["att_gt", "twfe", "sun_abraham", "imputation", "etwfe"])
def test_adoption_between_periods(method, times, cohorts):
    frame = panel(times, cohorts, noise=0.05)
    dated = did.fit(FORMULA, frame, method, cohort="g")
    np.testing.assert_allclose(dated.tidy().query("event >= 0").estimate, 1, atol=0.08)
    assert "event_time='periods'" in note(dated, "between periods").message
    counted = did.fit(FORMULA, frame, method, cohort="g", event_time="periods")
    numbered = frame.assign(year=frame.year.rank(method="dense"))
    assert_same(counted, did.fit(FORMULA, numbered, method))
    assert "between periods" not in kinds(counted)


def test_sensitivity_is_told_how_to_get_one_base_period():
    frame = panel(*BETWEEN[0])
    with pytest.raises(did.DidError, match="event_time='periods'"):
        did.att_gt(FORMULA, frame, cohort="g", base="universal").sensitivity(m=[0.5])
    counted = did.att_gt(FORMULA, frame, cohort="g", base="universal", event_time="periods")
    derived = did.att_gt(FORMULA, frame, base="universal")
    pd.testing.assert_frame_equal(*(fit.sensitivity(m=[0.5]).tidy() for fit in (counted, derived)))


def test_counted_periods_keep_their_labels_and_extend_beyond_the_sample():
    frame = panel(range(2000, 2012, 2), [1995, 2005, 2013])
    options = {"cohort": "g", "event_time": "periods"}
    assert list(did.att_gt(FORMULA, frame, **options).aggregate("cohort").params.index) == [2006]
    # 1995 takes effect in 1996, seven periods before 2010; and 2013 in 2014, seven after 2000.
    assert did.twfe(FORMULA, frame, **options).params.index[[0, -1]].tolist() == [-7, 7]
    with pytest.raises(did.DidError, match="recoded as 1, 2, 3"):
        did.att_gt(FORMULA, frame, **options).to_r()


@pytest.mark.parametrize("frequency", ["MS", "QS", "W-MON", "YS"])
def test_the_treatment_says_whether_the_period_of_a_date_is_treated(frequency):
    frame = panel(range(8), [2, 3, 5])
    starts = pd.date_range("2020-01-01", periods=8, freq=frequency)
    # Two laws act in the period in which they pass, and the third in the next.
    passed = frame.g.map(
        {g: starts[at] + pd.Timedelta(days=4) for g, at in {2: 2, 3: 3, 5: 4}.items()}
    )
    dated = frame.assign(year=starts[frame.year], g=passed)
    assert_same(did.fit(FORMULA, dated, cohort="g"), did.fit(FORMULA, frame))
    undecided = did.fit("y ~ 1 | id + year", dated, cohort="g")
    assert "counts as untreated" in note(undecided, "mid-period dates").message
    flagged = did.fit(FORMULA, dated.assign(d=dated.g.notna()), cohort="g")
    assert_same(flagged, undecided)


def test_a_fractional_date_may_act_in_its_own_year():
    frame = panel(range(2002, 2010), [2004, 2006])
    assert_same(did.fit(FORMULA, frame.eval("g = g + 0.25"), cohort="g"), did.fit(FORMULA, frame))


def test_months_labelled_by_their_end_are_never_treated_before_their_date():
    frame = panel(range(8), [3])
    ends = pd.date_range("2020-01-01", periods=8, freq="QE")
    late = frame.assign(year=ends[frame.year], g=frame.g.map({3: ends[3] + pd.Timedelta(days=45)}))
    with pytest.raises(did.DidError, match="disagrees"):
        did.fit(FORMULA, late, cohort="g")


@pytest.mark.parametrize("method", ["att_gt", "imputation", "two_stage", "chained"])
def test_anticipation_that_reaches_no_period_says_what_would(method):
    frame = panel(range(2000, 2016, 2), [2006, 2010])
    idle, wanted = (did.fit(FORMULA, frame, method, anticipation=k) for k in (1, 2))
    assert "anticipation=2 does" in note(idle, "idle anticipation").message
    assert "idle anticipation" not in kinds(wanted)
    assert_same(did.fit(FORMULA, frame, method, anticipation=1, event_time="periods"), wanted)


def test_anticipation_cells_under_a_varying_base_add_up_as_the_note_says():
    frame = panel(range(8), [5])
    varying = did.att_gt(FORMULA, frame, anticipation=2)
    universal = did.att_gt(FORMULA, frame, anticipation=2, base="universal")
    assert "their sum" in note(varying, "anticipation cells").message
    assert varying.params[[-2, -1]].sum() == pytest.approx(universal.params[-1])
    assert "anticipation cells" not in kinds(universal)


@pytest.mark.parametrize(
    ("start", "frequency", "made_in", "kept_in"),
    [
        ("2021-03-24 23:00", "D", "UTC", "Europe/London"),
        ("2021-10-27 23:00", "D", "UTC", "Europe/London"),
        ("2021-03-24", "D", "Europe/London", "UTC"),
        ("2021-03-24", "D", "Europe/London", None),
        ("2021-01-01", "MS", "Europe/London", "UTC"),
        ("2021-03-01", "W-MON", "Europe/Lisbon", "UTC"),
        ("2021-03-27 21:00", "h", "UTC", "Europe/London"),
    ],
)
def test_a_change_of_the_clocks_moves_no_period(start, frequency, made_in, kept_in):
    frame = panel(range(8), [3, 5])
    stamps = pd.date_range(start, periods=8, freq=frequency, tz=made_in).tz_convert(kept_in)
    stamped = did.fit(FORMULA, frame.assign(year=stamps[frame.year]))
    assert stamped.params.to_dict() == pytest.approx(did.fit(FORMULA, frame).params.to_dict())
