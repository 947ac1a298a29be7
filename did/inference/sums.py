"""What a linear estimator keeps so that it can be recomputed without any one cluster.

Such an estimator is θ = c′Z. The *features* Z = Σ_g Z_g are sums of the outcome over rows, cluster
by cluster, and the *loading* c depends on the design alone. Without cluster g it is
θ₍g₎ = c₍g₎′(Z − Z_g). The jackknife needs only these values. The moderated variance also asks how
they would vary with other outcomes, which the loadings and the exposure answer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from did.numerics import Array, Matrix

CELLS, OVERALL = "cells", "overall"


@dataclass(frozen=True)
class Deletions:
    """A fit's numbers without each cluster, one row per cluster, and NaN where none is left.

    ``cells`` and ``masses`` have a column for each of the fit's cells. ``overall`` is there if the
    fit has an overall effect of its own, and ``tables`` for each of its tables with estimates.
    ``doubtful`` marks the clusters without which a refit might drop further rows or choose another
    reference. Their numbers keep the whole fit's choices, so the jackknife refits them instead.
    """

    cells: Array
    masses: Array
    overall: Array | None = None
    tables: dict[str, Array] = field(default_factory=dict)
    doubtful: Array | None = None

    def with_rows(self, rows: Array, others: Deletions) -> Deletions:
        """Put other numbers in the place of some clusters'."""

        def merged(numbers: Array, new: Array | None) -> Array:
            numbers = numbers.copy()
            numbers[rows] = new
            return numbers

        return Deletions(
            cells=merged(self.cells, others.cells),
            masses=merged(self.masses, others.masses),
            overall=None if self.overall is None else merged(self.overall, others.overall),
            tables={
                name: merged(table, others.tables[name]) for name, table in self.tables.items()
            },
        )


class ClusterSums(ABC):
    """Holds sums by cluster and no rows, so a result may keep it. Its methods do the work."""

    @abstractmethod
    def deletions(self) -> Deletions:
        """Return what refitting without each cluster would give."""

    @abstractmethod
    def exposure(self) -> Matrix:
        """Return (strand, period) × features, sparse.

        Row s·T + t is the change in the features when 1 is added to the outcome of all rows of
        strand s in period t. A *strand* is the rows of one cluster that share a history of
        treatment, and T counts all periods of the timeline.
        """

    @abstractmethod
    def loadings(self, block: str, weights: Array) -> Array:
        """Return (clusters + 1) × features × combinations: c₍g₎ for each g, and last c itself.

        ``block`` is CELLS, OVERALL or a table's name. ``weights`` is (clusters + 1) × the block's
        numbers × combinations, since each deletion averages with its own cohort shares. A number
        that a deletion removes has weight 0 there, and must not make the answer NaN.
        """
