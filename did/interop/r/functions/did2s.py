"""did2s::did2s."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from did.api import caller_scope
from did.data.table import Table, numbers
from did.engines.imputation.plain_stages import PlainStages
from did.errors import DidError
from did.formula.tokens import tokenize
from did.interop.fitting import COHORT, EVENT, TREATED, fitted, panel_option, spec_of
from did.interop.program import Counterpart
from did.interop.r.arguments import first_stage_of, interaction, refusing
from did.interop.r.design import Rows, terms_in
from did.interop.r.layout import fixest_page, fixest_rows
from did.interop.r.regression import parts_of, variable_in, weights_of
from did.interop.r.writing import (
    FRAME,
    Code,
    event_column,
    first_stage_cautions,
    first_stage_formula,
    function_call,
    quote,
    treatment_column,
)
from did.interop.shared.coefficients import from_clusters, regression_of
from did.interop.shared.did2s import require_plain_stages
from did.interop.shared.first_stage import cohorts_from_events, two_way, unit_and_time
from did.interop.writing import outcome_name, require
from did.report.page import Page
from did.results import Result
from did.results.call import Call, Request
from did.results.context import Context
from did.results.regression import Regression
from did.results.requested import requested

METHOD = "two_stage"


@refusing("verbose")
def did2s(
    data: Any,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster_var: str,
    weights: str | None = None,
    bootstrap: bool = False,
) -> Result | Regression:
    """did2s::did2s. A second stage that is the treatment, ``i(event_time, ref = ...)`` or
    ``i(cohort, treatment)`` gives a ``Result`` with those rows. Any other gives its coefficients.

    >>> import did
    >>> castle = did.datasets.castle()
    >>> fit = did2s(castle, "l_homicide", "~ 0 | sid + year", "~ post", "post", "sid")
    >>> round(fit.att.estimate, 4)
    0.0798
    """
    if bootstrap:
        raise DidError("did2s's bootstrap is not available; did.two_stage has a multiplier one.")
    stages = data, yname, first_stage, second_stage, treatment, cluster_var, weights
    try:
        return _by_our_engine(*stages)
    except DidError:  # a first stage without units, or a second that is no plain event study
        return _as_written(*stages)


def _as_written(
    data: Any,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster: str,
    weights: str | None,
) -> Regression:
    rows, (_, right, effects) = (
        Rows.of(data, caller_scope()),
        parts_of(f"y ~ {variable_in(first_stage)}"),
    )
    first, second = (
        [t for t in terms_in(run) if t != ("0",)]
        for run in (right, tokenize(variable_in(second_stage)))
    )
    for text in dict.fromkeys(
        [yname, treatment, *(atom for term in (*first, *second) for atom in term)]
    ):
        rows.require(text)
    for name in (cluster, *(name for effect in effects for name in effect.columns)):
        rows.require(name, as_levels=True)
    if any(effect.slope for effect in effects) or set(rows.numbers(treatment)) != {0, 1}:
        raise DidError("With these stages, did2s needs a treatment of 0 and 1, and no trends.")
    weighed = weights_of(rows, weights)

    def first_fit() -> PlainStages:
        codes, covariates = (
            [rows.codes(e.columns) for e in effects],
            [*rows.columns(first).values()],
        )
        return PlainStages.of(
            rows.numbers(yname), codes, covariates, weighed[rows.kept], rows.numbers(treatment) == 0
        )

    is_imputed = np.zeros(len(rows.kept), dtype=bool)
    is_imputed[rows.kept] = first_fit().is_imputed
    rows.keep(is_imputed, "that cannot be imputed from the untreated rows")
    columns = rows.columns(second)
    if not columns:
        raise DidError("second_stage has no term.")
    values, influence = first_fit().second_stage(
        np.column_stack([*columns.values()]) * 1.0, rows.codes([cluster])
    )
    context = Context(
        "did2s",
        yname,
        {"Observations": f"{len(rows):,}", "Standard errors": f"clustered by {cluster}"},
    )
    estimates, main = (
        from_clusters(values, influence, len(rows) - len(values)),
        next(iter(columns)) if len(columns) == 1 else None,
    )
    return regression_of(
        list(columns), main, estimates, context, rows.notes, n_rows=len(rows), is_clustered=True
    )


def _by_our_engine(
    data: Any,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster_var: str,
    weights: str | None,
) -> Result:
    source = Table(data)
    terms, effects = first_stage_of(first_stage)
    unit, time = unit_and_time(effects, source, treatment, cluster_var)
    kind, factor, omitted = _second_stage(second_stage, treatment)
    if kind == "event":
        event = numbers(source.column(factor, "the event time"), "the event time")
        dates = cohorts_from_events(source, unit, time, treatment, event)
        data = _frame(source, first_stage, yname, treatment, cluster_var, weights)
        data[COHORT] = dates
    further = two_way(effects, unit, time)
    result = fitted(
        spec_of(yname, treatment, unit=unit, time=time, covariates=terms, effects=further),
        data,
        caller_scope(),
        method=METHOD,
        cohort={"simple": None, "cohort": factor, "event": COHORT}[kind],
        panel=panel_option(source, unit, time),
        cluster=cluster_var,
        weights=weights,
    )
    return requested(result, Request(kind=kind, factor=factor), lambda key: key not in omitted)


def _second_stage(formula: str, treatment: str) -> tuple[str, str, list[float]]:
    """Return the aggregation that it asks for, its first column, and the levels that it omits."""
    names, omitted = interaction(formula)
    if names == [treatment]:
        return "simple", treatment, omitted or []
    if names[1:] == [treatment]:
        return "cohort", names[0], omitted or []
    if len(names) == 1 and omitted is not None:
        return "event", names[0], omitted
    raise DidError(
        f"second_stage may be ~ {treatment}, ~ i(event_time, ref = ...) or "
        f"~ i(cohort, {treatment}); got {formula!r}."
    )


def _frame(source: Table, formula: str, *names: str | None) -> pd.DataFrame:
    """Copy the named columns, and any that the formula may use."""
    used = [*(name for name in source.names if name in formula), *filter(None, names)]
    return pd.DataFrame({name: source.column(name, "an argument") for name in used})


def write(call: Call) -> list[str]:
    require_plain_stages(call)
    require(bool(call.clusters), "did2s needs a cluster column")
    lines, treatment = treatment_column(call)
    lines.append(_fit(call, treatment, second_stage=f"i({quote(treatment)}, ref = FALSE)"))
    if call.is_absorbing:
        lines += event_column(call)
        omitted = ", ref = Inf" if call.has_never_treated else ""
        lines.append(_fit(call, treatment, second_stage=f"i({EVENT}{omitted})"))
    return [
        "library(fixest)",
        *first_stage_cautions(call),
        *dict.fromkeys(lines),
    ]  # the cohorts are made once


def _fit(call: Call, treatment: str, second_stage: str) -> str:
    return function_call(
        "did2s::did2s",
        data=FRAME,
        yname=outcome_name(call),
        first_stage=first_stage_formula(call),
        second_stage=Code(f"~ {second_stage}"),
        treatment=treatment,
        cluster_var=call.clusters[0],
        weights=call["weights"],
    )


def lay_out(call: Call, result: Result) -> Page:
    rows = fixest_rows(call, result, static=call.spec.treatment or TREATED, factor=EVENT)
    return fixest_page("did2s", call, result, rows)


FUNCTION = Counterpart(name="did2s", method=METHOD, write=write, lay_out=lay_out)
