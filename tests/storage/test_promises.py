"""Programs written for a release keep working, and what it stored keeps opening."""

import lzma
import pickle

import interface
import pandas as pd
import pytest
from matplotlib import pyplot
from specimens import specimens, tables
from stored import FOLDER

import did
from did.engines import METHODS


def test_the_interface_is_the_recorded_one():
    recorded, current = set(interface.FILE.read_text("utf-8").splitlines()), set(interface.lines())
    assert not recorded - current, "users rely on these"
    assert not current - recorded, "record these with: python tests/interface.py"
    assert set(METHODS) <= set(specimens())


def test_this_version_has_a_stored_pickle():
    assert (FOLDER / f"{did.__version__}.pickle.xz").exists()
    assert (FOLDER / f"{did.__version__}-variants.pickle.xz").exists()


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*[0-9].pickle.xz")), ids=lambda path: path.name
)
def test_stored_results_open_whole(path):
    with lzma.open(path) as file:
        objects, expected = pickle.load(file), pickle.load(file)
    for name, stored in objects.items():
        for table, frame in expected[name].items():
            # A band is drawn anew, through a factorisation that differs between machines.
            fixed = frame.drop(columns=["band_low", "band_high"], errors="ignore")
            ours = tables(stored)[table][fixed.columns]
            pd.testing.assert_frame_equal(
                ours, fixed, check_dtype=False, check_column_type=False, rtol=1e-9, obj=name
            )
        for attribute in (own for own in dir(specimens()[name]) if own[0] != "_"):
            assert attribute in dir(stored), (name, attribute)
        assert str(stored)
        if hasattr(stored, "summary"):
            assert "<table" in stored.summary().as_html()
        if hasattr(stored, "plot") and not isinstance(stored, pd.DataFrame):
            assert stored.plot() is not None
            pyplot.close("all")
