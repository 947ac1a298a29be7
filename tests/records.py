"""List each record's fields. Run this file to write records.txt."""

import inspect
import io
import pickle
from pathlib import Path

from did.storage.fields import defaults, field_names
from did.storage.records import RECORDS

FILE = Path(__file__).with_suffix(".txt")


def current():
    """A ? marks a field with a default. A drawing's fields are its arguments."""
    lines = {}
    for name, kind in sorted(RECORDS.items()):
        if isinstance(kind, type):
            names, optional = field_names(kind), defaults(kind)
        else:
            names = inspect.signature(kind).parameters
            optional = [key for key, entry in names.items() if entry.default is not entry.empty]
        lines[name] = " ".join(f"{key}?" if key in optional else key for key in names)
    return lines


def recorded():
    lines = (line.partition(":") for line in FILE.read_text("utf-8").splitlines() if line)
    return {name: fields.strip() for name, _, fields in lines}


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        package = module.partition(".")[0]
        assert package != "did" or (module, name) == ("did.storage", "restore"), (
            f"A returned object holds {module}.{name}, which has no record. Make it a dataclass, a "
            "named tuple or the function of a partial, and name it in did/storage/records/."
        )
        assert package in ("builtins", "datetime", "did", "numpy", "pytz", "zoneinfo"), (
            f"A returned object holds {module}.{name}. Hold arrays or builtins instead, or give "
            "it a record in did/storage/containers.py."
        )
        return super().find_class(module, name)


def assert_plain(thing):
    """Its pickle names one function of ours, and nothing of SciPy or pandas."""
    if type(thing).__module__.startswith("did."):
        _PlainUnpickler(io.BytesIO(pickle.dumps(thing))).load()


if __name__ == "__main__":
    lines = [f"{name}: {fields}".strip() for name, fields in current().items()]
    FILE.write_text("\n\n".join(lines) + "\n", "utf-8")
