"""fixest::feols."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from did.api import caller_scope, specify_fit
from did.data.table import Table
from did.data.terms import Scope
from did.data.timeline import show
from did.errors import DidError
from did.formula import FixedEffect
from did.formula.tokens import Run, tokenize
from did.formula.tokens import quote as quote_name
from did.interop.fitting import EVENT, TREATED, WEIGHT, fitted, panel_option
from did.interop.layout import two_regressions, with_covariates
from did.interop.program import Counterpart
from did.interop.r.arguments import chosen, listed, refusing
from did.interop.r.cohort_terms import Sunab
from did.interop.r.design import Rows, Term, call_in
from did.interop.r.layout import fixest_page, fixest_rows
from did.interop.r.regression import (
    IID_BY_DEFAULT,
    errors_of,
    is_sunab,
    parts_of,
    regression,
    variable_in,
    weights_of,
)
from did.interop.r.writing import (
    FIXEST_VCOVS,
    event_column,
    fixest_fit,
    quote,
    references,
    treatment_column,
)
from did.interop.shared.first_stage import two_way
from did.report.page import Page
from did.results import Result
from did.results.call import Call, Request
from did.results.requested import requested

_REMOVED = dict.fromkeys(("perfect_fit", "singletons", "both"), "singletons")
_REMOVED |= dict.fromkeys(("none", "perfect", "infinite_coef"), "none")


@refusing("notes", "warn", "verbose", "nthreads", "lean", "mem_clean", "fixef_tol", "data_save")
def feols(
    fml: str,
    data: Any,
    vcov: Any = None,
    weights: Any = None,
    subset: Any = None,
    split: str | None = None,
    cluster: Any = None,
    se: str | None = None,
    ssc: str | None = None,
    fixef_rm: str = "perfect_fit",
    fixef: Any = None,
) -> Any:
    """fixest::feols as of version 0.14, with ``i()`` and ``sunab()``, and iid errors by default.

    >>> import did
    >>> fit = feols("l_homicide ~ post | sid + year", did.datasets.castle(), cluster="~sid")
    >>> round(fit.att.estimate, 4)
    0.0818

    Several outcomes, as in ``c(y1, y2)``, or ``split`` give a dict of fits. As in R, ``.[name]``
    stands for the text in your variable of that name.
    """
    scope = caller_scope()
    if fixef is not None:
        if len(tokenize(fml).split("|")) > 1:
            raise DidError("Give the fixed effects after the bar or as fixef, but not both.")
        fml += " | " + " + ".join(map(quote_name, listed(fixef)))
    left, right, effects = parts_of(_filled(fml, scope))
    if (
        sum(
            given is not None
            for given in (vcov, cluster, None if se == "cluster" and cluster else se)
        )
        > 1
    ):
        raise DidError("Give one of vcov, cluster and se.")
    chosen_errors = next((given for given in (cluster, vcov, se) if given is not None), None)
    errors = errors_of(chosen_errors, cluster is not None, effects)
    drops_singletons = chosen("fixef_rm", fixef_rm, _REMOVED) == "singletons"
    counts_nested = bool(ssc)
    if ssc and not re.fullmatch(r"""ssc\(\s*(fixef\.K|K\.fixef)\s*=\s*["']full["']\s*\)""", ssc):
        raise DidError("Of ssc's settings, only ssc(K.fixef = 'full') is supported.")
    function, outcomes, _ = call_in(left.text)
    fits = {}
    for label, rows in _samples(data, scope, subset, split).items():
        if chosen_errors is None and effects:
            rows.notes += (IID_BY_DEFAULT,)
        for outcome in [run.text for run in outcomes] if function == "c" else [left.text]:
            name = ", ".join(filter(None, [label, outcome * (function == "c")]))
            model = replace(rows), outcome, right, effects, errors, weights
            study = None if counts_nested else _sun_abraham(*model)
            fits[name] = study or regression(*model, drops_singletons, counts_nested)
    return fits.get("", fits)


def _filled(formula: str, scope: Scope) -> str:
    def text(match: re.Match[str]) -> str:
        names = listed(scope.get(match[1]))
        if not names or not all(isinstance(name, str) for name in names):
            raise DidError(
                f"{match[0]} needs a variable {match[1]} that holds a name, or a list of them."
            )
        return (
            ", "
            if formula.lstrip().startswith("c(") and match.start() < formula.find("~")
            else " + "
        ).join(names)

    return re.sub(r"\.\[\s*(\w+)\s*\]", text, formula)


def _samples(data: Any, scope: Scope, subset: Any, split: str | None) -> dict[str, Rows]:
    rows = Rows.of(data, scope)
    if subset is not None:
        is_formula = isinstance(subset, str)
        marks = rows.numbers(f"I({variable_in(subset)})") == 1 if is_formula else np.asarray(subset)
        if marks.dtype != bool or marks.shape != rows.kept.shape:
            raise DidError(
                "subset is a formula, as in '~year > 2000', or True or False for each row."
            )
        rows.keep(marks, "that subset excludes", is_loss=False)
    if split is None:
        return {"": rows}
    name = variable_in(split)
    rows.require(name, as_levels=True)
    codes, labels = rows.levels(name)
    level = np.full(len(rows.kept), -1)
    level[rows.kept] = codes
    return {
        f"{name} = {show(label)}": replace(rows, kept=level == k) for k, label in enumerate(labels)
    }


def _sun_abraham(
    rows: Rows,
    outcome: str,
    right: Run,
    effects: list[FixedEffect],
    errors: tuple[str, list[Term]],
    weights: Any,
) -> Result | None:
    """Give our own fit, if the model is a two-way one with sunab()."""
    terms = [term.text for term in right.split("+") if term.tokens]
    term = next((text for text in terms if is_sunab((text,))), None)
    if term is None:
        return None
    sunab = Sunab.of(term)
    cohort, time, references = sunab.cohort, sunab.period, sunab.references
    units = [e.columns[0] for e in effects if len(e.columns) == 1 and time not in e.columns]
    is_plain = (
        len(references) == 1 and sunab.shown != "no_agg" and all(len(w) == 1 for w in errors[1])
    )
    is_plain &= errors[0] in ("iid", "robust")
    if not (is_plain and units and FixedEffect((time,)) in effects) or sunab.is_relative(rows):
        return None
    weighed = weights_of(rows, weights)
    text = " ".join([outcome, right.text, *map(str, effects), *(way[0] for way in errors[1])])
    frame = pd.DataFrame(
        {n: rows.table.column(n, "a variable") for n in rows.table.names if n in text}
    )
    frame = frame.assign(**{WEIGHT: weighed})[rows.kept]
    others = "".join(f" + {text}" for text in terms if text not in (term, "0", "1"))
    further = "".join(f" + {effect}" for effect in two_way(effects, units[0], time))
    clusters = tuple(way[0] for way in errors[1])
    spec = specify_fit(
        f"{outcome} ~ sunab({cohort}, {time}){others} | {quote_name(units[0])} + {time}{further}",
        {},
    )
    result = fitted(
        spec,
        frame,
        rows.scope,
        rows.notes,
        cluster=clusters[0] if len(clusters) == 1 else clusters or None,
        vcov=None if clusters else {"robust": "hetero", "iid": "iid"}[errors[0]],
        weights=None if weights is None else WEIGHT,
        reference=None if references == [-1] else references[0],
        panel=panel_option(Table(frame), units[0], time),
    )
    return requested(result, Request(kind="simple")) if sunab.shown == "att" else result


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
