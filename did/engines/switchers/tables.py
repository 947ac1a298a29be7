"""What lies behind DID_ℓ's rows: counts, doses, lags and treatment paths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from did.engines.switchers.event_study import EventStudy, Row
from did.engines.switchers.paths import Paths
from did.errors import DidError
from did.numerics import Array
from did.numerics.codes import first_positions


class PathEffects(NamedTuple):
    keys: pd.DataFrame
    weights: Array  # parameters × rows of the table
    rows: list[Row]


def counts_table(paths: Paths, rows: list[Row]) -> pd.DataFrame:
    """Give did_multiplegt_dyn's N and Switchers, plain and weighted, and the mean dose."""
    records = []
    for row in sorted(rows, key=lambda row: row.event):
        comparison, switchers = row.comparison, int(row.cells.n_treated.sum())
        weight = comparison.weight[row.chosen]
        one = comparison.one_per_place(row.chosen)
        dose = paths.sign[row.classes] * paths.dose_at(row.classes, comparison.span.horizon - 1)
        record = {
            "event": row.event,
            "nobs": switchers + int(row.cells.n_control.sum()),
            "n_treated": switchers,
            "nobs_weighted": weight.sum() + comparison.control_weight[row.chosen][one].sum(),
            "n_treated_weighted": weight.sum(),
            "mean_dose": np.average(dose, weights=row.weight),
        }
        records.append(record)
    return pd.DataFrame(records)


def periods_cumulated(paths: Paths, effects: list[Row]) -> float:
    """Return the mean number of periods over which a dose's effects are added up."""
    longest, doses, totals = effects[-1].event + 1, 0.0, 0.0
    for row in effects:
        classes = row.classes
        dose = paths.count[classes] * paths.sign[classes] * paths.dose_at(classes, row.event)
        periods = np.minimum(longest, paths.last[classes] - paths.switch[classes] + 1) - row.event
        doses, totals = doses + dose.sum(), totals + dose @ periods
    return totals / doses


def lag_weights(paths: Paths, effects: list[Row]) -> pd.DataFrame:
    """A normalised effect is a weighted mean of the effects of the current dose and its lags."""
    frames = []
    for row in effects:
        lags, signed = range(row.event + 1), row.weight * paths.sign[row.classes]
        doses = np.array([signed @ paths.dose_at(row.classes, row.event - lag) for lag in lags])
        frames.append(
            pd.DataFrame({"event": row.event, "lag": lags, "weight": doses / doses.sum()})
        )
    return pd.concat(frames, ignore_index=True)


def effects_by_path(study: EventStudy, effects: list[Row], used: Array, most: float) -> PathEffects:
    """Add the effects of the commonest paths to the study's parameters.

    Shares are of the ``used`` switchers seen along their whole path, matched with controls or not.
    """
    paths, length = study.contrasts.paths, effects[-1].event + 1
    records, rows = [], []
    for label, share, selected in _commonest_paths(paths, used, length, most):
        for effect in effects:
            row = study.row(effect.event, effect.comparison.span, selected)
            if row is None:
                continue
            count = int(row.cells.n_treated.sum())
            records.append({"path": label, "event": row.event, "n_treated": count, "share": share})
            rows.append(row)
    weights = np.zeros((len(study.contrasts.values), len(rows)))
    for column, row in enumerate(rows):
        weights[row.parameters, column] = row.shares
    return PathEffects(pd.DataFrame(records), weights, rows)


def _commonest_paths(
    paths: Paths, used: Array, length: int, most: float
) -> Iterator[tuple[str, float, Array]]:
    """Yield each path's treatments as text, its share of the switchers, and a mask of classes."""
    classes = np.flatnonzero(used & paths.seen_at(np.arange(-1, length)))
    if not len(classes):
        raise DidError(
            f"No switcher is seen along a whole path of {length} periods; lower effects=."
        )
    code = paths.codes(classes, length)
    examples = classes[first_positions(code)]
    doses = [np.zeros(len(examples)), *(paths.dose_at(examples, k) for k in range(length))]
    levels = paths.baseline[examples, None] + np.column_stack(doses)
    sizes = np.bincount(code, paths.count[classes])
    order = np.lexsort((*levels.T[::-1], -sizes))
    if most < 1:
        most = np.searchsorted(np.cumsum(sizes[order]), most * sizes.sum()) + 1
    for path in order[: int(most)]:
        selected = np.zeros(len(paths.count), dtype=bool)
        selected[classes[code == path]] = True
        label = ", ".join(f"{level:g}" for level in levels[path])
        yield label, sizes[path] / sizes.sum(), selected
