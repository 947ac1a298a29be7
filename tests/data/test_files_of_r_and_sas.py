"""Files that only R and SAS can write. samples/write.R made them."""

from pathlib import Path

import pandas as pd
import pytest
from support import FORMULA, assert_same

import did

SAMPLES = Path(__file__).parent / "samples"
MISSING = "missing"


def values(column):
    return column.astype(object).where(column.notna(), MISSING).tolist()


def test_each_kind_of_r_vector_keeps_its_meaning():
    frame = did.read(SAMPLES / "kinds.rds")
    expected = {
        "falling": [2003, 2002, 2001],
        "flag": [True, MISSING, False],
        "text": ["é", "NA", MISSING],
        "long": [9007199254740993, MISSING, -1],
        "scaled": [-1, 0, 1],
        "pair.a": [1, MISSING, 3],
        "nested.u": [7, 8, 9],
        "with_na": ["b", MISSING, "a"],
        "day": [pd.Timestamp("2020-01-31"), pd.Timestamp("9999-12-31"), MISSING],
        "printed": ["10", MISSING, "30"],
        "latin": ["é", "ü", "a"],
        "answer": [1, MISSING, MISSING],
        "letter": ["a", MISSING, "b"],
    }
    assert {name: values(frame[name]) for name in expected} == expected
    assert frame.stamp[0] == pd.Timestamp("2020-07-01", tz="America/New_York")
    assert frame.ranked.cat.ordered


def test_a_workspace_with_several_frames_needs_a_name():
    with pytest.raises(did.DidError, match="panel, twins"):
        did.read(SAMPLES / "workspace.RData")
    chosen = did.read(SAMPLES / "workspace.RData", name="panel")
    pd.testing.assert_frame_equal(chosen, did.read(SAMPLES / "alone.rds"))
    with pytest.raises(did.DidError, match="saveRDS"):
        did.read(SAMPLES / "with_function.RData")


def test_sas_files(balanced):
    towns = did.read(SAMPLES / "towns.sas7bdat.xz")
    assert values(towns.town) == ["Köln", MISSING, "Île"] and values(towns.y) == [0, -1.25, MISSING]
    assert_same(
        did.fit(FORMULA, SAMPLES / "balanced.sas7bdat.xz"), did.fit(FORMULA, balanced[:240])
    )
