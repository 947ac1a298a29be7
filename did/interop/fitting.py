"""The way from another program's call to the engines."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from did import api
from did.data.panel import Panel
from did.data.table import Table, factorize
from did.data.terms import Scope
from did.engines.base import Method
from did.errors import DidError, Note
from did.formula import FixedEffect, Spec
from did.formula.tokens import quote
from did.numerics import Array
from did.numerics.codes import crossed
from did.results import Effects, Result

# The names of the columns that a translation or written code makes.
COHORT = "did_cohort"
TREATED = "did_treated"
EVENT = "did_event"
PERIOD = "did_period"
WEIGHT = "did_weight"

Noted = TypeVar("Noted", Result, Effects)


def spec_of(
    outcome: str,
    treatment: str | None,
    *,
    unit: str,
    time: str,
    covariates: Iterable[str] = (),
    effects: Iterable[FixedEffect] = (),
) -> Spec:
    """Make a ``Spec`` from the names of columns. Only the covariates are terms already."""
    return Spec(
        outcome=quote(outcome),
        treatment=None if treatment is None else quote(treatment),
        covariates=tuple(covariates),
        unit=unit,
        time=time,
        fixed_effects=tuple(effects),
    )


def fitted(
    spec: Spec,
    data: Any,
    scope: Scope | None = None,
    notes: Iterable[Note] = (),
    revise: Callable[[Panel], Panel] = lambda panel: panel,
    variant: type[Method] | None = None,
    **options: Any,
) -> Result:
    """Fit with the options that are not None.

    ``notes`` tell what the translation did, and ``revise`` applies a command's rules for its rows.
    """
    spec = spec.with_options({name: value for name, value in options.items() if value is not None})
    panel, subgroups = api.prepare(spec, data, scope or {})
    result = api.estimate(revise(replace(panel, notes=(*notes, *panel.notes))), subgroups, variant)
    api.warn_of_losses(result.notes)
    return result


def codes(table: Table, name: str) -> Array:
    """Number a column's levels from 1; 0 is missing."""
    return factorize(table.column(name, "a fixed effect or cluster"))[0] + 1


def panel_option(table: Table, unit: str, time: str) -> bool | None:
    """Return False if some unit has two rows in a period, and otherwise None, the default."""
    units, periods = codes(table, unit), codes(table, time)
    cells = crossed(units, periods)[(units > 0) & (periods > 0)]
    return False if pd.Series(cells).duplicated().any() else None


def alpha_of(level: Any) -> float | None:
    """Read a confidence level in percent. None stands for the default."""
    if level is not None and not (isinstance(level, int | float) and 10 <= level < 100):
        raise DidError(f"The confidence level is a percentage, as in 95; got {level!r}.")
    return None if level in (None, 95) else round(1 - level / 100, 10)


def with_notes(output: Noted, *notes: Note) -> Noted:
    """Add notes to a finished fit or aggregation."""
    context = replace(output._context, notes=(*output._context.notes, *notes))
    noted = replace(output, notes=(*output.notes, *notes), _context=context)
    return replace(noted, _aggregations={}) if isinstance(noted, Result) else noted
