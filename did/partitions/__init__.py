"""Fit Parquet files and Spark frames one partition of whole units at a time.

There is one copy of the loader and of each engine, and it runs whole on every partition. A back
end (``parquet``, ``spark``) cuts the rows by unit, ``passes`` answers the reductions that the fit
makes through ``numerics.across``, ``covariance`` adds up its sampling error, and ``guard`` checks
that all partitions end alike. ``support`` and ``inputs`` refuse what cannot be done in this way.
``cross_sections`` are only condensed in passes, and then fitted in memory.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol

from did import progress
from did.data.condensing import Kept, Readings
from did.data.large import is_spark_frame, parquet_files
from did.data.load import Subgroups, load
from did.data.panel import Panel
from did.data.terms import Scope
from did.engines.base import Method
from did.formula import Spec
from did.partitions.covariance import fitted
from did.partitions.cross_sections import Condensed, condense_one
from did.partitions.frames import Categories, as_frame
from did.partitions.guard import Agreed, Outcome, Printed
from did.partitions.inputs import as_spelt, inputs
from did.partitions.parquet import Parquet
from did.partitions.passes import Partitions, in_passes
from did.partitions.spark import Spark
from did.partitions.support import refusal, require_supported, require_whole_units
from did.results import Result

__all__ = [
    "Source",
    "condensed",
    "fit",
    "fitted",
    "refusal",
    "require_supported",
    "source_of",
    "studied",
]

ROWS = 1_000_000  # in a partition

Estimator = Callable[[Panel, Subgroups], Result]


class Source(Protocol):
    """``categories`` are the declared levels of columns that arrive as plain text."""

    names: list[str]
    categories: Categories

    def split(self, columns: list[str], size: int) -> AbstractContextManager[Partitions]:
        """Cut the columns, by the first, into Arrow tables of about ``size`` rows."""

    def chunks(self, columns: list[str], size: int) -> AbstractContextManager[Partitions]:
        """Cut them anywhere, and in the same places in every pass."""


def source_of(data: Any) -> Source | None:
    """Return the back end for the data, or None if they are for memory."""
    if is_spark_frame(data):
        return Spark(data)
    files = parquet_files(data)
    return Parquet(data, files) if files else None


def fit(spec: Spec, source: Source, scope: Scope, method: Method, estimate: Estimator) -> Result:
    """Load and ``estimate`` every partition, until they agree on one result.

    ``method`` holds only the options of every method if the design has yet to choose one.
    """
    require_supported(method, spec)
    columns, constants = inputs(spec, source.names, scope)
    fit_one = partial(_fit_one, estimate, spec, constants, source.categories)
    with progress.shown(method.progress), source.split(columns, ROWS) as partitions:
        agreed: Agreed = in_passes(fit_one, partitions)
    return agreed.result


def condensed(spec: Spec, source: Source, scope: Scope, kept: Kept, shown: bool) -> Readings:
    """Return a few rows that give the same fit as all the cross-sections."""
    columns, constants = inputs(spec, source.names, scope)
    spec = as_spelt(spec, source.names, scope)
    one = partial(condense_one, spec, kept, constants, source.categories)
    with progress.shown(shown), source.chunks(columns, ROWS) as chunks:
        rows: Condensed = in_passes(one, chunks)
    return rows.readings


def studied(
    spec: Spec, source: Source, scope: Scope, study: Callable[[Panel], Outcome], shown: bool
) -> Outcome:
    """Run a check that reduces through ``across``, until all partitions print the same."""
    require_whole_units(spec)
    columns, constants = inputs(spec, source.names, scope)
    study_one = partial(_study_one, study, spec, constants, source.categories)
    with progress.shown(shown), source.split(columns, ROWS) as partitions:
        printed: Printed[Outcome] = in_passes(study_one, partitions)
    return printed.outcome


def _study_one(
    study: Callable[[Panel], Outcome], spec: Spec, scope: Scope, categories: Categories, table: Any
) -> Printed[Outcome]:
    return Printed(study(load(spec, as_frame(table, categories), scope)[0]))


def _fit_one(
    estimate: Estimator, spec: Spec, scope: Scope, categories: Categories, table: Any
) -> Agreed:
    panel, subgroups = load(spec, as_frame(table, categories), scope)
    return Agreed(estimate(panel, subgroups))
