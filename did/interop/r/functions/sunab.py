"""fixest::sunab, which is written and laid out but not read."""

from __future__ import annotations

from did.interop.fitting import COHORT
from did.interop.layout import with_covariates
from did.interop.program import Counterpart
from did.interop.r.layout import fixest_page, fixest_rows
from did.interop.r.writing import (
    FIXEST_VCOVS,
    cohort_column,
    fixest_fit,
    in_frame,
    quote,
    references,
)
from did.interop.writing import require, require_defaults
from did.report.page import Page
from did.results import Result
from did.results.call import Call


def write(call: Call) -> list[str]:
    require_defaults(call, "fixest's sunab", bin=None)
    require(call["reference"] != "untreated", "fixest's sunab needs reference periods")
    require("no never treated" not in call.note_kinds, "first drop the periods without controls")
    require(call["reference"] or call.references == (-1,), "fixest's sunab needs even periods")
    require(call.cohorts_are_periods, "fixest's sunab needs cohorts among periods of 0 or more")
    require("failed cells" not in call.note_kinds, "fixest would average unidentified dummies")
    lines, cohort = cohort_column(call)
    lines.insert(0, "library(fixest)")
    # To sunab, the never treated are a cohort that is no period, which 0 may be.
    source, late = in_frame(cohort), f"max({in_frame(call.spec.time)}, na.rm = TRUE) + 1000"
    lines.append(f"{in_frame(COHORT)} <- ifelse({source} == 0, {late}, {source})")
    if "always treated" in call.note_kinds:
        start = f"min({in_frame(call.spec.time)}, na.rm = TRUE)"
        lines.append("# sunab would count the always treated among the controls")
        lines.append(f"{in_frame(COHORT)}[{in_frame(COHORT)} <= {start}] <- NA")
    term = f"sunab({COHORT}, {quote(call.spec.time)}, ref.p = c({references(call)}))"
    return [*lines, f"fit <- {fixest_fit(call, term)}", "fit", 'summary(fit, agg = "att")']


def lay_out(call: Call, result: Result) -> Page:
    rows = fixest_rows(call, result, static="ATT", factor=call.spec.time)
    return fixest_page("feols", call, result, with_covariates(call, result, rows))


FUNCTION = Counterpart(
    name="sunab", method="sun_abraham", write=write, vcovs=FIXEST_VCOVS, lay_out=lay_out
)
