import numpy as np
import pandas as pd
import pytest
from support import assert_covers, assert_same, data, note, numbers, r_cases

import did

FORMULA = "y ~ dose | id + year"


def corrected(record, name):
    return record.get(f"{name}_corrected", record[name])


@r_cases("contdid")
def test_curves_match_contdid(case):
    theirs = case["values"]
    options = {"cohort": "g", "degree": theirs["degree"], "knots": len(theirs["knots"])}
    if "eventstudy" in theirs:
        ours = did.dose_response(FORMULA, data(case["data"]), **options).details("slope_by_event")
        expected = {row["event_time"]: row["estimate"] for row in theirs["eventstudy"]}
        assert dict(zip(ours["event"], ours["estimate"], strict=True)) == pytest.approx(expected)
        return
    doses = [row["dose"] for row in theirs["curve"]]
    result = did.dose_response(FORMULA, data(case["data"]), doses=doses, **options)
    for kind, name in (("dose", "att"), ("slope", "acrt")):
        curve = result.aggregate(kind)
        expected = [
            [corrected(row, name), corrected(row, f"{name}_se_if")] for row in theirs["curve"]
        ]
        np.testing.assert_allclose(curve.tidy()[["estimate", "std_error"]], expected, rtol=1e-6)
        assert curve.overall.estimate == pytest.approx(theirs[f"overall_{name}"])
        if f"overall_{name}_se_if" in theirs:
            assert curve.overall.std_error == pytest.approx(
                corrected(theirs, f"overall_{name}_se_if")
            )
    assert result.att.estimate == pytest.approx(theirs["overall_att"])


def test_a_dose_that_starts_late_is_the_same_study_in_any_order_and_unit():
    frame = data("dose_staggered")
    dated = did.dose_response(FORMULA, frame, cohort="g")
    late = frame.assign(dose=1e3 * frame["dose"] * (frame["year"] >= frame["g"]))[::-1]
    found = did.dose_response(FORMULA, late)
    assert_same(dated, found)
    np.testing.assert_allclose(found.aggregate("slope").bse * 1e3, dated.aggregate("slope").bse)
    binary = did.att_gt("y ~ 1 | id + year", frame, cohort="g", control="not_yet")
    np.testing.assert_allclose(numbers(dated)[1:], numbers(binary)[1:])
    assert "strong parallel trends" in note(dated, "causal slope").message
    assert dated.aggregate("dose").plot().get_xlabel() == "Dose" and "Slope by dose" in str(dated)


def test_weights_are_copies_and_the_jackknife_refits_the_curve():
    frame = data("dose_staggered").assign(w=lambda f: 1 + f["id"] % 2, part=lambda f: f["id"] % 5)
    options = {"cohort": "g", "doses": [0.5, 1.5], "cluster": "part", "control": "never"}

    def slopes(rows, **more):
        curve = did.dose_response(FORMULA, rows, **options, **more).aggregate("slope")
        return pd.concat([curve.tidy(), curve.overall.tidy()])[["estimate", "std_error"]].to_numpy()

    copies = pd.concat([frame, frame.query("w == 2").assign(id=lambda f: -f["id"])])
    np.testing.assert_allclose(slopes(frame, weights="w"), slopes(copies))
    gaps = [slopes(frame[frame["part"] != k])[:, 0] - slopes(frame)[:, 0] for k in range(5)]
    expected = np.sqrt(4 / 5) * np.linalg.norm(gaps, axis=0)
    np.testing.assert_allclose(slopes(frame, vcov="jackknife")[:, 1], expected)


def test_subgroups_share_their_doses():
    frame = data("dose_staggered").assign(odd=lambda f: f["id"] % 2)
    result = did.dose_response(FORMULA, frame, cohort="g", by="odd", degree=1)
    doses = result.aggregate("dose").tidy().groupby("odd")["dose"].apply(list)
    assert len(did.plot({"": result.aggregate("slope")}).collections) == 2
    assert doses[0] == doses[1] and "Effect by dose" in str(result)
    assert "dose" in str(did.table([result.aggregate("dose")])).lower()


@pytest.mark.parametrize(
    ("dose", "options", "cause"),
    [
        ("dose", {}, "cohort="),
        ("I(dose * year)", {"cohort": "g"}, "did_l"),
        ("I(-dose)", {"cohort": "g"}, "negative"),
        ("I(dose + 1)", {"cohort": "g"}, "before its cohort's date"),
        ("I(dose > 0)", {"cohort": "g"}, "att_gt"),
        ("dose", {"cohort": "g", "doses": [9]}, "0.1 to 2"),
        ("dose + g", {"cohort": "g"}, "no covariates"),
    ],
)
def test_refusals(dose, options, cause):
    with pytest.raises(did.DidError, match=cause):
        did.dose_response(f"y ~ {dose} | id + year", data("dose_staggered"), **options)


def test_other_fits_have_no_curve(balanced):
    with pytest.raises(did.DidError, match="dose_response"):
        did.fit("y ~ d | id + year", balanced).aggregate("dose")


@pytest.mark.slow
def test_bands_cover_the_curve_and_its_slope():
    hits = []
    for seed in range(500):
        frame = did.simulate(1500, 4, cohorts={3: 0.3, 4: 0.3}, effect=0, seed=seed)
        dose = (
            np.random.default_rng([seed, 1]).uniform(0.5, 1.5, 1501)[frame["unit"]] * frame["treat"]
        )
        result = did.dose_response(
            "y ~ dose | unit + time", frame.assign(dose=dose, y=frame["y"] + dose**2)
        )
        effect, slope = (result.aggregate(kind).tidy() for kind in ("dose", "slope"))
        mean = result.aggregate("slope").overall
        hits.append(
            [
                (effect["dose"] ** 2).between(effect["band_low"], effect["band_high"]).all(),
                (2 * slope["dose"]).between(slope["band_low"], slope["band_high"]).all(),
                result.att.conf_low < 13 / 12 < result.att.conf_high,
                mean.conf_low < 2 < mean.conf_high,
            ]
        )
    print("RATE dose", np.mean(hits, axis=0))
    assert_covers(hits)


def test_the_always_treated_do_not_stretch_the_grid():
    unit, year = np.divmod(np.arange(90 * 4), 4)
    dose = np.select([unit < 10, (unit < 50) & (year >= 2)], [20, 0.5 + unit / 50], 0)
    outcome = dose + np.random.default_rng(0).normal(size=len(unit))
    frame = pd.DataFrame({"id": unit, "year": year, "dose": dose, "y": outcome})
    with pytest.warns(did.DidWarning):
        curve = did.dose_response(FORMULA, frame).aggregate("dose")
    assert curve.tidy()["dose"].max() < 1.5
