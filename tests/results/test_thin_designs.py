"""A default fit on few clusters shows the moderated intervals beside its own."""

import re

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, note

import did
from did.engines import thin_designs
from did.report.plots import VERY_FEW_KEY

CASTLE = "l_homicide ~ post | sid + year"
SHOWN = ["att_gt", "imputation", "two_stage", "sun_abraham", "did_l", "twfe"]
SHOWN += ["etwfe", "stacked", "lp_did", "chained"]


def panel(sizes, seed=0):
    """``sizes`` counts the units by adoption date, where 9 is never."""
    dates = np.repeat(list(sizes), list(sizes.values()))
    unit, year = np.divmod(np.arange(len(dates) * 6), 6)
    y = np.random.default_rng(seed).normal(size=len(unit))
    return pd.DataFrame({"id": unit, "year": year, "d": 1 * (year >= dates[unit]), "y": y})


def is_thin(result):
    return "moderated" in str(result)


@pytest.mark.parametrize("method", SHOWN)
def test_the_summary_shows_the_intervals_and_pretest_of_a_moderated_fit(method):
    castle = did.datasets.castle()
    text = str(did.fit(CASTLE, castle, method))
    moderated = did.fit(CASTLE, castle, method, vcov="moderated")
    assert max(map(len, text.splitlines())) <= 100
    text = re.sub(r"\s", "", text)
    for row in [moderated.att, *moderated.tidy().dropna(subset="conf_low").itertuples()]:
        assert f"[{row.conf_low:.4f},{row.conf_high:.4f}]" in text
    if not (test := moderated.pretrend_test()).reason:
        assert f"p={test.p_value:.3f}" in text.partition("Moderatedtest")[2]


def test_the_summary_stays_within_100_columns_for_large_numbers():
    castle = did.datasets.castle().assign(l_homicide=lambda f: f.l_homicide * 1e12)
    assert max(map(len, str(did.att_gt(CASTLE, castle).aggregate("cell")).splitlines())) <= 100


def test_rows_on_very_few_clusters_are_marked_in_the_table_and_the_plot():
    result = did.att_gt(CASTLE, did.datasets.castle())
    marked = [int(line.split()[0]) for line in str(result).splitlines() if "† " in line[1:]]
    assert marked == [-8, -7, 5]
    (crosses,) = [line for line in result.plot().lines if line.get_label() == VERY_FEW_KEY]
    assert list(crosses.get_xdata()) == marked


def test_clusters_count_and_not_their_units():
    frame = panel({3: 90, 9: 90}).assign(state=lambda f: f.id // 30)
    assert not is_thin(did.att_gt(FORMULA, frame))
    assert "†" in str(did.att_gt(FORMULA, frame, cluster="state").aggregate("simple"))


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ({3: 40, 9: 40}, False),
        ({3: 39, 9: 200}, True),
        ({3: 200, 9: 39}, True),
        ({2: 10, 3: 50, 9: 50}, False),
        ({2: 9, 3: 50, 9: 50}, True),
    ],
)
@pytest.mark.parametrize("cluster", ["id", "copy"])
def test_which_designs_are_thin(sizes, expected, cluster):
    frame = panel(sizes).assign(copy=lambda f: f.id + 1000)
    assert is_thin(did.att_gt(FORMULA, frame, cluster=cluster)) == expected


def test_unequal_weights_make_a_design_thin():
    frame = panel({3: 100, 9: 100}).assign(w=lambda f: np.where(f.id < 5, 50, 1))
    assert is_thin(did.att_gt(FORMULA, frame, weights="w"))


def test_past_the_stated_size_a_note_gives_a_call_that_works(monkeypatch):
    monkeypatch.setattr(thin_designs, "MAX_STRAND_PERIODS", 100)
    frame = panel({3: 5, 9: 30})
    assert "vcov='moderated'" in note(did.att_gt(FORMULA, frame), "thin design").message
    assert did.att_gt(FORMULA, frame, vcov="moderated").att.std_error > 0


def test_a_thin_subgroup_beside_a_thick_one_gets_the_note():
    frame = panel({3: 60, 9: 120}).assign(rare=lambda f: f.id % 10 == 0)
    assert "rare = True" in note(did.att_gt(FORMULA, frame, by="rare"), "thin design").message


def test_subgroups_that_are_all_thin_share_the_moderated_column():
    frame = panel({3: 12, 9: 40}).assign(odd=lambda f: f.id % 2)
    moderated = did.att_gt(FORMULA, frame, by="odd", vcov="moderated").att
    text = str(did.att_gt(FORMULA, frame, by="odd"))
    assert all(f"{end:.4f}]" in text for end in moderated.conf_high)
