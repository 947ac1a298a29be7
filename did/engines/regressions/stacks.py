"""Build the stacked panel, whose units are copies of the units, one for each stack they are in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from did.data.cohorts import Cohorts
from did.data.design import Design
from did.data.index import RowIndex
from did.data.panel import Clustering, Effect, Panel
from did.engines.linear import all_effects
from did.engines.strands import Strands
from did.errors import DidError
from did.numerics import Array
from did.numerics.codes import crossed, first_positions, renumber
from did.numerics.matrices import ratio

MAX_STACKED_ROWS = 100_000_000


@dataclass(frozen=True)
class Stack:
    """A cohort's data set, with masks of the ``cohorts`` and the ``periods`` that it holds."""

    cohort: int
    cohorts: Array
    periods: Array


@dataclass(frozen=True)
class Copies:
    """For each position on the stacked panel's first axis, its ``stack`` and its ``source``.

    Positions are units on a grid, and otherwise rows.
    """

    panel: Panel
    stack: Array
    source: Array

    @classmethod
    def of(cls, panel: Panel, stacks: list[Stack]) -> Copies:
        index = panel.index
        cohort = panel.cohorts.code[index.unit.ravel()]
        members = [
            stack.cohorts[cohort] & (index.is_grid or stack.periods[index.period])
            for stack in stacks
        ]
        if np.sum(members) * np.prod(index.shape[1:]) > MAX_STACKED_ROWS:
            raise DidError(f"The stacks would pass {MAX_STACKED_ROWS:,} rows. Use method='att_gt'.")
        stack, source = np.nonzero(members)
        return cls(panel, stack, source)

    def take(self, values: Array) -> Array:
        """Copy a row array of the panel."""
        return values if len(values) == 1 else values[self.source]

    def as_rows(self, codes: Array) -> Array:
        """Make a row array of one code per position."""
        return codes[:, None] if self.panel.index.is_grid else codes

    def units(self, stacks: list[Stack]) -> tuple[RowIndex, Cohorts]:
        """Number the copies of the units. Outside its cohort's stack, a copy is never treated."""
        index, cohorts = self.panel.index, self.panel.cohorts
        unit = index.unit.ravel()[self.source]
        copy = crossed(self.stack, unit)
        first = first_positions(copy)
        copies = RowIndex(
            index.units[unit[first]], index.timeline, self.as_rows(copy), self.take(index.period)
        )
        code, never = cohorts.code[unit[first]], len(cohorts.dates) - 1
        is_treated = code == np.array([stack.cohort for stack in stacks])[self.stack[first]]
        return copies, Cohorts.of(np.where(is_treated, code, never), cohorts.dates, cohorts.labels)

    def effect(self, effect: Effect, copies: RowIndex) -> Effect:
        """Give each stack its own levels of a fixed effect."""
        if effect.term.columns == (self.panel.spec.unit,):
            return Effect(effect.term, (copies.unit,))
        factors = [
            copies.period if codes is self.panel.index.period else self.take(codes)
            for codes in effect.factors
        ]
        term = replace(effect.term, columns=(" stack", *effect.term.columns))
        return Effect(term, (self.as_rows(self.stack), *factors))

    def clustering(self, way: Clustering) -> Clustering:
        """Keep all copies of a row in that row's cluster."""
        codes = way.codes
        if codes is None:
            codes = np.arange(way.size).reshape(self.panel.index.shape)
        return Clustering(way.name, self.take(codes), way.size)

    def strands(self, strands: Strands) -> tuple[Strands, Array]:
        """Give each stack its own copies of the strands, and tell which strand each one copies."""
        n_stacks = int(self.stack.max()) + 1
        pairs = self.take(strands.of_rows).astype(np.int64) * n_stacks + self.as_rows(self.stack)
        of_rows, distinct = renumber(pairs)
        source = distinct // n_stacks
        cluster, change = strands.cluster[source], strands.change[source]
        return Strands(of_rows, cluster, change, strands.cluster_codes), source


def stack_up(panel: Panel, stacks: list[Stack], reweight: bool) -> Panel:
    copies = Copies.of(panel, stacks)
    index, cohorts = copies.units(stacks)
    stack = copies.as_rows(copies.stack)
    treatment = None if panel.design.is_absorbing else copies.take(panel.treatment)
    windows = np.array([each.periods for each in stacks])
    _, *effects = all_effects(panel)  # the copies are the units, so their effects are implied
    stacked = Panel(
        spec=panel.spec,
        index=index,
        design=Design(panel.design.kind, cohorts, treatment),
        outcome=copies.take(panel.outcome),
        weights=copies.take(panel.weights),
        covariates={name: copies.take(values) for name, values in panel.covariates.items()},
        effects=tuple(copies.effect(effect, index) for effect in effects),
        clusters=tuple(map(copies.clustering, panel.clusters)),
        used=copies.take(panel.used) & windows[stack, index.period],
        notes=(),
    )
    if not reweight:
        return stacked
    if panel.index.is_grid:  # the weights give the ATT only on balanced stacks
        n_periods = windows[:, panel.periods].sum(axis=1)[copies.stack]
        why = "that lack a period of their window, which reweight= needs"
        stacked = stacked.drop_units(stacked.rows_by_unit < n_periods, "unbalanced", why)
    return _reweighted(stacked, stack)


def copied(panel: Panel, stacked: Panel) -> Array:
    """Mark the units × periods of a panel that some stack uses."""
    copy, period = np.nonzero(stacked.index.full(stacked.used))
    marked = np.zeros(panel.index.shape, dtype=bool)
    marked[panel.index.units.get_indexer(stacked.index.units)[copy], period] = True
    return marked


def _reweighted(stacked: Panel, stack: Array) -> Panel:
    """Give the controls of each stack and period the total weight of its treated."""
    index = stacked.index
    cell = index.full(crossed(stack, index.period))
    is_treated = np.isfinite(stacked.cohorts.dates)[stacked.cohort_codes]
    weights = index.full(np.where(stacked.used, stacked.weights, 0))
    treated = np.bincount(cell.ravel(), (weights * is_treated).ravel())
    control = np.bincount(cell.ravel(), (weights * ~is_treated).ravel())
    weights = weights * np.where(is_treated, control[cell] > 0, ratio(treated, control)[cell])
    why = "in periods that lack the treated or the controls"
    return replace(stacked, weights=weights).drop(weights == 0, "window", why)
