"""Make the public function of a call that studies the rows but is not a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, Protocol, TypeVar, cast

from did.api import Keywords, caller_scope, published, specify, warn_of_losses
from did.checks.findings import Findings
from did.data.load import load
from did.data.panel import Panel
from did.formula import Spec
from did.results.context import working

Found = TypeVar("Found", covariant=True)


class Study(Protocol[Found]):
    """An ``OnPanel`` class whose fields are the call's options and whose docstring is its help."""

    def run(self, panel: Panel) -> Found: ...


def study_function(
    call: Callable[Keywords, Study[Found]],
) -> Callable[Concatenate[str | Spec, Any, Keywords], Found]:
    kind: Any = call

    def function(formula: str | Spec, data: Any, **options: Any) -> Found:
        spec = specify(formula, options)
        chosen = kind.from_options(dict(spec.options))
        panel = load(spec, data, caller_scope())[0]
        with working(chosen.progress):
            found = chosen.run(panel)
        if isinstance(found, Findings):
            warn_of_losses(found.notes)
        return cast(Found, found)

    return published(function, kind, kind.run.__annotations__["return"])
