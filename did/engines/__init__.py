"""The estimators. Each turns a ``Panel`` into a ``Fit``."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping
from typing import Any

from did.engines.base import Method
from did.importing import imported


class Registry(MutableMapping[str, type[Method]]):
    """The methods by name. One that is entered by its path is imported when it is looked up."""

    def __init__(self) -> None:
        self._entries: dict[str, Any] = {}

    def __getitem__(self, name: str) -> type[Method]:
        entry = self._entries[name]
        engine: type[Method] = imported(entry) if isinstance(entry, str) else entry
        return engine

    def __setitem__(self, name: str, entry: type[Method] | str) -> None:
        self._entries[name] = entry

    def __delitem__(self, name: str) -> None:
        del self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


# A method's line in did/__init__.py enters it here.
METHODS = Registry()
