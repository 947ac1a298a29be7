"""Condense many rows in few cells, such as a survey's, into a few rows that give the same fit.

A *cell* is the rows that agree in every label: unit, time, cohort, treatment, cluster, further
effects, subgroup, and what they lack. For a linear estimator, its rows give way to a few with the
same "moments" (see ``numerics.moments``). A logit needs the covariates themselves, so there only
the rows that share their "patterns" of covariates become one, with their mean outcome.

The loader and the engines then run as they always do. They count rows by ``repeats``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from did.data.factors import coded_covariates
from did.data.powers import Polynomial, far_polynomials
from did.data.table import Table, numbers
from did.data.terms import Scope, Terms, single_term
from did.formula import Spec
from did.formula.parser import column_names
from did.numerics import Array, across
from did.numerics.cells import cells_of, means_by_cell
from did.numerics.codes import first_positions
from did.numerics.moments import Coded, Column, StandIns, Weighed, expanded, stand_ins

Kept = Literal["moments", "patterns"]

FEWEST_ROWS = 50_000  # below this, condensing saves nothing
LEAST_GAIN = 2


class NeedsRows(Exception):
    """A fit has met something that condensed rows cannot tell. The message says what."""


@dataclass(frozen=True, kw_only=True)
class Readings:
    """The values of a formula's terms on the rows of a table.

    Once they are condensed, ``kept`` says how, and the table has an example row of each one's cell.
    """

    table: Table
    outcome: Array
    treatment: Array | None
    covariates: dict[str, Column]
    rows: Weighed
    polynomials: tuple[Polynomial, ...]
    kept: Kept | None = None

    @classmethod
    def of(cls, spec: Spec, table: Table, scope: Scope) -> Readings:
        treatment, weights = spec.treatment, spec.option("weights")
        if weights is not None:
            weights = numbers(table.column(weights, "the weights"), "the weights")
        covariates, polynomials = _centred(coded_covariates(spec.covariates, table, scope))
        return cls(
            table=table,
            outcome=single_term(spec.outcome, "the outcome", table, scope),
            treatment=single_term(treatment, "the treatment", table, scope) if treatment else None,
            covariates=covariates,
            rows=Weighed(weights),
            polynomials=polynomials,
        )

    def __len__(self) -> int:
        return len(self.outcome)

    def detached(self) -> Readings:
        """Let go of the table that the examples were taken from."""
        return replace(self, table=Table(self.table.frame()))


def _centred(covariates: dict[str, Column]) -> tuple[dict[str, Column], tuple[Polynomial, ...]]:
    numeric = {name: x for name, x in covariates.items() if not isinstance(x, Coded)}
    if len(numeric) < 2:
        return covariates, ()
    gaps = [~np.isfinite(x) for x in numeric.values() if not _is_finite(x)]
    used = ~np.any(gaps, axis=0) if gaps else np.ones(1, dtype=bool)
    row = int(used.argmax())
    on_one_row = across.picked(np.array([[float(x[row]) for x in numeric.values()]]), used[[row]])[
        0
    ]
    polynomials = far_polynomials(numeric, used, dict(zip(numeric, on_one_row, strict=True)))
    for polynomial in polynomials:
        covariates = covariates | polynomial.centred(numeric)
    return covariates, tuple(polynomials)


def label_columns(spec: Spec, table: Table) -> dict[str, str]:
    """Name the columns whose labels make the cells, with their roles."""
    roles = {spec.unit: "the unit", spec.time: "the time"}
    roles |= {name: "a fixed effect" for term in spec.fixed_effects for name in term.columns}
    for option, role in (("cohort", "the cohort"), ("by", "the subgroup")):
        if name := spec.option(option):
            roles.setdefault(name, role)
    clusters = spec.option("cluster") or ()
    if isinstance(clusters, str):
        clusters = [clusters] if clusters in table else column_names(clusters)
    return roles | {name: "the cluster" for name in clusters if name not in roles}


def condensed(readings: Readings, spec: Spec, kept: Kept, gain: float = 0) -> Readings | None:
    """Return None unless the rows become fewer by the factor ``gain``."""
    table, columns = readings.table, [readings.outcome, *readings.covariates.values()]
    labels = [table.column(name, role) for name, role in label_columns(spec, table).items()]
    keys = [*labels, *([] if readings.treatment is None else [readings.treatment])]
    defects = list(_defects(readings))
    if defects:
        keys += [*defects, *_missing_inputs(spec, table)]
    if kept == "patterns":
        keys += _patterns(columns[1:])
    rows_per_cell = 1 + len(columns) if kept == "moments" else 1
    found = cells_of(keys, most=len(readings) / (gain * rows_per_cell) if gain else np.inf)
    if found is None:
        return None
    cell, n_cells = found
    if not defects:
        return _of_stand_ins(readings, kept, [_condensed(cell, n_cells, columns, readings, kept)])
    is_unusable = np.any(defects, axis=0)
    parts = [_one_of_each(np.where(is_unusable, cell.astype(np.intp), -1), columns, readings.rows)]
    if not is_unusable.all():
        usable = np.where(is_unusable, -1, cell.astype(np.intp))
        parts.append(_condensed(usable, n_cells, columns, readings, kept))
    return _of_stand_ins(readings, kept, parts)


def _is_finite(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(np.isfinite(values.min() + values.max()))


def _defects(readings: Readings) -> Iterator[Array]:
    """Mark the rows that each cause makes unusable, so that their losses can be told apart."""
    if not _is_finite(readings.outcome):
        yield ~np.isfinite(readings.outcome)
    weights = readings.rows.weights
    if weights is not None and not (_is_finite(weights) and weights.min() > 0):
        yield from (~np.isfinite(weights), weights == 0, weights < 0)
    gaps = [
        column.codes < 0 if isinstance(column, Coded) else ~np.isfinite(column)
        for column in readings.covariates.values()
        if (column.codes.min() < 0 if isinstance(column, Coded) else not _is_finite(column))
    ]
    if gaps:
        yield np.any(gaps, axis=0)


def _missing_inputs(spec: Spec, table: Table) -> list[Array]:
    names = Terms(spec.covariates, "a covariate", table, {}).columns
    return [table.column(name, "a covariate").isna().to_numpy() for name in names]


def _patterns(covariates: Sequence[Column]) -> list[Array]:
    keys = [column.codes if isinstance(column, Coded) else column for column in covariates]
    return list({id(key): key for key in keys}.values())


def _condensed(
    cell: Array, n_cells: int, columns: list[Column], readings: Readings, kept: Kept
) -> StandIns:
    if kept == "moments":
        return stand_ins(cell, n_cells, columns, readings.rows)
    merged = means_by_cell(cell, n_cells, readings.outcome, readings.rows)
    return merged._replace(values=np.vstack([merged.values, _on_rows(columns[1:], merged.example)]))


def _one_of_each(cell: Array, columns: list[Column], rows: Weighed) -> StandIns:
    """Let one row of each cell be dropped for them all."""
    example, marked = first_positions(cell), cell >= 0
    counted = None if rows.repeats is None else rows.repeats[marked]
    repeats = np.bincount(cell[marked], counted)[cell[example]].astype(np.int64)
    weights: Array = repeats * 1.0
    if rows.weights is not None:
        weights = np.bincount(cell[marked], rows.weights[marked])[cell[example]]
    return StandIns(example, _on_rows(columns, example), weights, np.zeros(len(example)), repeats)


def _on_rows(columns: Sequence[Column], rows: Array) -> Array:
    values = np.empty((len(columns), len(rows)))
    for line, column in zip(values, columns, strict=True):
        line[:] = expanded(column.take(rows))
    return values


def _of_stand_ins(readings: Readings, kept: Kept, parts: list[StandIns]) -> Readings:
    rows = parts[0] if len(parts) == 1 else StandIns(*map(np.hstack, zip(*parts, strict=True)))
    outcome, *covariates = rows.values
    return replace(
        readings,
        table=readings.table.taken(rows.example),
        outcome=outcome,
        treatment=None if readings.treatment is None else readings.treatment[rows.example],
        covariates=dict(zip(readings.covariates, covariates, strict=True)),
        rows=Weighed(rows.weights, rows.squared_weights, rows.repeats),
        kept=kept,
    )


def joined(first: Readings, second: Readings) -> Readings:
    """Put the condensed rows of two parts of a table together."""

    def both(one: Array | None, other: Array | None) -> Array | None:
        return None if one is None else np.concatenate([one, np.asarray(other)])

    frames = [readings.table.frame() for readings in (first, second)]
    return replace(
        first,
        table=Table(pd.concat(frames, ignore_index=True)),
        outcome=np.concatenate([first.outcome, second.outcome]),
        treatment=both(first.treatment, second.treatment),
        covariates={
            name: np.concatenate([expanded(values), expanded(second.covariates[name])])
            for name, values in first.covariates.items()
        },
        rows=Weighed(*map(both, first.rows, second.rows)),
    )
