"""What a result remembers of the study, in words and labels, once the data are gone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from did import progress
from did.data.panel import Panel
from did.data.timeline import show
from did.engines.base import Fit, Method
from did.errors import Note, counted
from did.numerics import Array
from did.numerics.threads import single_threaded


@contextmanager
def working(shows_progress: bool) -> Iterator[None]:
    """Set the scene for any piece of numerical work."""
    with progress.shown(shows_progress), single_threaded():
        yield


@dataclass(frozen=True)
class Context:
    """Shared by a result and its aggregations. ``labels`` are the user's, by point in time."""

    title: str
    outcome: str
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    labels: dict[float, Any] = field(default_factory=dict)
    subgroups: pd.Index | None = None
    alpha: float = 0.05
    seed: int = 0
    progress: bool = True
    samples: tuple[dict[str, Any], ...] = ({},)  # each subgroup's rows in a publication table
    is_clustered: bool = False

    @property
    def by(self) -> list[str]:
        return [] if self.subgroups is None else [str(self.subgroups.name)]

    def joined(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Stack the subgroups' frames, with a column that names them."""
        if (subgroups := self.subgroups) is None:
            return frames[0]
        joined = pd.concat(frames, keys=subgroups, names=[subgroups.name])
        return joined.reset_index(0).reset_index(drop=True)

    def relabel(self, key: str, points: Array) -> pd.Index:
        if key == "event":
            return pd.Index(points.astype(np.int64) if np.all(points % 1 == 0) else points)
        distinct, position = np.unique(points, return_inverse=True)
        return pd.Index([self.labels[point] for point in distinct])[position]


def describe_fits(
    whole: Panel, fits: Sequence[Fit], method: Method, why: str, subgroups: pd.Index | None
) -> Context:
    """Sum up the fits, of which there is one per subgroup."""
    spec, timeline = whole.spec, whole.index.timeline
    prefixes = [""]
    notes = fits[0].panel.notes
    if subgroups is not None:
        prefixes = [f"{subgroups.name} = {show(label)}: " for label in subgroups]
        notes = whole.notes + tuple(
            Note(note.kind, prefix + note.message, note.rows, note.cells)
            for prefix, fit in zip(prefixes, fits, strict=True)
            for note in fit.panel.notes
        )
    each = [_facts(fit, method) for fit in fits]
    facts = {"Formula": str(spec), "Method": method.name + why}
    for name in dict.fromkeys(name for subgroup in each for name in subgroup):
        values = [subgroup.get(name, "none") for subgroup in each]
        differing = "; ".join(p + value for p, value in zip(prefixes, values, strict=True))
        facts[name] = values[0] if len(set(values)) == 1 else differing
    labels = dict(whole.design.cohorts.labels) if whole.design.cohorts else {}
    labels |= zip(timeline.points, timeline.labels, strict=True)
    if timeline.labels.dtype.kind == "i":  # a cohort column with gaps is read as floats
        dates = {at: float(label) for at, label in labels.items() if np.isfinite(at)}
        labels = {at: int(date) if date % 1 == 0 else date for at, date in dates.items()}
    return Context(
        title=method.title,
        outcome=spec.outcome,
        facts=facts,
        notes=notes,
        labels=labels,
        subgroups=subgroups,
        alpha=method.alpha,
        seed=method.seed,
        progress=method.progress,
        samples=tuple(_sample(fit, method) for fit in fits),
        is_clustered=method.variance.is_clustered and whole.clusters[0].codes is not None,
    )


def _facts(fit: Fit, method: Method) -> dict[str, str]:
    return sample_facts(fit.panel) | {"Standard errors": _errors(fit.panel, method)} | fit.facts


def _sample(fit: Fit, method: Method) -> dict[str, Any]:
    panel = fit.panel
    sample = {"Method": method.name, "Observations": panel.n_rows}
    sample["Units" if panel.index.is_grid else "Groups"] = panel.count_levels(panel.index.unit)
    return sample | ({} if panel.clusters[0].codes is None else {"Clusters": panel.n_clusters})


def sample_facts(panel: Panel) -> dict[str, str]:
    first, last = map(show, panel.index.timeline.labels[panel.periods[[0, -1]]])
    noun = "unit" if panel.index.is_grid else "group"
    sample = (
        f"{counted(panel.n_rows, 'row')}, {counted(panel.count_levels(panel.index.unit), noun)}, "
        f"{counted(len(panel.periods), 'period')} ({first} to {last})"
    )
    if not panel.index.is_grid:
        sample += ", as cross-sections"
    if weights := panel.spec.option("weights"):
        sample += f", weighted by {weights}"
    return {"Design": _design_in_words(panel), "Sample": sample}


def _design_in_words(panel: Panel) -> str:
    design = panel.design
    if not design.is_absorbing:
        return {
            "on/off": "binary treatment that turns on and off",
            "multi-valued": "treatment with more than two values",
            "fuzzy": "fuzzy: only some of a group are treated in a period",
            "dose": "all units go from no dose to some dose at one date",
        }[design.kind]
    sizes = panel.cohort_sizes
    treated = panel.cohorts.dates <= panel.index.timeline.points[-1]
    noun = "unit" if panel.index.is_grid else "group"
    return (
        f"{design.kind}, with {counted(int(sizes[treated].sum()), f'treated {noun}')} in "
        f"{counted(int(np.count_nonzero(sizes[treated])), 'cohort')} and "
        f"{int(sizes[~treated].sum()):,} never treated"
    )


def _errors(panel: Panel, method: Method) -> str:
    if panel.clusters[0].codes is None:
        return method.variance.in_words("robust, with rows taken as independent")
    ways = [
        f"{way.name} ({counted(panel.count_levels(way.codes), 'cluster')})"
        for way in panel.clusters
    ]
    return method.variance.in_words(f"clustered by {' and '.join(ways)}")
