"""What is stored today is a plain, versioned state, and stays readable as classes change."""

import copy
import dataclasses
import decimal
import importlib
import io
import pickle
import subprocess
import sys
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
import pytest
import records
from answers import answers, differences
from variants import ADJUSTED, panel, variants

import did
from did.storage import containers, migration, old_paths, restore
from did.storage.fields import Record
from did.storage.records import NAMES, RECORDS, ROOMS
from did.storage.state import state_of

ADVICE = """The fields of stored records have changed. A new record, or a new field with a default,
needs nothing more. For any other change, write an @upgrade in did/storage/migration.py, and raise
VERSION if a release has written the present one. Then run: python tests/records.py"""


def test_each_record_has_the_recorded_fields():
    assert records.current() == records.recorded(), ADVICE


def test_names_and_classes_pair_off():
    assert len(NAMES) == len(RECORDS) == sum(len(room.RECORDS) for room in ROOMS)
    assert not RECORDS.keys() & containers.BUILDERS.keys()


def test_old_paths_lead_to_one_record_each():
    for path, names in old_paths.PATHS.items():
        for attribute, name in names.items():
            occupant = getattr(importlib.import_module(path), attribute)
            advice = f"0.1.0's pickles need {path}.{attribute}; give today's another name."
            assert old_paths.OLD_NAMES[occupant] == name, advice
            if isinstance(occupant, type):
                assert issubclass(occupant, tuple) == (name in old_paths.TUPLE_FIELDS), advice


def test_everything_returned_is_made_of_records():
    for name, call in variants().items():
        try:
            records.assert_plain(call())
        except Exception as error:
            error.add_note(f"The call is {name!r}.")
            raise


def through_joblib(thing):
    joblib.dump(thing, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


def through_oldest_protocol(thing):
    return pickle.loads(pickle.dumps(thing, 0))


@pytest.mark.parametrize("way", [copy.copy, copy.deepcopy, through_joblib, through_oldest_protocol])
def test_copies_answer_alike(way):
    result = did.att_gt(ADJUSTED, panel(), by="half")
    assert not list(differences(answers(way(result)), answers(result), same_setup=True))


def test_caches_are_not_stored():
    result = did.did_l(ADJUSTED, panel(), effects=2)
    before = len(pickle.dumps(result))
    answers(result)
    assert len(pickle.dumps(result)) == before


def test_what_is_shared_is_stored_once():
    result = did.att_gt(ADJUSTED, panel())
    first, second = copy.deepcopy(restore(state_of((result, result))))
    assert first is second is not result
    assert len(pickle.dumps(state_of((result, result)))) < len(pickle.dumps(result)) + 50


LABELS = [
    pd.Index(["a", None, "c"]),
    pd.Index(["a", None, "c"], dtype="string"),
    pd.Index(["a", "b", "c"], dtype=object),
    pd.Index([("a", 1), 2.5, decimal.Decimal(3)], tupleize_cols=False),
    pd.Index([1, None, 2**62 + 1], dtype="Int64"),
    pd.Index([True, None, False], dtype="boolean"),
    pd.Index([1.5, None, 2], dtype="Float64"),
    pd.RangeIndex(2, 8, 2),
    pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    pd.MultiIndex.from_arrays([[1, 1, 2], ["a", "b", "a"]], names=["x", "y"]),
    pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    pd.date_range("2020-01-01", periods=3, freq="MS"),
    pd.DatetimeIndex(["2020-01-01", None, "2021-01-01"]).as_unit("s"),
    pd.date_range("2020-10-25", periods=3, freq="h", tz="Europe/London")[[0, 2, 1]],
    pd.interval_range(0, 3),
    pd.to_timedelta([1, 2, 4], "D"),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_pandas_objects_come_back_exactly(labels):
    column = labels.to_flat_index()
    series = pd.Series(column, labels, dtype=column.dtype, name=("a", 1))
    frame = pd.DataFrame({"a": series, "b": np.float32(1), "c": 2}).set_axis(labels, axis=1)
    things = labels, series, frame, frame.iloc[:0], frame.iloc[:, :0], list(labels)
    ours = restore(pickle.loads(pickle.dumps(state_of(things))))
    pd.testing.assert_index_equal(ours[0], labels, exact=True)
    pd.testing.assert_series_equal(ours[1], series, check_index_type=True, check_exact=True)
    for pair in zip(ours[2:5], things[2:5], strict=True):
        pd.testing.assert_frame_equal(*pair, check_index_type=True, check_exact=True)
    assert repr(ours[5]) == repr(things[5])


def note_state(version=migration.VERSION, name="note", **fields):
    return {"version": version, "value": [name, {"kind": "k", "message": "m"} | fields]}


def test_a_field_with_a_default_may_be_absent():
    assert restore(note_state()) == did.Note("k", "m")


@pytest.mark.parametrize(
    "state",
    [note_state(migration.VERSION + 1), note_state(name="later"), note_state(later=1)],
    ids=["version", "record", "field"],
)
def test_a_newer_state_is_refused(state):
    with pytest.raises(did.DidError, match=r"newer version of did.*--upgrade"):
        restore(state)


class Remark(did.Note):
    pass


def test_a_subclass_of_the_users_keeps_its_type():
    assert pickle.loads(pickle.dumps(Remark("k", "m"))) == Remark("k", "m")


def old_pickle(path, name, **attributes):
    """Write what 0.1.0 would have for an object of this class."""
    state = b"".join(
        pickle.dumps(key, 2)[2:-1] + (v[2:-1] if isinstance(v, bytes) else pickle.dumps(v, 2)[2:-1])
        for key, v in attributes.items()
    )
    return b"\x80\x02c" + f"{path}\n{name}\n".encode() + b")\x81}(" + state + b"ub."


@dataclasses.dataclass(frozen=True)
class Renamed:
    words: str


class Paired(NamedTuple):
    words: str


@pytest.mark.parametrize("path", ["did.errors", "did.report.commands"])
@pytest.mark.parametrize("successor", [Renamed, Paired, str])
def test_an_old_record_can_become_anything(monkeypatch, path, successor):
    def upgrade(fields):
        words = fields["message"]
        return words if successor is str else Record("successor", {"words": words})

    monkeypatch.setitem(RECORDS, "successor", successor)
    monkeypatch.setitem(migration._UPGRADES, ("note", 0), upgrade)
    monkeypatch.setitem(old_paths.PATHS, path, {"Note": "note"})
    old_paths.answer_in(importlib.import_module(path))
    note = old_pickle(path, "Note", kind="k", message="m")
    spec = dict.fromkeys(["treatment", "covariates", "unit", "time"])
    outcome = pickle.loads(old_pickle("did.formula.spec", "Spec", outcome=note, **spec)).outcome
    assert type(outcome) is successor and outcome == successor("m")


def test_an_old_pickle_opens_before_did_is_imported():
    stored = old_pickle("did.report.page", "Section", heading="Found")
    lost = old_pickle("did.workflows.comparison", "Comparison", results={}, notes=(), _facts=stored)
    code = f"import pickle; assert pickle.loads({lost!r})._facts.heading == 'Found'"
    subprocess.run([sys.executable, "-c", code], check=True)
