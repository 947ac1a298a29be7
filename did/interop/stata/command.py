"""What a Stata command declares, and its way from the data to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from did.checks.findings import Findings
from did.formula import Spec
from did.interop.fitting import fitted
from did.interop.program import Counterpart
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import Line
from did.results import Result


@dataclass(frozen=True, kw_only=True)
class Command(Counterpart):
    """In ``name`` and ``aliases``, capitals mark the shortest abbreviation.

    run : reads a line and does what it says.
    role : an "estimation" gets a copy of the data, cut to its if and in, and returns its output or
        an ``Estimation``. A "postestimation" or a "report" reads estimates; a report's line may
        hold undefined macros, as in a file's name. A "statement" changes the data for the lines
        that follow. A "text" command has a grammar of its own, and reads ``line.rest``.
    takes_by : whether it works within the groups of a by prefix.
    """

    run: Callable[[Line, Dataset], Any]
    role: Literal["estimation", "postestimation", "report", "statement", "text"] = "estimation"
    aliases: tuple[str, ...] = ()
    takes_by: bool = False


def fit(data: Dataset, spec: Spec, **options: Any) -> Result:
    """Fit on the variables named so far, with the options that are not None."""
    return fitted(spec, data.frame(), notes=data.notes, **options)


def noted(findings: Findings, data: Dataset) -> Findings:
    """Add what if and in left out."""
    return replace(findings, _page=replace(findings._page, _notes=(*data.notes, *findings.notes)))
