"""did::att_gt."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from did.api import caller_scope
from did.data.table import Table
from did.data.timeline import show
from did.engines.att_gt.plan import TRIM
from did.errors import DidError, warn
from did.interop.fitting import fitted, spec_of
from did.interop.layout import formatted, shows_band, table
from did.interop.program import Counterpart
from did.interop.r.arguments import chosen, listed, refusing, terms_of
from did.interop.r.layout import number
from did.interop.r.writing import (
    FRAME,
    MAY_FAIL,
    OTHER_ERRORS,
    Code,
    cohort_column,
    covariates,
    function_call,
)
from did.interop.shared.att_gt import require_plain_cells
from did.interop.writing import outcome_name, require, require_defaults
from did.report.numbers import level
from did.report.page import Page, Section
from did.results import Result
from did.results.call import Call, Request
from did.results.requested import requested

METHOD = "att_gt"
BAND_CODES = "Signif. codes: `*' confidence band does not cover 0"

_CONTROLS = {"nevertreated": "never", "notyettreated": "not_yet"}
_ESTIMATORS = {
    "dr": "Doubly Robust",
    "dr_improved": "Improved Doubly Robust",
    "ipw": "Inverse Probability Weighting",
    "ipw_unnormalized": "Unnormalized Inverse Probability Weighting",
    "reg": "Outcome Regression",
}


@refusing("print_details", "pl", "cores", "faster_mode")
def att_gt(
    yname: str,
    tname: str,
    idname: str | None = None,
    gname: str | None = None,
    xformla: str | None = None,
    data: Any = None,
    panel: bool = True,
    allow_unbalanced_panel: bool = False,
    control_group: str = "nevertreated",
    anticipation: float = 0,
    weightsname: str | None = None,
    alp: float = 0.05,
    bstrap: bool = True,
    cband: bool = True,
    biters: int = 1000,
    clustervars: str | list[str] | None = None,
    est_method: str = "dr",
    base_period: str = "varying",
) -> Result:
    """did::att_gt. As in R, the standard errors are bootstrapped unless ``bstrap=False``.

    >>> import did
    >>> fit = att_gt("l_homicide", "year", "sid", "first_post", data=did.datasets.castle())
    >>> "Group-Time Average Treatment Effects" in str(fit.summary(style="r"))
    True
    """
    unit = idname if panel else gname
    if gname is None or unit is None:
        raise DidError("att_gt needs gname, and idname unless panel=False.")
    if Table(data).column(gname, "gname").isna().any():
        warn(f"Rows with no {gname} count as never treated here; R drops them.")
    clusters = [name for name in listed(clustervars) if name != idname] or listed(clustervars)
    result = fitted(
        spec_of(yname, None, unit=unit, time=tname, covariates=terms_of(xformla, "xformla")),
        data,
        caller_scope(),
        method=METHOD,
        cohort=gname,
        never=0,
        panel=None if panel else panel,
        unbalanced="pooled" if panel and allow_unbalanced_panel else None,
        control=chosen("control_group", control_group, _CONTROLS),
        anticipation=anticipation or None,
        weights=weightsname,
        alpha=None if alp == 0.05 else alp,
        bootstrap=biters if bstrap else None,
        cluster=clusters[0] if len(clusters) == 1 else tuple(clusters) or None,
        estimator=est_method,
        base=base_period,
    )
    return requested(result, Request(pointwise=not cband))


def write(call: Call) -> list[str]:
    _require_writable(call)
    spec, cluster = call.spec, next(iter(call.clusters), None)
    lines, cohort = cohort_column(call)
    control_groups = {ours: theirs for theirs, ours in _CONTROLS.items()}
    fit = function_call(
        "did::att_gt",
        yname=outcome_name(call),
        tname=spec.time,
        idname=spec.unit if call["panel"] else None,
        gname=cohort,
        xformla=Code(f"~ {covariates(call)}") if spec.covariates else None,
        data=FRAME,
        panel=None if call["panel"] else False,
        allow_unbalanced_panel=call["unbalanced"] == "pooled" or None,
        control_group=control_groups[call["control"]],
        anticipation=call["anticipation"] or None,
        weightsname=call["weights"],
        alp=None if call["alpha"] == 0.05 else call["alpha"],
        bstrap=bool(call["bootstrap"]),
        cband=bool(call["bootstrap"]),
        biters=call["bootstrap"],
        clustervars=None if call["panel"] and cluster == spec.unit else cluster,
        est_method=call["estimator"],
        base_period=call["base"],
    )
    # R stops at a cohort that only such units had.
    if {"uncertain cohort", "unbalanced"} <= call.note_kinds:
        lines.append(f"{MAY_FAIL} drop the units that lack a period")
    is_pooled = not call["panel"] or (call["unbalanced"] == "pooled" and not call.is_balanced)
    if is_pooled and spec.covariates and call["estimator"] == "dr":
        lines.append(f"{OTHER_ERRORS} DRDID 1.3 has a wrong sign for cross-sections")
    return [
        *lines,
        f"fit <- {fit}",
        'did::aggte(fit, type = "simple", na.rm = TRUE)',
        'did::aggte(fit, type = "dynamic", na.rm = TRUE)',
    ]


def _require_writable(call: Call) -> None:
    require_plain_cells(call)
    require("quirk" not in call.note_kinds, "this fit has the quirks of csdid")
    require_defaults(call, "att_gt", trim=TRIM)
    require(call["estimator"] != "ipw_unnormalized", "att_gt normalises its weights")
    require(
        call["estimator"] != "dr_improved", "only DRDID has estimator='dr_improved', for one cell"
    )
    require(call["unbalanced"] != "pairs", "R's did cannot balance each pair of periods")
    require(
        call["control"] in _CONTROLS.values(),
        f"R's did has nothing like control={call['control']!r}",
    )
    require_defaults(call, "R's did", sizes="cohort")
    require(
        min(call.cohorts, default=1) > 0, "R's did needs positive cohorts; first shift the periods"
    )
    require(call["multiplier"] == "rademacher", "R's did draws only Rademacher multipliers")


def lay_out(call: Call, result: Result) -> Page:
    test = result.pretrend_test(cells=True)
    remark = f"P-value for pre-test of parallel trends assumption:  {test.p_value:.5f}"
    return cells_page(call, result.aggregate("cell").tidy(), repr(test) if test.reason else remark)


def cells_page(call: Call, rows: pd.DataFrame, *remarks: str) -> Page:
    printed = formatted(rows, show, cohort="Group", time="Time")
    printed |= band_columns(call, rows, "ATT(g,t)")
    heading = "Group-Time Average Treatment Effects:"
    return page(call, "att_gt", table(heading, printed, BAND_CODES, *remarks, n_labels=0))


def page(call: Call, title: str, *sections: Section) -> Page:
    facts = {
        "Control Group:": "Never Treated" if call["control"] == "never" else "Not Yet Treated",
        "Anticipation Periods:": f"{call['anticipation']:g}",
        "Estimation Method:": _ESTIMATORS[call["estimator"]],
    }
    return Page(title, facts, sections)


def band_columns(call: Call, rows: pd.DataFrame, estimate: str) -> dict[str, Any]:
    coverage = "Pointwise"
    if shows_band(call):
        coverage = "Simult."
        rows = rows.assign(conf_low=rows["band_low"], conf_high=rows["band_high"])
    return interval_columns(rows, estimate, f"[{level(call['alpha'])} {coverage}", "Conf. Band]")


def interval_columns(rows: pd.DataFrame, estimate: str, low: str, high: str) -> dict[str, Any]:
    """Give the numbers under these titles, and a star where the interval leaves out zero."""
    printed = formatted(
        rows, number(".4f"), estimate=estimate, std_error="Std. Error", conf_low=low, conf_high=high
    )
    excludes_zero = (rows["conf_low"] > 0) | (rows["conf_high"] < 0)
    return printed | {"": np.where(excludes_zero, "*", "")}


FUNCTION = Counterpart(name="att_gt", method=METHOD, write=write, lay_out=lay_out)
