"""Fit Parquet files and Spark frames one partition of whole units at a time.

There is one copy of the loader and of each engine, and it runs whole on every partition. A back
end (``parquet``, ``spark``) cuts the rows by unit, ``passes`` answers the reductions that the fit
makes through ``numerics.across``, ``covariance`` adds up its sampling error, and ``guard`` checks
that all partitions end alike. ``support`` and ``inputs`` refuse what cannot be done in this way.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol

from did import progress
from did.data.large import is_spark_frame, parquet_files
from did.data.load import Subgroups, load
from did.data.panel import Panel
from did.data.terms import Scope
from did.engines.base import Method
from did.formula import Spec
from did.partitions.covariance import summed
from did.partitions.frames import Categories, as_frame
from did.partitions.guard import Agreed
from did.partitions.inputs import inputs
from did.partitions.parquet import Parquet
from did.partitions.passes import Partitions, in_passes
from did.partitions.spark import Spark
from did.partitions.support import require_supported
from did.results import Result

__all__ = ["fit", "require_supported", "source_of", "summed"]

ROWS = 1_000_000  # in a partition

Estimator = Callable[[Panel, Subgroups], Result]


class Source(Protocol):
    """``categories`` are the declared levels of columns that arrive as plain text."""

    names: list[str]
    categories: Categories

    def split(self, columns: list[str], size: int) -> AbstractContextManager[Partitions]:
        """Cut the columns, by the first, into Arrow tables of about ``size`` rows."""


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


def _fit_one(
    estimate: Estimator, spec: Spec, scope: Scope, categories: Categories, table: Any
) -> Agreed:
    panel, subgroups = load(spec, as_frame(table, categories), scope)
    return Agreed(estimate(panel, subgroups))
