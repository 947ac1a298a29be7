"""A result as an R or Stata command was asked to report it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from did.errors import DidError, listing
from did.results.call import Request
from did.results.effects import Effects, Rows
from did.results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class _Narrowed(Result):
    """Its table holds only the rows asked for. ``aggregate`` still gives them all."""

    _shown: Effects = field(kw_only=True)

    @property
    def _main(self) -> Effects:
        return self._shown

    def _in_time_units(self) -> Effects | None:
        return self.aggregate("event")


def requested(
    result: Result, request: Request, keep: Callable[[Any], bool] = lambda key: True
) -> Result:
    """Record the request, and make the table that of the kept rows of its aggregation."""
    result = replace(result, _call=replace(result._call, request=request), _aggregations={})
    kind = request.kind
    if kind is None or kind == "simple":
        return result
    effects = result.aggregate(kind)
    rows, keys = effects._rows, effects._rows.keys[kind]
    kept = np.array([keep(key) for key in keys])
    if not kept.any():
        raise DidError(f"None of the rows asked for exists; there are {listing(keys, 30)}.")
    shown = Rows(
        keys={kind: keys[kept]},
        at=rows.at[kept],
        overall_at=rows.overall_at,
        reference=rows.reference[kept],
        n_treated=rows.n_treated[kept],
        n_control=rows.n_control[kept],
    )
    state = {part.name: getattr(result, part.name) for part in fields(Result)}
    return _Narrowed(**state, _shown=replace(effects, _rows=shown))


def cohorts_at_fixed_sizes(result: Result, window: Any = None) -> Effects:
    """Aggregate by cohort, with an overall error that takes the cohorts' sizes as known."""
    effects, model = result.aggregate("cohort", window), result._members[0].model
    assert model is not None
    cells = model.cells
    is_post = cells.event >= (window[0] if window else 0)
    cohort = np.unique(cells.cohort[is_post], return_inverse=True)[1]
    is_counted = np.isfinite(cells.estimate[is_post])
    n_cells = np.maximum(np.bincount(cohort, is_counted), 1)
    sizes = np.bincount(cohort, cells.mass[is_post] * is_counted) / n_cells
    shares = sizes * effects._estimated / sizes[effects._estimated].sum()
    rows = effects._estimates.take(effects._rows.at)
    overall = rows.combine(shares[:, None])
    meaning = f"{effects._overall_meaning}, taken as known"
    return replace(effects, _estimates=rows.followed_by(overall), _overall_meaning=meaning)
