"""did_multiplegt_stat's table."""

from __future__ import annotations

from did.interop.layout import Format, formatted, table
from did.interop.shared.switchers import count, estimate_columns
from did.report.page import Page
from did.results import Result
from did.results.call import Call

METHOD = "did_m"
_ESTIMANDS = {"ats": ("AS", "Average Slope"), "wats": ("WAS", "Weighted Average Slope")}


def lay_out(call: Call, result: Result, number: Format) -> Page:
    slopes = result.details("slopes")
    slopes = slopes[slopes["switchers"] == call["switchers"]]
    sections = []
    for estimand, (short, heading) in _ESTIMANDS.items():
        rows = slopes[slopes["estimand"] == estimand]
        names = [f"Placebo_{-event}" if event else short for event in rows["event"]]
        columns = estimate_columns(names, rows, number)
        columns |= formatted(rows, count, n_treated="Switchers", n_control="Stayers")
        sections.append(table(f"{heading} ({short})", columns))
    facts = {"Number of observations": f"{result.nobs:,}"}
    return Page("did_multiplegt_stat", facts, tuple(sections))
