"""What a Stata command declares, and its way from the data to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from did.checks.findings import Findings
from did.formula import Spec
from did.interop.fitting import fitted
from did.interop.program import Counterpart
from did.interop.stata.dataset import Average, Dataset
from did.interop.stata.syntax import Line
from did.results import Result


@dataclass(frozen=True, kw_only=True)
class Command(Counterpart):
    """In ``name`` and ``aliases``, capitals mark the shortest abbreviation.

    run : reads a line and does what it says.
    role : an "estimation" gets a copy of the data, cut to its if and in; a "postestimation" reads
        the last estimates; a "statement" changes the data for the lines that follow.
    average : lets estat follow it.
    """

    run: Callable[[Line, Dataset], Any]
    role: Literal["estimation", "postestimation", "statement"] = "estimation"
    aliases: tuple[str, ...] = ()
    average: Average | None = None


def fit(data: Dataset, spec: Spec, **options: Any) -> Result:
    """Fit on the variables named so far, with the options that are not None."""
    return fitted(spec, data.frame(), notes=data.notes, **options)


def noted(findings: Findings, data: Dataset) -> Findings:
    """Add what if and in left out."""
    return replace(findings, _page=replace(findings._page, _notes=(*data.notes, *findings.notes)))
