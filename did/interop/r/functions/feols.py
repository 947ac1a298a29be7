"""fixest::feols, which is written and laid out but not read."""

from __future__ import annotations

from did.interop.fitting import EVENT, TREATED
from did.interop.layout import two_regressions, with_covariates
from did.interop.program import Counterpart
from did.interop.r.layout import fixest_page, fixest_rows
from did.interop.r.writing import (
    FIXEST_VCOVS,
    event_column,
    fixest_fit,
    quote,
    references,
    treatment_column,
)
from did.report.page import Page
from did.results import Result
from did.results.call import Call


def write(call: Call) -> list[str]:
    lines, treatment = treatment_column(call)
    lines.append(fixest_fit(call, quote(treatment)))
    if "failed cells" in call.note_kinds:
        lines.append("# No event study: fixest would print numbers for unidentified dummies")
    elif call.events and (call["cohort"] or "always treated" not in call.note_kinds):
        lines += ["library(fixest)", *event_column(call)]
        lines.append(fixest_fit(call, f"i({EVENT}, ref = c({references(call)}, Inf))"))
    return list(dict.fromkeys(lines))  # the cohorts are made once


def lay_out(call: Call, result: Result) -> Page:
    rows = fixest_rows(call, result, static=call.spec.treatment or TREATED, factor=EVENT)
    rows = with_covariates(call, result, rows)
    return fixest_page("feols", call, result, rows, two_regressions(call))


FUNCTION = Counterpart(
    name="feols", method="twfe", write=write, vcovs=FIXEST_VCOVS, lay_out=lay_out
)
