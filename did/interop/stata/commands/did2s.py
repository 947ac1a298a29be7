"""did2s: Gardner's two-stage estimator."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.data.table import Table as Columns
from did.errors import DidError
from did.formula import FixedEffect
from did.interop.fitting import COHORT, panel_option, spec_of
from did.interop.shared.did2s import require_plain_stages
from did.interop.shared.first_stage import cohorts_from_events, two_way, unit_and_time
from did.interop.stata import layout, linear, stages, writing
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import (
    Factor,
    Term,
    as_effect,
    columns_of,
    covariates_of,
    levels_of,
    terms_of,
    variables_in,
)
from did.interop.stata.memory import Coefficients, Estimation
from did.interop.stata.naming import named_overall, named_rows
from did.interop.stata.options import Table, positional, read, variable
from did.interop.stata.syntax import Line, legal_name
from did.interop.writing import require
from did.numerics import Array
from did.report.page import Page
from did.results import Effects, Result
from did.results.call import Call, Request
from did.results.regression import Regression
from did.results.requested import requested

METHOD = "two_stage"

_OPTIONS: Table = {
    "First_stage": terms_of,
    "Second_stage": terms_of,
    "TREATment": variable,
    "CLuster": variable,
    "unit": variable,
}
_REQUIRED = ("first_stage", "second_stage", "treatment", "cluster")


def run(line: Line, data: Dataset) -> Estimation:
    options = read("did2s", line.options, data, _OPTIONS, _REQUIRED)
    (outcome,) = positional("did2s", data, line.main, "Y")
    weights, _ = data.weight(line, "aweight", "pweight", "iweight")
    try:
        result = _by_our_engine(data.copy(), options, outcome, weights)
    except DidError:  # a first stage without units, or a second that is no event study
        return Estimation.of(_as_written(data, options, outcome, weights))
    labels = result._call.request.labels
    if None in labels:
        return Estimation(
            output=result, named=lambda: named_overall(result.aggregate("simple"), labels[None])
        )
    return Estimation(output=result, named=lambda: _named(result._main, labels))


def _named(effects: Effects, labels: dict[Any, str]) -> Coefficients:
    return named_rows(effects, labels.__getitem__)._replace(layout=list(labels.values()))


def _as_written(
    data: Dataset, options: dict[str, Any], outcome: str, weights: str | None
) -> Regression:
    terms, cluster = options["first_stage"], options["cluster"]
    terms = [*terms, (Factor(options["unit"], True),)] if "unit" in options else terms
    data.require(cluster, options["treatment"], *variables_in(options["second_stage"]))
    if not np.isin(data.numbers(options["treatment"]), (0, 1)).all():
        raise DidError(f"did2s needs a treatment that is 0 or 1, unlike {options['treatment']}.")
    first = stages.first_stage(data, outcome, terms, options["treatment"], weights)
    regressors = columns_of(data, options["second_stage"])
    if not regressors or first.is_untreated.all():
        raise DidError("did2s is left with no treated row, or no term in second_stage().")
    found = first.second_stage(
        np.column_stack([*regressors.values()]) * 1.0, linear.codes(data, [cluster])
    )
    return stages.result_of("did2s", outcome, list(regressors), found, data, cluster)


def _by_our_engine(
    data: Dataset, options: dict[str, Any], outcome: str, weights: str | None
) -> Result:
    treatment, first_stage = options["treatment"], options["first_stage"]
    candidates = [effect for effect in map(as_effect, first_stage) if effect]
    effects = [FixedEffect((options["unit"],))] if "unit" in options else []
    effects += [effect for effect in candidates if not effect.slope]
    source = Columns(data.frame())
    unit, time = unit_and_time(effects, source, treatment, options["cluster"])
    effects += [effect for effect in candidates if effect.slope == time]
    trend = (Factor(time, is_categorical=False),)  # the period effects hold it
    terms = [term for term in first_stage if as_effect(term) not in effects and term != trend]
    covariates = covariates_of(data, terms)
    event, labels = _second_stage(data, options["second_stage"], treatment, unit, time)
    if event is not None:
        data[COHORT] = cohorts_from_events(source, unit, time, treatment, event)
    further = two_way(effects, unit, time)
    result = fit(
        data,
        spec_of(outcome, treatment, unit=unit, time=time, covariates=covariates, effects=further),
        method=METHOD,
        cohort=None if event is None else COHORT,
        panel=panel_option(source, unit, time),
        cluster=options["cluster"],
        weights=weights,
    )
    request = Request(kind="simple" if event is None else "event", labels=labels)
    return requested(result, request, lambda key: key in labels)


def _second_stage(
    data: Dataset, terms: list[Term], treatment: str, unit: str, time: str
) -> tuple[Array | None, dict[Any, str]]:
    """Return the rows' event times unless the effect is static, and each coefficient's label."""
    names, treated = variables_in(terms), data.numbers(treatment) == 1
    if len(names) == 1 and np.array_equal(data.numbers(names[0]) == 1, treated):
        return None, {None: f"1.{names[0]}" if terms[0][0].is_categorical else names[0]}
    if len(names) > len(terms) or not treated.any():
        raise DidError("second_stage() may be the treatment, an event-time factor or its dummies.")
    if len(names) == 1 and terms[0][0].is_categorical:
        # A factor cannot be negative, so users shift it: its first treated level is event 0.
        values = data.numbers(names[0])
        _, levels, base = levels_of(data, terms[0][0])
        shift = np.nanmin(values[treated])
        kept = [level for code, level in enumerate(levels) if code != base]
        return values - shift, {float(level) - shift: f"{level}.{names[0]}" for level in kept}
    return _dummies(data, names, treated, unit, time)


def _dummies(
    data: Dataset, names: list[str], treated: Array, unit: str, time: str
) -> tuple[Array, dict[Any, str]]:
    periods = data.numbers(time)
    data[COHORT] = np.where(treated, periods, np.nan)
    event = periods - data[COHORT].groupby(data[unit], observed=True).transform("min").to_numpy()
    labels = {}
    for name in names:
        marked = data.numbers(name) == 1
        its_event = event[marked.argmax()]
        if not marked.any() or not np.array_equal(marked, event == its_event):
            raise DidError(
                f"In second_stage(), {name} does not mark one event time since the first treated "
                "row. Binned ends and other regressors are not supported; with gaps, give the "
                "event time as a factor."
            )
        labels[its_event] = name
    return event, labels


def write(call: Call) -> list[str]:
    require_plain_stages(call)
    require(bool(call.clusters), "did2s needs a cluster variable")
    require("cannot impute" not in call.note_kinds, "first drop the rows that cannot be imputed")
    lines, treatment = writing.treatment_variable(call)
    numbering, effects = writing.fixed_effects(call, prefix="i.")
    estimation = writing.command_line(
        "did2s",
        [writing.outcome(call), *writing.weight(call, "aw")],
        first_stage=[*writing.covariates(call), *effects],
        second_stage=treatment,
        treatment=treatment,
        cluster=legal_name(call.clusters[0]),
    )
    return [*lines, *numbering, estimation]


def lay_out(call: Call, result: Result) -> Page:
    return layout.page("did2s", call, result, layout.regression_rows(call, result))


COMMAND = Command(name="did2s", method=METHOD, run=run, write=write, lay_out=lay_out)
