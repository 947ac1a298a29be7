"""What describe tells before a fit."""

import pytest
from support import FORMULA, data

import did


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("balanced", "staggered"),
        ("onoff", "on/off"),
        ("multivalued_holes", "multi-valued"),
        ("dose", "dose"),
    ],
)
def test_the_design_is_recognised_and_drawn(name, kind):
    frame = data(name)
    study = did.describe(FORMULA, frame)
    assert study.kind == kind and study.tidy().nobs.sum() == len(frame)
    assert sum(study.switchers.values()) == frame.id.nunique()
    assert study.plot().images[0].get_array().shape == (frame.id.nunique(), frame.year.nunique())
    assert len(study.plot(kind="means").lines) == len(study.tidy())


def test_gaps_and_what_each_method_drops():
    frame = data("unbalanced")
    study = did.describe(FORMULA, frame, cohort="g")
    assert study.gaps == {
        "absent rows": 320 * 8 - len(frame),
        "missing outcomes": 24,
        "missing treatments": 0,
        "incomplete units": 135,
    }
    sizes = frame.groupby("g").id.nunique().rename({0: "never"})
    assert study.tidy().set_index("cohort").n_units.to_dict() == sizes.to_dict()
    methods = study.details("methods").set_index("method")
    assert methods.n_dropped[["att_gt", "twfe"]].tolist() == [len(frame) - 185 * 8, 24]
    assert "lack a period" in str(study)


def test_methods_that_do_not_suit_say_why():
    methods = did.describe(FORMULA, data("onoff")).details("methods").set_index("method")
    assert (
        not methods.runs["att_gt"] and "on/off" in methods.note["att_gt"] and methods.runs["did_l"]
    )
    with pytest.raises(did.DidError, match="has no option 'control'"):
        did.describe(FORMULA, data("onoff"), control="never")


def test_cross_sections():
    study = did.describe("y ~ d | g + year | panel=False", data("cross_section"))
    assert study.kind == "staggered" and study.plot().images


def test_units_of_unknown_treatment_are_not_counted_as_never_treated(balanced):
    hidden = balanced.assign(d=balanced.d.mask(balanced.id < 1003))
    table = did.describe("y ~ d | id + year", hidden).tidy().set_index("cohort").n_units
    assert table["unknown"] == 3
    assert table["never"] == hidden.query("g == 0 and id >= 1003").id.nunique()
