"""What the simulations on a study's own design share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from did.api import estimate, without
from did.data.panel import Panel
from did.engines import METHODS
from did.engines.options import Options
from did.errors import DidError, Note, listing, suggestion
from did.results import Estimate, Result


@dataclass(frozen=True, kw_only=True)
class Simulating(Options):
    replications: int = 1000
    event: float | None = None
    alpha: float = 0.05
    seed: int = 0
    progress: bool = True


Own = TypeVar("Own", bound=Simulating)


def own_options(simulation: type[Own], given: dict[str, Any], *others: type[Options]) -> Own:
    """Take the simulation's options, and refuse the method's that it cannot simulate."""
    call, names = simulation.name, simulation.option_names()
    chosen = simulation.from_options({name: given[name] for name in names if name in given})
    # Other options go on to the method, which could not suggest the simulation's own.
    calls: list[type[Options]] = [simulation, *others, *METHODS.values()]
    known = {name for each in calls for name in each.option_names()}
    for name in given.keys() - known - {"method"}:
        if hint := suggestion(name, names):
            raise DidError(f"{call} has no option {name!r}.{hint}")
    if given.get("by") is not None:
        raise DidError(f"{call} takes no by=; give it each subgroup's rows in turn.")
    return chosen


def require_errors_on_all_rows(notes: Sequence[Note]) -> None:
    if any(note.kind == "missing" and note.cells for note in notes):
        raise DidError(
            "This fit uses rows that lack a covariate or a weight, for which the simulation "
            "has no errors to draw. Drop those rows first."
        )


def fitted_effect(panel: Panel, event: float | None, seed: int) -> tuple[Result, Estimate]:
    """Return the fit, and its overall effect or that of one event time."""
    spec = without(panel.spec, "seed", "progress").with_options({"seed": seed, "progress": False})
    result = estimate(replace(panel, spec=spec), {})
    if event is None:
        return result, result.att
    study = result.aggregate("event")
    if event not in study.params.index:
        raise DidError(f"event must be among {listing(study.params.index, 30)}; got {event:g}.")
    return result, study.combine({event: 1})
