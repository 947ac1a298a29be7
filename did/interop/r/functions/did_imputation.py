"""didimputation::did_imputation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from did.api import caller_scope
from did.data.table import Table, numbers
from did.data.timeline import show
from did.errors import DidError
from did.formula.tokens import quote
from did.interop.fitting import fitted, panel_option, spec_of
from did.interop.layout import formatted, static_and_dynamic, table
from did.interop.program import Counterpart
from did.interop.r.arguments import first_stage_of, listed, refusing
from did.interop.r.layout import number
from did.interop.r.writing import (
    FRAME,
    OTHER_ERRORS,
    cohort_column,
    first_stage_cautions,
    first_stage_formula,
    function_call,
)
from did.interop.shared.first_stage import two_way, unit_among
from did.interop.writing import outcome_name, require, require_defaults
from did.report.page import Page
from did.results import Result
from did.results.call import Call, Request
from did.results.requested import requested

METHOD = "imputation"


@refusing()
def did_imputation(
    data: Any,
    yname: str,
    gname: str,
    tname: str,
    idname: str,
    first_stage: str | None = None,
    wname: str | None = None,
    *,
    horizon: bool | list[int] | None = None,
    pretrends: bool | list[int] | None = None,
    cluster_var: str | None = None,
) -> Result:
    """didimputation::did_imputation. ``horizon`` and ``pretrends`` choose the rows of ``tidy()``.

    >>> import did
    >>> castle = did.datasets.castle()
    >>> fit = did_imputation(castle, "l_homicide", "first_post", "year", "sid", horizon=[0, 1])
    >>> list(fit.params.index)
    [0, 1]
    """
    source = Table(data)
    terms, effects = first_stage_of(first_stage or f"~ 0 | {quote(idname)} + {quote(tname)}")
    unit = unit_among(effects, source, idname, gname)
    further = two_way(effects, unit, tname)
    leads = [] if isinstance(pretrends, bool) else sorted(listed(pretrends))
    result = fitted(
        spec_of(yname, None, unit=unit, time=tname, covariates=terms, effects=further),
        data,
        caller_scope(),
        method=METHOD,
        cohort=gname,
        never=0,
        panel=panel_option(source, unit, tname),
        placebos=_n_leads(source, gname, tname) if pretrends is True else len(leads),
        cluster=cluster_var or idname,
        weights=wname,
    )
    last_leads = [event for event in result._call.events if event < 0]
    if last_leads and leads and last_leads != leads[-len(last_leads) :]:
        raise DidError(f"pretrends must be the last periods before treatment, as in {last_leads}.")
    if horizon is None or horizon is False:
        return requested(result, Request(kind="simple"))

    def is_shown(event: float) -> bool:
        return event < 0 or horizon is True or event in listed(horizon)

    return requested(result, Request(kind="event"), is_shown)


def _n_leads(source: Table, cohort: str, time: str) -> int:
    """Count all leads but the earliest, which is the reference."""
    dates, periods = (numbers(source.column(name, "a date"), "a date") for name in (cohort, time))
    events = (periods.astype(float) - dates)[np.isfinite(dates) & (dates != 0)]
    return max(len(np.unique(events[events < 0])) - 1, 0)


def write(call: Call) -> list[str]:
    require_defaults(call, "didimputation", anticipation=0, bootstrap=None, alpha=0.05)
    require(
        call.is_absorbing and call["panel"], "didimputation needs a panel with absorbing treatment"
    )
    is_positive = min(call.cohorts, default=1) > 0
    require(is_positive, "didimputation needs positive cohorts; first shift the periods")
    lines, cohort = cohort_column(call)
    is_early = any(date <= call.periods[1] for date in call.cohorts)
    if is_early or not call.is_balanced or call.spec.fixed_effects:
        lines.append("# Keep the units that have a single untreated row")
        lines.append('fixest::setFixest_estimation(fixef.rm = "none")')
    if call["weights"]:
        lines.append(f"{OTHER_ERRORS} didimputation 0.5 squares the weights in its variance")
    fit = partial(
        function_call,
        "didimputation::did_imputation",
        data=FRAME,
        yname=outcome_name(call),
        gname=cohort,
        tname=call.spec.time,
        idname=call.spec.unit,
        first_stage=first_stage_formula(call),
        wname=call["weights"],
        cluster_var=call.clusters[0],
    )
    leads = [event if event % 1 else int(event) for event in call.events if event < 0]
    return [
        "library(fixest)",
        *first_stage_cautions(call),
        *lines,
        fit(),
        fit(horizon=True, pretrends=leads or None),
    ]


def lay_out(call: Call, result: Result) -> Page:
    rows = static_and_dynamic(call, result, always_leads=True)
    printed = {"term": ["treat" if key is None else show(key) for key in rows["key"]]}
    printed |= formatted(
        rows,
        number(".8f"),
        estimate="estimate",
        std_error="std.error",
        conf_low="conf.low",
        conf_high="conf.high",
    )
    return Page("did_imputation", {}, (table("", printed),))


FUNCTION = Counterpart(name="did_imputation", method=METHOD, write=write, lay_out=lay_out)
