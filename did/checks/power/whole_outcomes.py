"""Draw studies of counts or shares, which do not split into a level and an error.

Each cluster takes an untreated one as its donor. Its units, or in cross-sections its rows, then
take the outcomes of the donor's in turn, with their weights, offsets and covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from did.checks.power.draws import Draws
from did.checks.shared.errors import MIN_DONORS
from did.data.panel import Panel
from did.errors import Note
from did.numerics import Array
from did.numerics.codes import renumber
from did.numerics.matrices import ratio

_ONE_WAY = Note(
    "partial dependence",
    "Counts and shares are drawn whole, which keeps only their dependence within units or within "
    "the first kind of cluster. If the rest matters, the real power is lower.",
)


@dataclass(frozen=True)
class _Members:
    """The units of a panel or the rows of cross-sections, in groups. Rows draw within their period,
    which is their ``stratum``. ``stock`` is groups × strata, and counts those who ``can_serve``.
    """

    position: Array
    group: Array
    stratum: Array
    can_serve: Array
    stock: Array

    @classmethod
    def of(cls, panel: Panel) -> _Members:
        index, codes = panel.index, panel.clusters[0].codes
        is_untreated = _is_never_treated(panel)
        if index.is_grid:
            position = np.flatnonzero(panel.rows_by_unit)
            is_nested = codes is not None and panel.is_nested(index.unit, codes)
            group = index.per_unit(
                codes if codes is not None and is_nested else index.unit, panel.used
            )[0][position]
            stratum = np.zeros_like(position)
            can_serve = (is_untreated & (panel.rows_by_unit == len(panel.periods)))[position]
        else:
            position = np.flatnonzero(index.full(panel.used))
            group = np.zeros_like(position) if codes is None else codes[position]
            stratum, can_serve = (
                renumber(index.period[position])[0],
                is_untreated[index.unit[position]],
            )
        group = renumber(group)[0]
        stock = np.zeros((group.max() + 1, stratum.max() + 1), dtype=np.intp)
        np.add.at(stock, (group[can_serve], stratum[can_serve]), 1)
        return cls(position, group, stratum, can_serve, stock)

    @property
    def donors(self) -> Array:
        return np.flatnonzero(self.stock.all(axis=1))

    def sources(self, rng: np.random.Generator) -> Array:
        """Return the position that each member draws from."""
        n_groups, n_strata = self.stock.shape
        cell, stock = self.group * n_strata + self.stratum, self.stock.ravel()
        order = np.lexsort((rng.random(len(cell)), cell))
        served = rng.choice(self.donors, n_groups)[self.group] * n_strata + self.stratum
        turn = np.argsort(order)
        if n_groups == 1:  # the members are independent
            turn = rng.integers(stock[served])
        on_offer, starts = order[self.can_serve[order]], np.cumsum(stock) - stock
        return np.asarray(self.position[on_offer[starts[served] + turn % stock[served]]])


def _is_never_treated(panel: Panel) -> Array:
    """Mark the units that are untreated on all their rows, or whose treatment never changes."""
    index = panel.index
    if panel.design.is_absorbing:
        return np.asarray(panel.cohorts.dates[panel.cohorts.code] > panel.span[1])
    return index.count_by_unit(index.per_unit(panel.treatment, panel.used)[1]) == 0


@dataclass(frozen=True)
class WholeOutcomes(Draws):
    """Counts, which an effect multiplies."""

    adds_effects = False

    members: _Members
    keeps_dependence: bool

    @classmethod
    def of(cls, panel: Panel) -> Self:
        members, way = _Members.of(panel), panel.clusters[0]
        found = len(members.donors) if len(members.stock) > 1 else members.stock.min()
        if found < MIN_DONORS:
            raise panel.error(
                f"For counts and shares, power needs {MIN_DONORS} untreated clusters that are seen "
                f"in every period; there are {found}. family='linear' draws from the treated too."
            )
        is_kept = len(panel.clusters) == 1 and way.coordinates is None
        if panel.index.is_grid and way.codes is not None:
            is_kept &= panel.is_nested(panel.index.unit, way.codes)
        return cls(members, is_kept)

    @property
    def words(self) -> str:
        if len(self.members.stock) == 1:
            return "each row draws the outcome of an untreated one"
        n_donors = len(self.members.donors)
        return f"each group draws the outcomes of one of {n_donors:,} untreated groups"

    @property
    def caveats(self) -> tuple[Note, ...]:
        return () if self.keeps_dependence else (_ONE_WAY,)

    def scale(self, outcome: str) -> str:
        return f"log mean {outcome}"

    def untreated(self, panel: Panel, rng: np.random.Generator) -> Panel:
        source = np.arange(panel.index.shape[0])
        source[self.members.position] = self.members.sources(rng)

        def drawn(values: Array) -> Array:
            return values if len(values) == 1 else values[source]

        return replace(
            panel,
            outcome=drawn(panel.outcome),
            weights=drawn(panel.weights),
            columns={name: drawn(values) for name, values in panel.columns.items()},
            covariates={name: drawn(values) for name, values in panel.covariates.items()},
        )

    def with_effect(self, panel: Panel, effect: float, seed: int) -> Panel:
        return replace(panel, outcome=panel.outcome * np.exp(effect * panel.treatment))


@dataclass(frozen=True)
class WholeShares(WholeOutcomes):
    """Outcomes between 0 and 1. An effect fills some of the ``room`` that the untreated have above
    them in each period: by turning zeros into ones at random, or else in proportion.
    """

    room: Array = field(default_factory=lambda: np.ones(1))
    is_binary: bool = False

    @classmethod
    def of(cls, panel: Panel) -> Self:
        weights, totals = panel.outcome_totals(panel.treatment.astype(np.intp), 2)
        room = 1 - ratio(totals[0], weights[0], totals[0].sum() / weights[0].sum())
        is_binary = np.isin(panel.on_rows(panel.outcome), (0, 1)).all()
        return replace(super().of(panel), room=room, is_binary=bool(is_binary))

    @property
    def largest_effect(self) -> float:
        return float(self.room[-1])

    def scale(self, outcome: str) -> str:
        return outcome

    def with_effect(self, panel: Panel, effect: float, seed: int) -> Panel:
        filled = ratio(effect, self.room).clip(max=1)[panel.index.period] * panel.treatment
        if self.is_binary:
            filled = np.random.default_rng(seed).random(panel.index.shape) < filled
        return replace(panel, outcome=panel.outcome + filled * (1 - panel.outcome))
