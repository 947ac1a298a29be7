"""Import modules when they are first needed, and act on a module as soon as it is imported."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Collection, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Action = Callable[[ModuleType], None]


def imported(path: str) -> Any:
    """Return what "package.module:name" stands for."""
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


def on_import(prefix: str, action: Action, may_be_empty: Collection[str] = ()) -> None:
    """Call ``action`` on each module whose name has this prefix, now or once it is imported.

    The modules that ``may_be_empty`` are made up if they do not exist.
    """
    for name, module in list(sys.modules.items()):
        if name.startswith(prefix) and module is not None:
            action(module)
    sys.meta_path.insert(0, _Watcher(prefix, action, may_be_empty))


class _Watcher(MetaPathFinder):
    def __init__(self, prefix: str, action: Action, may_be_empty: Collection[str]) -> None:
        self._prefix, self._action, self._may_be_empty = prefix, action, may_be_empty

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(self._prefix):
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec is None and name in self._may_be_empty:
            spec = ModuleSpec(name, None, is_package=True)
        if spec is not None:
            spec.loader = _ThenAct(spec.loader, self._action)
        return spec


class _ThenAct(Loader):
    """Loads a module with its real loader, if it has one, and then acts on it."""

    def __init__(self, loader: Loader | None, action: Action) -> None:
        self._loader, self._action = loader, action

    def __getattr__(self, name: str) -> Any:  # such as get_code, which python -m asks for
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        if self._loader is not None:
            self._loader.exec_module(module)
        self._action(module)
