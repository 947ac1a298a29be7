"""Make the public function of a check that reads the rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, Protocol, TypeVar, cast

from did.api import Keywords, caller_scope, published, specify, warn_of_losses
from did.checks.findings import Findings
from did.data.load import load
from did.data.panel import Panel
from did.engines.powers import centred
from did.formula import Spec
from did.results.context import working

Outcome = TypeVar("Outcome", covariant=True)


class Study(Protocol[Outcome]):
    """An ``OnPanel`` class whose fields are the call's options and whose docstring is its help."""

    def run(self, panel: Panel) -> Outcome: ...


def study_function(
    call: Callable[Keywords, Study[Outcome]],
) -> Callable[Concatenate[str | Spec, Any, Keywords], Outcome]:
    study_class: Any = call

    def function(formula: str | Spec, data: Any, **options: Any) -> Outcome:
        spec = specify(formula, options)
        study = study_class.from_options(dict(spec.options))
        panel = load(spec, data, caller_scope(), study.takes_cross_sections)[0]
        if study.is_linear_in_covariates:
            panel = centred(panel)
        with working(study.progress):
            outcome = study.run(panel)
        if isinstance(outcome, Findings):
            warn_of_losses(outcome.notes)
        return cast(Outcome, outcome)

    return published(function, study_class, study_class.run.__annotations__["return"])
