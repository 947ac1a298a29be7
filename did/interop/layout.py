"""What the layouts of R and Stata share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from did.errors import Note
from did.report.page import Section
from did.results import Result
from did.results.call import Call

Format = Callable[[float], str]


def table(
    heading: str, columns: Mapping[str, Iterable[str]], *remarks: str, n_labels: int = 1
) -> Section:
    rows = tuple(zip(*columns.values(), strict=True))
    return Section(heading, header=tuple(columns), rows=rows, remarks=remarks, n_labels=n_labels)


def formatted(rows: pd.DataFrame, number: Format, **titles: str) -> dict[str, list[str]]:
    """Write the named columns as text, under their titles."""
    return {title: [number(value) for value in rows[name]] for name, title in titles.items()}


def rounded(pattern: str, missing: str) -> Format:
    return lambda value: missing if np.isnan(value) else format(value, pattern)


def estimated(rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the reference rows."""
    return rows[(rows["estimate"] != 0) | rows["std_error"].notna()]


def shows_band(call: Call) -> bool:
    """Both programs print a simultaneous band only from the bootstrap."""
    return bool(call["bootstrap"]) and not call.request.pointwise


def static_and_dynamic(call: Call, result: Result, always_leads: bool = False) -> pd.DataFrame:
    """Return the rows that the command was asked for: the static one has no ``key``.

    With ``always_leads``, the command reports its leads even beside the static effect alone.
    """
    rows, static = estimated(result.tidy()), result.att.tidy().assign(key=None)
    key = next((name for name in ("event", "cohort") if name in rows), None)
    if key is None:
        return static
    rows = rows.assign(key=rows[key].astype(object))
    if call.request.kind == key:
        return rows
    if call.request.kind == "simple":
        rows = rows[rows[key] < 0] if always_leads else rows[:0]
    return pd.concat([static, rows], ignore_index=True)


def with_covariates(call: Call, result: Result, rows: pd.DataFrame) -> pd.DataFrame:
    """Append the covariates' rows to others that have a ``term``."""
    if not call.covariates:
        return rows
    return pd.concat([rows, result.coefficients], ignore_index=True)


def two_regressions(call: Call) -> tuple[Note, ...]:
    """Say that a table joins what the original prints for two calls."""
    if not call.events:
        return ()
    message = (
        "The event-time rows come from a second regression, and the others from the static one."
    )
    return (Note("layout", message),)
