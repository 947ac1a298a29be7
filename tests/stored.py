"""Pickle one of everything, with what it answers. Run at a release, on the oldest dependencies."""

import lzma
import pickle
from pathlib import Path

from answers import answers
from specimens import specimens, tables
from variants import variants

import did

FOLDER = Path(__file__).with_name("stored")


def specimens_with_tables():
    # The objects go first, since asking for a table fills their caches.
    objects = pickle.dumps(specimens())
    return objects + pickle.dumps({name: tables(thing) for name, thing in specimens().items()})


def variants_with_answers():
    """Each object is a pickle of its own, so that one that fails to open hides no other."""
    entries = {}
    for name, call in variants().items():
        thing = call()
        entries[name] = pickle.dumps(thing), answers(thing)
    return pickle.dumps(entries)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for suffix, content in (("", specimens_with_tables), ("-variants", variants_with_answers)):
        path = FOLDER / f"{did.__version__}{suffix}.pickle.xz"
        if not path.exists():
            path.write_bytes(lzma.compress(content()))
