"""R's numbers, and fixest's table, which several functions print."""

from __future__ import annotations

from typing import Any

import pandas as pd

from did.data.timeline import show
from did.errors import Note
from did.interop.layout import Format, formatted, rounded, static_and_dynamic, table
from did.report.page import Page, Section
from did.results import Result
from did.results.call import Call

_STARS = (("***", 0.001), ("**", 0.01), ("*", 0.05), (".", 0.1))
_CODES = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def number(pattern: str) -> Format:
    return rounded(pattern, missing="NA")


def coefficients(outcome: str, rows: pd.DataFrame) -> Section:
    columns: dict[str, Any] = {"": rows["term"]}
    columns |= formatted(
        rows, number(".6f"), estimate="Estimate", std_error="Std. Error", statistic="t value"
    )
    columns |= formatted(rows, number(".5g"), p_value="Pr(>|t|)")
    columns[" "] = [_stars(p_value).ljust(3) for p_value in rows["p_value"]]
    return table(f"OLS estimation, Dep. Var.: {outcome}", columns, _CODES)


def _stars(p_value: float) -> str:
    return next((stars for stars, limit in _STARS if p_value < limit), "")


def fixest_rows(call: Call, result: Result, static: str, factor: str) -> pd.DataFrame:
    """Name the static effect ``static``, and the other rows as the levels of ``i(factor)``."""
    rows, factor = static_and_dynamic(call, result), call.request.factor or factor
    suffix = f":{static}" if call.request.kind == "cohort" else ""
    terms = [static if key is None else f"{factor}::{show(key)}{suffix}" for key in rows["key"]]
    return rows.assign(term=terms)


def fixest_page(
    title: str, call: Call, result: Result, rows: pd.DataFrame, notes: tuple[Note, ...] = ()
) -> Page:
    facts = {"Observations:": f"{result.nobs:,}", "Standard-errors:": _errors(call)}
    return Page(title, facts, (coefficients(call.spec.outcome, rows),), notes)


def _errors(call: Call) -> str:
    if call.vcov in ("iid", "hc2"):
        return call.vcov.upper()
    if call.vcov not in ("cluster", "hetero"):
        return call.vcov.capitalize()
    if call.clusters:
        return f"Clustered ({' & '.join(call.clusters)})"
    return "Heteroskedasticity-robust"
