"""sunab() as plain dummies, for the models that did.sun_abraham does not take.

Their period is already an event time, or they lack the effects of the unit or of the period.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from did.data.timeline import show
from did.errors import DidError
from did.inference.estimates import Estimates
from did.interop.r.arguments import numbers_in
from did.interop.r.design import Rows, call_in
from did.numerics import Array
from did.numerics.codes import dummy_codes, first_positions
from did.numerics.matrices import ratio


@dataclass(frozen=True)
class Sunab:
    cohort: str
    period: str
    references: list[float]
    shown: str  # "event", "att" or "no_agg"

    @classmethod
    def of(cls, term: str) -> Sunab:
        _, arguments, named = call_in(term)
        arguments += [named.pop(key) for key in ("cohort", "period") if key in named]
        shown = [key for key in ("att", "no_agg") if key in named and named.pop(key).text[0] == "T"]
        if len(arguments) != 2 or named.keys() - {"ref.p"}:
            raise DidError(
                "sunab() is supported with the cohort, the period, ref.p, att and no_agg."
            )
        references = numbers_in(named["ref.p"]) if named else [-1.0]
        return cls(arguments[0].text, arguments[1].text, references, next(iter(shown), "event"))

    def is_relative(self, rows: Rows) -> bool:
        periods = rows.numbers(self.period)
        return bool(np.nanmin(periods) < 0 < np.nanmax(periods) and 0 in periods)

    def _events(self, rows: Rows) -> Array:
        """NaN marks the never treated."""
        cohort, period = rows.numbers(self.cohort), rows.numbers(self.period)
        if not self.is_relative(rows):
            return np.where(np.isin(cohort, period), period - cohort, np.nan)
        return np.where(pd.Series(period).groupby(cohort).transform("max") < 0, np.nan, period)

    def require(self, rows: Rows) -> None:
        rows.require(self.cohort, as_levels=True)
        rows.require(self.period)
        earliest = pd.Series(self._events(rows)).groupby(rows.numbers(self.cohort)).transform("min")
        is_kept = np.zeros(len(rows.kept), dtype=bool)
        is_kept[rows.kept] = ~(earliest >= 0)
        rows.keep(is_kept, "of cohorts that are always treated")

    def _cells(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Return each row's cell or -1, and the cells' event times and cohorts."""
        event, cohort = self._events(rows), rows.numbers(self.cohort)
        has_cell = np.isfinite(event) & ~np.isin(event, self.references)
        codes = (
            np.unique(np.nan_to_num(values), return_inverse=True)[1] for values in (event, cohort)
        )
        cell = dummy_codes(has_cell, *codes)
        first = np.flatnonzero(has_cell)[first_positions(cell[has_cell])]
        return cell, event[first], cohort[first]

    def columns(self, rows: Rows) -> dict[str, Array]:
        cell, events, cohorts = self._cells(rows)
        rows.require_room(len(events))
        names = (
            f"{self.period}::{show(e)}:cohort::{show(g)}"
            for e, g in zip(events, cohorts, strict=True)
        )
        return {name: cell == code for code, name in enumerate(names)}

    def averaged(
        self, rows: Rows, weights: Array, names: list[str], estimates: Estimates
    ) -> tuple[list[str], Estimates]:
        """The cells are the last of the estimates. Weigh those that exist by their rows."""
        if self.shown == "no_agg":
            return names, estimates
        cell, events, _ = self._cells(rows)
        others, cells = np.split(np.arange(len(names)), [len(names) - len(events)])
        sizes = np.bincount(cell + 1, weights)[1:] * np.isfinite(estimates.values[cells])
        groups = {f"{self.period}::{show(event)}": events == event for event in np.unique(events)}
        groups = {"ATT": events >= 0} if self.shown == "att" else groups
        shares = np.column_stack([ratio(sizes * marks, sizes @ marks) for marks in groups.values()])
        is_known = shares.sum(axis=0) > 0
        means = estimates.take(cells).combine(shares[:, is_known])
        labels = [name for name, known in zip(groups, is_known, strict=True) if known]
        return [names[at] for at in others] + labels, estimates.take(others).followed_by(means)
