"""Turn an object into a state of builtins and NumPy arrays, and back.

A state is ``{"version": 1, "value": ...}``. Within it a list is always a record,
``[name, fields]``, and everything else stands for itself. An object that is held twice is one
list held twice, which ``pickle`` writes once.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from did.storage import containers
from did.storage.fields import Record, fields_of, too_new
from did.storage.migration import VERSION, upgraded
from did.storage.records import NAMES

_ATOMS = frozenset({type(None), bool, int, float, str})


def state_of(stored: Any) -> dict[str, Any]:
    return {"version": VERSION, "value": _Writer().write(stored)}


def object_of(state: dict[str, Any]) -> Any:
    version = state["version"]
    if version > VERSION:
        raise too_new(f"version {version} of the format")
    return _Reader(version).read(state["value"])


class _Writer:
    def __init__(self) -> None:
        # Each value is kept beside its state, so that no other can take its id.
        self._written: dict[int, tuple[Any, Any]] = {}

    def write(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._written:
            self._written[id(value)] = value, self._state(value)
        return self._written[id(value)][1]

    def _state(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self.write, value))
        if type(value) is dict and _ATOMS.issuperset(map(type, value)):
            return {key: self.write(item) for key, item in value.items()}
        record = _record_of(value)
        if record is None:
            return value
        return [record.name, {name: self.write(item) for name, item in record.fields.items()}]


def _record_of(value: Any) -> Record | None:
    """Return None for what pickles as itself: arrays, and labels of the user's own types."""
    if type(value) in NAMES:
        return Record(NAMES[type(value)], fields_of(value))
    if type(value) is partial and value.func in NAMES:
        return Record(NAMES[value.func], {"args": value.args, "keywords": value.keywords})
    return containers.record_of(value)


class _Reader:
    def __init__(self, version: int) -> None:
        self._version = version
        self._read: dict[int, Any] = {}

    def read(self, state: Any) -> Any:
        if type(state) not in (tuple, dict, list):
            return state
        if id(state) not in self._read:
            self._read[id(state)] = self._value(state)
        return self._read[id(state)]

    def _value(self, state: Any) -> Any:
        if type(state) is tuple:
            return tuple(map(self.read, state))
        if type(state) is dict:
            return {key: self.read(item) for key, item in state.items()}
        name, fields = state[0], self.read(state[1])
        if name in containers.BUILDERS:
            return containers.BUILDERS[name](**fields)
        return upgraded(Record(name, fields), self._version)
