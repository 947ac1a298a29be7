"""Each unit's history as arrays of units × observed periods, with cross-sections collapsed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from did.data.collapse import Collapse
from did.data.panel import Clustering, Panel, not_finite
from did.errors import DidError
from did.numerics import Array, across


@dataclass(frozen=True)
class Histories:
    """``exists`` marks the rows, and ``seen`` those that have an outcome; elsewhere ``outcome`` is
    0. ``treatment`` and the ``others`` are NaN where unknown. Axes of length 1 broadcast. ``set``
    numbers the sets of units within which comparisons are made, and ``cluster`` is None where
    units are the clusters.
    """

    periods: Array
    exists: Array
    seen: Array
    outcome: Array
    treatment: Array
    weights: Array
    covariates: tuple[Array, ...]
    others: tuple[Array, ...]
    set: Array
    cluster: Array | None

    @property
    def mean_weights(self) -> Array:
        """Each unit's mean weight where it has an outcome, or 0 if it has none."""
        seen = np.broadcast_to(self.seen, self.outcome.shape)
        return np.asarray(np.where(seen, self.weights, 0).sum(axis=1) / seen.sum(axis=1).clip(1))

    def rows(self, panel: Panel, marked: Array) -> Array:
        """Turn a mask of units × observed periods into a row array of the panel."""
        position = np.searchsorted(self.periods, panel.index.period).clip(max=len(self.periods) - 1)
        return np.asarray(marked[panel.index.unit, position])


def with_whole_groups(panel: Panel, method: str) -> Panel:
    """Check that clusters hold whole units, which here also goes for cross-sections."""
    index, way = panel.index, panel.clusters[0]
    if way.codes is None:
        shared = None if way.shared is None else index.unit
        way = replace(Clustering.of_units(panel.spec.unit, index), shared=shared)
        return replace(panel, clusters=(way,))
    if not panel.is_nested(index.unit, way.codes):
        raise DidError(
            f"{method} needs each {panel.spec.unit} to lie in one {way.name} (the cluster)."
        )
    return panel


def has_unit_trends(panel: Panel) -> bool:
    return any(term.slope for term in panel.spec.fixed_effects)


def read_histories(panel: Panel, method: str) -> Histories:
    index, codes, periods = panel.index, panel.clusters[0].sums_units_by, panel.periods
    rows = _Rows(
        exists=panel.used,
        weights=np.where(not_finite(panel.weights), 0, panel.weights),
        outcome=panel.outcome,
        treatment=panel.treatment,
        covariates=list(panel.covariates.values()),
        others=list(panel.other_treatments.values()),
    )
    if not index.is_grid:
        rows = _collapsed(panel, rows)

    def observed(values: Array) -> Array:
        return values if values.shape[1] in (1, len(periods)) else values[:, periods]

    exists, weights = observed(rows.exists), observed(rows.weights)
    outcome, treatment = observed(rows.outcome), observed(rows.treatment)
    covariates = [observed(values) for values in rows.covariates]
    seen, known = exists & ~not_finite(outcome), exists & ~not_finite(treatment)
    if not known.all():
        treatment = np.where(known, treatment, np.nan)
    if not seen.all():
        outcome = np.where(seen, outcome, 0)
        covariates = [np.where(seen, values, 0) for values in covariates]
    return Histories(
        periods=periods,
        exists=exists,
        seen=seen,
        outcome=outcome,
        treatment=treatment,
        weights=weights if weights.shape[1] == 1 else weights * seen,
        covariates=tuple(covariates),
        others=tuple(np.where(exists, observed(values), np.nan) for values in rows.others),
        set=_sets(panel, method),
        cluster=None if codes is None else index.per_unit(codes, panel.used)[0],
    )


class _Rows(NamedTuple):
    exists: Array
    weights: Array
    outcome: Array
    treatment: Array
    covariates: list[Array]
    others: list[Array]


def _collapsed(panel: Panel, rows: _Rows) -> _Rows:
    """Average cross-sections within each unit and period."""
    index, cells = panel.index, Collapse(panel, panel.index.unit)
    has_outcome = np.isfinite(rows.outcome)
    weights = cells.total(rows.weights * has_outcome)
    # A row with no outcome is dropped, unless such rows are all that dates the cell's dose.
    is_bare = (weights == 0)[index.unit, index.period]
    counted = rows.weights * (has_outcome | is_bare)
    return _Rows(
        exists=cells.total() > 0,
        weights=weights,
        outcome=cells.mean(rows.outcome, rows.weights),
        treatment=cells.doses(rows.treatment, counted),
        covariates=[cells.doses(values, counted) for values in rows.covariates],
        others=[cells.doses(values, counted) for values in rows.others],
    )


def _sets(panel: Panel, method: str) -> Array:
    """Read region^year as: compare within region."""
    index, spec = panel.index, panel.spec
    factors = [np.zeros(len(index.units), dtype=np.intp)]
    for effect in panel.effects:
        term = effect.term
        if term.slope and term.columns == (spec.unit,):
            continue
        by_unit = [index.per_unit(f, panel.used) for f in effect.factors if f is not index.period]
        is_by_period = not term.slope and spec.time in term.columns
        if not is_by_period or any(across.anywhere(varies) for _, varies in by_unit):
            raise DidError(
                f"{method} cannot use the fixed effect {term}. It takes region^{spec.time}, for a "
                f"region that is fixed for each unit, and {spec.unit}[{spec.time}]."
            )
        factors += [codes for codes, _ in by_unit]
    return across.crossed(*factors) if len(factors) > 1 else factors[0]
