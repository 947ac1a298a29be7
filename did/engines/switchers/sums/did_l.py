"""DID_ℓ without each cluster: every number is a sum of groups' gaps over a sum of their amounts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from did.engines.base import Summing
from did.engines.strands import Strands
from did.engines.switchers.comparison import Span
from did.engines.switchers.estimated import Estimated
from did.engines.switchers.event_study import EventStudy, Row
from did.engines.switchers.sums.averages import Averages
from did.engines.switchers.sums.by_cluster import totals
from did.engines.switchers.sums.design import summing
from did.engines.switchers.sums.gaps import GapSums, Remainder
from did.engines.switchers.sums.layout import Piece
from did.inference.cells import Cells
from did.inference.sums import CELLS, OVERALL, ClusterSums, Deletions
from did.numerics import Array, Matrix
from did.numerics.matrices import ratio


@dataclass(frozen=True)
class DidLSums(ClusterSums):
    """The pieces' rows are the ``n_effects`` effects, the placebos, and then the paths' table.

    ``cell_of_row`` is for a fit that has one cell for each of its own rows. ``reference_of`` gives
    each of the rows' cells the reference cell of its cohort, or -1. ``sides`` are the directions
    that have a cost-benefit ratio, 1 for "in" and 0 for "out".
    """

    gaps: GapSums
    n_effects: int
    n_rows: int
    n_cells: int
    cell_of_row: Array | None
    reference_of: Array
    sides: Array
    normalized: bool
    weighs_mean_doses: bool

    def deletions(self) -> Deletions:
        blocks: dict[str, list[Array]] = {}
        masses = []
        for remainder in self.gaps.remainders():
            averages = self._averages(remainder)
            masses.append(averages[CELLS].masses)
            for name, block in averages.items():
                blocks.setdefault(name, []).append(block.values(remainder.gaps))
        tables = {name: np.vstack(values)[:-1] for name, values in blocks.items()}
        cells, overall = tables.pop(CELLS), tables.pop(OVERALL)
        return Deletions(cells, np.vstack(masses)[:-1], overall[:, 0], tables)

    def exposure(self) -> Matrix:
        return self.gaps.exposure()

    def loadings(self, block: str, weights: Array) -> Array:
        return self.gaps.loadings(weights, lambda remainder: self._averages(remainder)[block])

    def _averages(self, remainder: Remainder) -> dict[str, Averages]:
        row = self.gaps.layout.labels["row"]
        cells, rows = self._cells_and_rows(remainder)
        is_main = row < self.n_rows
        masses = np.zeros((len(remainder.gaps), self.n_cells))
        if self.cell_of_row is None:
            masses[:, : len(self.reference_of)] = cells.masses[:, : len(self.reference_of)]
            main = Averages(np.where(is_main, cells.target, -1), cells.coefficient, masses)
        else:
            masses[:, self.cell_of_row] = rows.masses[:, : self.n_rows] != 0
            target = np.where(is_main, self.cell_of_row[row.clip(max=self.n_rows - 1)], -1)
            main = Averages(target, rows.coefficient, masses)
        is_left = cells.masses[:, : len(self.reference_of)] != 0
        masses += totals(is_left * 1.0, self.reference_of, self.n_cells) > 0
        averages = {CELLS: main, **self._ratios(remainder)}
        if not is_main.all():
            target = np.where(is_main, -1, row - self.n_rows)
            averages["paths"] = Averages(target, rows.coefficient, rows.masses[:, self.n_rows :])
        return averages

    def _cells_and_rows(self, remainder: Remainder) -> tuple[Averages, Averages]:
        """Repeat ``EventStudy.row`` for all rows and deletions."""
        labels, amounts = self.gaps.layout.labels, remainder.amounts
        cell, row, term = labels["cell"], labels["row"], labels["term"]
        row_of_cell = np.zeros(cell.max() + 1, dtype=np.intp)
        row_of_cell[cell] = row
        by_row = partial(totals, codes=row_of_cell, size=row.max() + 1)

        mass = totals(amounts["weight"] * labels["is_whole"], cell, len(row_of_cell))
        row_weight, divisor = by_row(mass), mass
        if self.normalized:
            dose = totals(amounts["received"] * labels["is_whole"], cell, len(row_of_cell))
            cancels = (by_row(((mass > 0) & (dose <= 0)) * 1.0) > 0)[:, row_of_cell]
            shared = mass * ratio(by_row(dose), row_weight)[:, row_of_cell]
            mass, divisor = np.where(cancels, mass, dose), np.where(cancels, shared, dose)
        term_weight = totals(amounts["weight"], term, term.max() + 1)
        coefficient = ratio(row_weight[:, row], term_weight[:, term] * divisor[:, cell])
        row_mass = by_row(mass)
        share = ratio(mass[:, cell], row_mass[:, row])
        return Averages(cell, coefficient, mass), Averages(row, coefficient * share, row_mass)

    def _ratios(self, remainder: Remainder) -> dict[str, Averages]:
        """Repeat the cost-benefit ratios and their average."""
        labels, amounts = self.gaps.layout.labels, remainder.amounts
        position = np.full(2, -1)
        position[self.sides] = np.arange(len(self.sides))
        side = np.where(labels["row"] < self.n_effects, position[labels["rises"]], -1)
        if not len(self.sides):
            lost = np.zeros((len(remainder.gaps), 1))
            return {OVERALL: Averages(side, np.zeros_like(remainder.gaps), lost)}
        dose = totals(amounts["dose"], side, len(self.sides))
        size = dose
        if self.weighs_mean_doses:
            size = ratio(dose, totals(amounts["weight"], side, len(self.sides)))
        total = size.sum(axis=1, keepdims=True)
        coefficient = ratio(1.0, dose)[:, side]
        return {
            OVERALL: Averages(side.clip(max=0), coefficient * ratio(size, total)[:, side], total),
            "cost_benefit": Averages(side, coefficient, dose),
        }


def summing_of(
    estimated: Estimated,
    cells: Cells,
    path_rows: list[Row],
    same_switchers: bool | str,
    weighs_mean_doses: bool,
) -> Summing | None:
    """``cells`` are the fit's: those of ``estimated``, or one for each event time."""
    shared = []
    if same_switchers:
        shared = [estimated.effects[-1]]
    if same_switchers == "placebos":
        shared += estimated.placebos[-1:]
    study, rows = estimated.study, estimated.rows

    def gather(strands: Strands) -> DidLSums:
        effects = tuple(row.comparison.span for row in estimated.effects)
        pieces = _pieces(study, rows, path_rows, effects if same_switchers else ())
        periods, by_cohort = estimated.histories.periods, estimated.cells
        references, is_pooled = np.flatnonzero(cells.reference), cells is not by_cohort
        cohorts = by_cohort.cohort[~by_cohort.reference]
        reference_of = np.full(len(cohorts), references[0] if len(references) else -1)
        if len(references) > 1:
            reference_of = references[np.searchsorted(cells.cohort[references], cohorts)]
        events = [row.event for row in rows]
        return DidLSums(
            gaps=GapSums.gather(estimated.panel, study.contrasts, pieces, periods, strands),
            n_effects=len(effects),
            n_rows=len(rows),
            n_cells=len(cells),
            cell_of_row=np.searchsorted(cells.event, events) if is_pooled else None,
            reference_of=reference_of,
            sides=np.array([ratio.side == "in" for ratio in estimated.ratios], dtype=np.intp),
            normalized=study.normalized,
            weighs_mean_doses=weighs_mean_doses,
        )

    deciding = [(row.comparison.span, row.classes) for row in shared]
    return summing(gather, estimated.panel, study.contrasts, deciding)


def _pieces(
    study: EventStudy, rows: list[Row], path_rows: list[Row], shared: tuple[Span, ...]
) -> list[Piece]:
    """Return a piece for each term of each row. The fit's own rows need the ``shared`` spans."""
    paths = study.contrasts.paths
    pieces: list[Piece] = []
    for number, row in enumerate([*rows, *path_rows]):
        whole, switches = row.comparison.span, np.unique(paths.switch[row.classes])
        required = (*study.required(whole), *(shared if number < len(rows) else ()))
        selected = np.zeros(len(paths.count), dtype=bool)
        selected[row.classes] = True
        for span in study.terms(whole):
            comparison = study.contrasts.compare(span)
            chosen = selected[comparison.classes]
            classes, period = comparison.classes[chosen], comparison.period[chosen]
            sign, discount = paths.sign[classes], study.discount**period
            weight = discount * np.broadcast_to(paths.scale, paths.seen.shape)[classes, period]
            labels = {
                "row": np.full(len(classes), number),
                "term": np.full(len(classes), len(pieces)),
                "is_whole": np.full(len(classes), int(span == whole)),
                "cell": row.parameters[np.searchsorted(switches, paths.switch[classes])],
                "rises": (sign > 0).astype(np.intp),
            }
            amounts = {
                "weight": weight,
                "dose": weight * sign * paths.dose_at(classes, span.horizon - 1),
            }
            if study.normalized:
                amounts["received"] = weight * sign * paths.received(classes, span.horizon)
            pieces.append(Piece(span, classes, sign * discount, required, labels, amounts))
    return pieces
