"""Let the maketables package read results, whichever of the two is imported first.

Results follow its plug-in format (see ``results.columns``), but it tries that format last. Before,
it takes whatever has ``params``, ``bse`` and ``pvalues`` for a model of statsmodels, and would
print a result's event study without the overall effect. So results get an extractor of their own.
"""

from __future__ import annotations

from typing import Any

from did.results.columns import Tabled


def register(extractors: Any) -> None:
    """maketables reads no entry points, so this is called once its extractors are imported."""
    if not hasattr(extractors, "PluginExtractor"):  # a release without the plug-in format
        return

    class ResultExtractor(extractors.PluginExtractor):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, Tabled)

    extractors.register_extractor(ResultExtractor())
    # The first extractor that accepts a model wins, and register_extractor can only append.
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", [])
    registry.sort(key=lambda extractor: not isinstance(extractor, ResultExtractor))
