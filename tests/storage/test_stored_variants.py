"""What a release stored gives the answers that it gave then, also once it is stored anew."""

import functools
import lzma
import pickle

import pandas as pd
import pytest
from answers import REFUSED, ask, differences, printings, questions
from matplotlib import pyplot
from records import assert_plain
from stored import FOLDER

from did.storage.old_paths import PATHS

FILES = sorted(path.name for path in FOLDER.glob("*-variants.pickle.xz"))


@functools.cache
def entries(file):
    return pickle.loads(lzma.decompress((FOLDER / file).read_bytes()))


def wrong_answers(thing, expected, chosen=slice(None)):
    """Put the chosen questions to the object, and always ask for its tables."""
    asking = dict(questions(thing))
    for name, printing in printings(thing):
        asking[name] = lambda printing=printing: ask(printing) != REFUSED
    for name in dict.fromkeys(["tables", *list(expected)[chosen]]):
        yield from differences(ask(asking[name]), expected[name], (name,))


def draw(thing):
    if hasattr(thing, "plot") and not isinstance(thing, pd.DataFrame):
        assert thing.plot() is not None
        pyplot.close("all")


def check(file, shares):
    """Each object gets one of so many shares of the questions, in turn, before and after."""
    wrong = []
    for turn, (name, (stored, expected)) in enumerate(entries(file).items()):
        try:
            opened = pickle.loads(stored)
            assert_plain(opened)
            for step, thing in enumerate([opened, pickle.loads(pickle.dumps(opened))]):
                first = (turn + step) % shares
                chosen = slice(first, None, shares)
                wrong += [f"{name}: {text}" for text in wrong_answers(thing, expected, chosen)]
                if first == 0 or (step and "headlines" in expected):
                    draw(thing)
        except Exception as error:
            error.add_note(f"The stored object is {name!r}.")
            raise
    assert not wrong, "\n".join(wrong[:30])


@pytest.mark.parametrize("file", FILES)
def test_stored_objects_answer_as_they_did(file):
    check(file, shares=5)


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES)
def test_stored_objects_answer_every_question_as_they_did(file):
    check(file, shares=1)


def test_the_first_release_stored_each_of_its_classes():
    pickles = [stored for stored, _ in entries("0.1.0-variants.pickle.xz").values()]
    for path, names in PATHS.items():
        for name in names:
            word = bytes([len(name)]) + name.encode() + pickle.MEMOIZE
            assert any(path.encode() in stored and word in stored for stored in pickles), name
