"""What a pickle or a copy holds: the name ``did.storage.restore``, and a versioned state.

``records`` names what can be stored, ``state`` writes and reads states, ``containers`` does so
for other libraries' objects, and ``old_paths`` and ``migration`` open what earlier versions wrote.
The records name every room, so they are imported only once something is stored or opened.
"""

from __future__ import annotations

import copyreg
from dataclasses import is_dataclass
from types import ModuleType
from typing import Any

from did.importing import on_import
from did.storage import old_paths


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it can never move."""
    from did.storage.state import object_of

    return object_of(state)


def _reduce(stored: Any) -> Any:
    from did.storage.records import NAMES
    from did.storage.state import state_of

    if type(stored) not in NAMES:
        return stored.__reduce_ex__(2)
    return restore, (state_of(stored),)


def install() -> None:
    """Tell ``pickle``, and with it ``copy`` and joblib, how to write and read our objects."""
    on_import("did.", _make_storable, may_be_empty=old_paths.MODULES)


def _make_storable(module: ModuleType) -> None:
    for kind in list(vars(module).values()):
        is_defined_here = isinstance(kind, type) and kind.__module__ == module.__name__
        if is_defined_here and (is_dataclass(kind) or hasattr(kind, "_fields")):
            copyreg.pickle(kind, _reduce)
    old_paths.answer_in(module)
