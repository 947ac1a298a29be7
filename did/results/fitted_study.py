"""What an event study was aggregated from, for the checks that need its leads on another base."""

from __future__ import annotations

from dataclasses import dataclass

from did.inference.aggregation import Window
from did.inference.cells import CellModel
from did.inference.estimates import Sampling
from did.results.call import Call


@dataclass(frozen=True)
class FittedStudy:
    """``members`` has one model for each subgroup."""

    members: tuple[tuple[CellModel, Sampling], ...]
    call: Call
    window: Window
    balance: float | None
