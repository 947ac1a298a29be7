"""An event study as sensitivity and pre-trend power read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from did.checks.shared.fixed_base import fitted_paths, path_of
from did.checks.shared.trend_path import TrendPath
from did.errors import DidError, Note, listing
from did.numerics import Array
from did.report.page import Page, Section
from did.results import Effects
from did.results.context import Context


@dataclass(frozen=True)
class Trends:
    """An event study's paths, one per subgroup."""

    paths: Sequence[TrendPath]
    notes: tuple[Note, ...]
    context: Context

    @classmethod
    def of(cls, effects: Effects) -> Trends:
        if effects.kind != "event":
            raise DidError(f"This needs an event study, not {effects.kind!r} effects: use 'event'.")
        if effects._fitted is not None:
            paths, notes = fitted_paths(effects._fitted)
            return cls(paths, (*effects.notes, *notes), effects._context)
        # A study from ``Effects.from_event_study`` is measured against event −1.
        has_error = np.isfinite(effects._columns["std_error"])
        events = effects._rows.keys["event"].to_numpy(dtype=float)[has_error]
        path = path_of(effects._estimates, effects._rows.at[has_error], events, base=-1)
        return cls([path], (), effects._context)

    def targets(self, target: Any) -> tuple[list[Array], str]:
        """Return the target's weights on each path, and its name."""
        weights, names = zip(*(_target_weights(path, target) for path in self.paths), strict=True)
        if not all(path.spread(row) for path, row in zip(self.paths, weights, strict=True)):
            raise DidError("The target has no sampling error; check the covariance.")
        return list(weights), "; ".join(dict.fromkeys(names))

    def by_subgroup(self, frame: pd.DataFrame, column: str) -> Any:
        """Return a column as a series by subgroup, or as one number if there are no subgroups."""
        if self.context.by:
            return frame.set_index(self.context.by)[column]
        return float(frame[column].iloc[0])

    def page(self, title: str, facts: dict[str, str], sections: tuple[Section, ...]) -> Page:
        fit = {name: text for name, text in self.context.facts.items() if name == "Formula"}
        bases = ", ".join(dict.fromkeys(f"{path.base:g}" for path in self.paths))
        fit["Estimates"] = f"{self.context.title}, against event {bases}"
        return Page(title, fit | facts, sections, self.notes)


def _target_weights(path: TrendPath, target: Any) -> tuple[Array, str]:
    """Return the target's weight on each row of the path, and its name."""
    effects = path.events[path.events >= 0].tolist()
    names = listing([f"{event:g}" for event in effects], 12)
    if isinstance(target, str) and target == "mean":
        return (path.events >= 0) / len(effects), f"the mean effect at events {names}"
    try:
        if not isinstance(target, Mapping | pd.Series):
            is_one = np.ndim(target) == 0
            target = {target: 1} if is_one else dict(zip(effects, target, strict=True))
        given = {event: float(weight) for event, weight in target.items() if weight != 0}
    except (TypeError, ValueError):
        given = {}
    if not given or not set(given) <= set(effects) or not np.isfinite([*given.values()]).all():
        raise DidError(
            f"target must be 'mean', one of the events {names}, a dict of weights by those events, "
            f"or a list with a weight for each of the {len(effects)}, not all 0."
        )
    if list(given.values()) == [1]:
        name = f"the effect at event {min(given):g}"
    else:
        name = " + ".join(f"{weight:.3g} × event {event:g}" for event, weight in given.items())
    return np.array([given.get(event, 0.0) for event in path.events]), name
