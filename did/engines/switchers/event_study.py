"""DID_ℓ and its placebos, as one cell for each horizon and date of the first switch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from did.engines.notes import shortfall
from did.engines.switchers.comparison import Comparison, Span
from did.engines.switchers.contrasts import Contrasts, Term
from did.errors import Note
from did.inference.cells import Cells
from did.numerics import Array
from did.numerics.codes import renumber
from did.progress import track


@dataclass(frozen=True)
class Row:
    """One event time: the switchers ``chosen`` in its ``comparison``, and their cells, which are
    the ``parameters`` of those numbers.
    """

    event: int
    comparison: Comparison
    chosen: Array
    weight: Array  # discounted
    cells: Cells
    parameters: Array

    @property
    def classes(self) -> Array:
        return np.asarray(self.comparison.classes[self.chosen])

    @property
    def shares(self) -> Array:
        return np.asarray(self.cells.mass / self.cells.mass.sum())

    @property
    def estimate(self) -> float:
        return float(self.shares @ self.cells.estimate)


@dataclass(frozen=True)
class EventStudy:
    """Adds rows to ``contrasts``. With ``trends`` the outcome is a first difference, and a row adds
    up all shorter ones. ``times`` are the periods' points in time. ``pooled`` says that first
    treatments are continuous, so that no two switchers share one.
    """

    contrasts: Contrasts
    times: Array
    normalized: bool
    discount: float
    trends: bool
    pooled: bool

    def seen_before(self, leads: int) -> Array:
        """Mark the classes seen in all of the last ``leads`` + 1 periods before their switch."""
        return self.contrasts.paths.seen_at(-1 - np.arange(leads + 1))

    def eligible(self, span: Span, selected: Array) -> Array:
        """Narrow the selected classes to those that a row on this span can use."""
        for needed in self.required(span):
            selected = selected & self.contrasts.matched(needed)
        if self.trends and span.is_placebo:
            selected = selected & self.seen_before(span.horizon)
        return np.asarray(selected)

    def required(self, span: Span) -> list[Span]:
        """Return the spans over which a switcher needs controls, to be in a row on this one."""
        if not self.trends:
            return [span]
        return [span, *(Span.effect(horizon) for horizon in range(1, span.horizon + 1))]

    def feasible(self, spans: list[Span], selected: Array) -> list[Span]:
        """Cut the list after the last span that some switcher has."""
        length = 0
        for position, span in enumerate(track(spans, "Comparisons"), start=1):
            if self.eligible(span, selected).any():
                length = position
        return spans[:length]

    def rows(self, spans: dict[int, Span], selected: Array) -> list[Row]:
        """Add a row for each event time that some selected class has."""
        rows = (self.row(event, spans[event], selected) for event in track(spans, "DID_ℓ"))
        return [row for row in rows if row]

    def cells(self, rows: list[Row], with_reference: bool) -> Cells:
        """Join the rows' cells, which are the parameters so far, and add the reference period's."""
        cells = Cells.joined([row.cells for row in rows])
        if not with_reference:
            return cells
        cohort, first = np.unique(cells.cohort, return_index=True)
        zeros = self.contrasts.new(len(cohort))
        reference = Cells.of(
            np.full(len(cohort), -1),
            self.contrasts.values[zeros],
            cohort=cohort,
            time=self.times[np.searchsorted(self.times, cohort) - 1],
            reference=True,
            n_treated=cells.n_treated[first],
            n_control=cells.n_control[first],
        )
        return Cells.joined([cells, reference])

    def row(self, event: int, span: Span, selected: Array) -> Row | None:
        """Add one cell for each date at which the selected classes switch."""
        paths, comparison = self.contrasts.paths, self.contrasts.compare(span)
        selected = self.eligible(span, selected)
        if not selected.any():
            return None
        chosen = selected[comparison.classes]
        classes, weight = comparison.classes[chosen], self._weights(comparison, chosen)
        cell, switches = renumber(paths.switch[classes])
        mass, divisor = self._denominators(span, classes, weight, cell)
        parameters = self.contrasts.new(len(switches))
        for term in self.terms(span):
            self._add_term(term, selected, switches, parameters, divisor, weight.sum())
        one = comparison.one_per_place(chosen)
        cells = Cells.of(
            np.full(len(switches), event),
            self.contrasts.values[parameters],
            cohort=self.times[switches],
            time=self.times[switches + event],
            mass=mass,
            n_treated=np.bincount(cell, paths.count[classes]),
            n_control=np.bincount(cell[one], comparison.control_units[chosen][one]),
        )
        return Row(event, comparison, chosen, weight=weight, cells=cells, parameters=parameters)

    def _weights(self, comparison: Comparison, chosen: Array) -> Array:
        return np.asarray((comparison.weight * self.discount**comparison.period)[chosen])

    def _denominators(
        self, span: Span, classes: Array, weight: Array, cell: Array
    ) -> tuple[Array, Array]:
        """Return each cell's mass in its row, and what its sum of gaps is divided by."""
        paths, mass = self.contrasts.paths, np.bincount(cell, weight)
        if not self.normalized:
            return mass, mass
        received = paths.received(classes, span.horizon)
        dose = np.bincount(cell, weight * paths.sign[classes] * received)
        if dose.min() > 0:
            return dose, dose
        # Crossing paths can cancel within a cell, so all share the row's dose.
        return mass, mass * dose.sum() / mass.sum()

    def terms(self, span: Span) -> list[Span]:
        """Return the spans whose gaps add up to a row."""
        if not self.trends:
            return [span]
        make = Span.placebo if span.is_placebo else Span.effect
        return [make(horizon) for horizon in range(1, span.horizon + 1)]

    def _add_term(
        self,
        span: Span,
        selected: Array,
        switches: Array,
        parameters: Array,
        divisor: Array,
        row_weight: float,
    ) -> None:
        paths, comparison = self.contrasts.paths, self.contrasts.compare(span)
        chosen = selected[comparison.classes]
        classes = comparison.classes[chosen]
        cell = np.searchsorted(switches, paths.switch[classes])
        term_weight = self._weights(comparison, chosen).sum()
        share = self.discount ** comparison.period[chosen] * row_weight / term_weight
        self.add(comparison, chosen, parameters[cell], paths.sign[classes] * share / divisor[cell])

    def add(
        self, comparison: Comparison, chosen: Array, parameter: Array, coefficient: Array
    ) -> None:
        """Add switchers to parameters. Those with the same first change form a cohort."""
        length = 0 if self.pooled else 1
        self.contrasts.add(Term(comparison, chosen, parameter, coefficient, cohort_length=length))

    def shortfall(
        self, noun: str, wanted: int | None, obtained: int, next_span: Span
    ) -> list[Note]:
        """Say whether the switchers or their controls ran out."""
        cause = "no switcher is observed for that long"
        paths = self.contrasts.paths
        period = paths.switch - 1 + next_span.horizon
        reach = np.flatnonzero(
            (paths.sign != 0) & (period >= max(next_span)) & (period < paths.n_periods)
        )
        present = [paths.present[reach, period[reach] - back] for back in (0, *next_span)]
        if np.all(present, axis=0).any():
            cause = "the switchers observed for that long have no controls left"
        return shortfall(noun, wanted, obtained, cause)
