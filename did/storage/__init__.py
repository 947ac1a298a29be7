"""What a pickle or a copy holds: the name ``did.storage.restore``, and a versioned state.

``records`` names what can be stored, ``state`` writes and reads states, ``containers`` does so
for other libraries' objects, and ``migration`` opens what earlier versions wrote.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any

from did.storage import migration
from did.storage.records import RECORDS
from did.storage.state import object_of, state_of


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it can never move."""
    return object_of(state)


def _reduce(stored: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    return restore, (state_of(stored),)


def install() -> None:
    """Tell ``pickle``, and with it ``copy`` and joblib, how to write and read our objects."""
    for kind in RECORDS.values():
        if isinstance(kind, type):
            copyreg.pickle(kind, _reduce)
    migration.answer_to_old_paths()
