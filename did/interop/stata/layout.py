"""Stata's numbers and its table of coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from did.data.timeline import show
from did.errors import Note
from did.interop.fitting import TREATED
from did.interop.layout import formatted, rounded, static_and_dynamic, table
from did.report.numbers import level
from did.report.page import Page, Section
from did.results import Result
from did.results.call import Call


def number(value: float) -> str:
    """Write a number as Stata's %9.0g does: in eight characters and a sign, with no leading 0."""
    if np.isnan(value) or value == 0:
        return "." if value else "0"
    if not 1e-5 <= abs(value) < 1e7:
        return f"{value:.2e}"
    decimals = 7 if abs(value) < 1 else 7 - len(str(int(abs(value))))
    text = f"{abs(value):.{decimals}f}".lstrip("0")
    if decimals:
        text = text.rstrip("0").rstrip(".")
    return f"-{text}" if value < 0 else text


def coefficients(outcome: str, rows: pd.DataFrame, alpha: float, law: str = "t") -> Section:
    """Lay out rows that have a ``term``. ``law`` is the statistic's letter."""
    columns: dict[str, Any] = {outcome: rows["term"]}
    columns |= formatted(rows, number, estimate="Coefficient", std_error="Std. err.")
    columns |= formatted(rows, rounded(".2f", missing="."), statistic=law)
    columns |= formatted(rows, rounded(".3f", missing="."), p_value=f"P>|{law}|")
    columns |= formatted(rows, number, conf_low=f"[{level(alpha)} conf.", conf_high="interval]")
    for row in np.flatnonzero(rows["estimate"].isna()):
        columns["Std. err."][row] = "(omitted)"
    return table("Coefficients", columns)


def regression_rows(call: Call, result: Result) -> pd.DataFrame:
    """Name the static effect by the treatment, and the other rows as the levels of a factor."""
    rows = static_and_dynamic(call, result)
    names = {None: call.spec.treatment or TREATED} | call.request.labels
    factor = call.request.factor or "event"
    return rows.assign(term=[names.get(key) or f"{show(key)}.{factor}" for key in rows["key"]])


def page(
    title: str,
    call: Call,
    result: Result,
    rows: pd.DataFrame,
    *,
    law: str = "t",
    notes: tuple[Note, ...] = (),
) -> Page:
    facts = {"Number of obs": f"{result.nobs:,}"}
    if call.clusters:
        facts["Std. err."] = f"adjusted for clusters in {' '.join(call.clusters)}"
    return Page(title, facts, (coefficients(call.spec.outcome, rows, call["alpha"], law),), notes)
