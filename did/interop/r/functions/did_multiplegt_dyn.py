"""DIDmultiplegtDYN::did_multiplegt_dyn."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from did.errors import DidError
from did.interop.program import Counterpart
from did.interop.r.arguments import listed, refusing
from did.interop.r.layout import number
from did.interop.r.writing import FRAME, Code, function_call, literal, treatment_column
from did.interop.shared import did_multiplegt_dyn as shared
from did.interop.writing import columns, outcome_name
from did.results import Result
from did.results.call import Call


@refusing("graph_off", "ggplot_args")
def did_multiplegt_dyn(
    df: Any = None,
    outcome: str | None = None,
    group: str | None = None,
    time: str | None = None,
    treatment: str | None = None,
    *,
    effects: int = 1,
    design: list[Any] | None = None,
    normalized: bool = False,
    normalized_weights: bool = False,
    effects_equal: bool | str = False,
    placebo: int = 0,
    controls: str | list[str] | None = None,
    trends_nonparam: str | list[str] | None = None,
    trends_lin: bool = False,
    continuous: int | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    by_path: int | None = None,
    predict_het: list[Any] | None = None,
    same_switchers: bool = False,
    same_switchers_pl: bool = False,
    switchers: str = "",
    only_never_switchers: bool = False,
    ci_level: float = 95,
    less_conservative_se: bool = False,
    bootstrap: int | None = None,
    dont_drop_larger_lower: bool = False,
    drop_if_d_miss_before_first_switch: bool = False,
    data: Any = None,
) -> Result:
    """DIDmultiplegtDYN::did_multiplegt_dyn. The table is ``df`` or ``data``.

    >>> import did
    >>> fit = did_multiplegt_dyn(did.datasets.union_wages(), "lwage", "nr", "year", "union")
    >>> list(fit.params.index)
    [0]
    """
    given = dict(locals())
    if not (outcome and group and time and treatment) or (df is None) == (data is None):
        raise DidError("did_multiplegt_dyn needs df (or data), outcome, group, time and treatment.")
    if effects_equal not in (True, False, "all"):
        raise DidError("effects_equal tests all effects; for some, use aggregate().test_equal().")
    if design is not None:
        given["design"] = _share(design)
    if predict_het is not None:
        given["predict_het"] = _predictors(predict_het)
    given |= {"controls": listed(controls), "trends_nonparam": listed(trends_nonparam)}
    return shared.fit((outcome, group, time, treatment), data if df is None else df, given)


def _share(design: list[Any]) -> float:
    if listed(design)[1:] != ["console"] or not re.fullmatch(r"[01]?\.?\d+", str(design[0])):
        raise DidError("design is [share, 'console']; details('paths') then has the table.")
    return float(design[0])


def _predictors(predict_het: list[Any]) -> list[str]:
    if [listed(effects) for effects in listed(predict_het)[1:]] != [[-1]]:
        raise DidError("predict_het is [covariates, -1], which covers all effects.")
    return listed(predict_het[0])


def write(call: Call) -> list[str]:
    lines, treatment = treatment_column(call)
    predict_het = None
    if call["predictors"]:
        predict_het = Code(f"list({literal(columns(call['predictors']))}, -1)")
    fit = function_call(
        "DIDmultiplegtDYN::did_multiplegt_dyn",
        df=FRAME,
        outcome=outcome_name(call),
        group=call.spec.unit,
        time=call.spec.time,
        treatment=treatment,
        **shared.written_options(call, spell=str),
        predict_het=predict_het,
    )
    return [*lines, fit]


FUNCTION = Counterpart(
    name="did_multiplegt_dyn",
    method=shared.METHOD,
    write=write,
    vcovs=shared.VCOVS,
    lay_out=partial(shared.lay_out, number=number(".5f")),
)
