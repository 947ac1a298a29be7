"""Let the maketables package read results, whichever of the two is imported first.

Results follow its plug-in format (see ``results.columns``), but it tries that format last. Before,
it takes whatever has ``params``, ``bse`` and ``pvalues`` for a model of statsmodels, and would
print a result's event study without the overall effect. So results get an extractor of their own.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from did.results.columns import Tabled

_EXTRACTORS = "maketables.extractors"


def register_when_imported() -> None:
    """Register now, or wait: maketables is slow to import, and reads no entry points."""
    if sys.modules.get(_EXTRACTORS) is not None:
        _register(sys.modules[_EXTRACTORS])
    else:
        sys.meta_path.insert(0, _Watcher())


def _register(extractors: Any) -> None:
    if not hasattr(extractors, "PluginExtractor"):  # a release without the plug-in format
        return

    class ResultExtractor(extractors.PluginExtractor):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, Tabled)

    extractors.register_extractor(ResultExtractor())
    # The first extractor that accepts a model wins, and register_extractor can only append.
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", [])
    registry.sort(key=lambda extractor: not isinstance(extractor, ResultExtractor))


class _Watcher(MetaPathFinder):
    """Leaves every import alone but that of maketables' extractors."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _EXTRACTORS:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is not None and spec.loader is not None:
            spec.loader = _ThenRegister(spec.loader)
        return spec


class _ThenRegister(Loader):
    """Loads the module with its real loader, and then registers the extractor."""

    def __init__(self, loader: Loader) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module)
