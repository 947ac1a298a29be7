"""Condense cross-sections a chunk at a time, so that the fit itself can be made in memory.

No row needs to meet the others of its unit, so nothing is shuffled or copied.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from did.data.condensing import Kept, Readings, condensed, joined
from did.data.table import Table
from did.data.terms import Scope
from did.formula import Spec
from did.partitions.frames import Categories, as_frame
from did.partitions.support import refusal

MAX_VALUES = 30_000_000  # of the condensed rows
_FEWEST_TO_REPEAT = 200_000  # rows, below which condensing again is not worth its time


@dataclass(frozen=True)
class Condensed:
    """Some chunks' rows. ``least`` is how many there were when they were last condensed."""

    readings: Readings
    spec: Spec
    kept: Kept
    least: int

    @classmethod
    def of(cls, readings: Readings, spec: Spec, kept: Kept) -> Condensed:
        rows = condensed(readings, spec, kept)
        assert rows is not None
        if len(rows) * (len(rows.covariates) + len(rows.table.names)) > MAX_VALUES:
            what = f"cross-sections in which {len(rows):,} rows or more differ in"
            if kept == "patterns":
                raise refusal(f"{what} their covariates", "Round them, choose estimator='reg'")
            raise refusal(f"{what} their groups and clusters", "Use coarser ones")
        return cls(rows.detached(), spec, kept, len(rows))

    def merged(self, other: Condensed) -> Condensed:
        rows, least = joined(self.readings, other.readings), max(self.least, other.least)
        if len(rows) > max(2 * least, _FEWEST_TO_REPEAT):
            return Condensed.of(rows, self.spec, self.kept)
        return Condensed(rows, self.spec, self.kept, least)


def condense_one(
    spec: Spec, kept: Kept, scope: Scope, categories: Categories, chunk: Any
) -> Condensed:
    return Condensed.of(Readings.of(spec, Table(as_frame(chunk, categories)), scope), spec, kept)
