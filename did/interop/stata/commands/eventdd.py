"""eventdd: an event study by regress, xtreg or reghdfe, on dummies that it makes itself."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from did.data.widths import MAX_COLUMNS
from did.errors import DidError, unknown
from did.interop.stata.command import Command
from did.interop.stata.commands import reghdfe, regress, xtreg
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    OPTIONAL,
    WRITES,
    Table,
    number,
    read,
    variable,
)
from did.interop.stata.syntax import Line, expand, options_of
from did.numerics import Array
from did.results.regression import Regression

_REGRESSIONS = {"ols": regress.run, "fe": xtreg.run, "hdfe": reghdfe.run}
_OPTIONS: Table = {
    **dict.fromkeys(("timevar", "keepbal"), variable),
    **dict.fromkeys(("baseline", "leads", "lags"), number),
    **dict.fromkeys(("accum", *_REGRESSIONS), FLAG),
    "method": OPTIONAL,
    "keepdummies": WRITES,
    **dict.fromkeys(("ci", "noline", "noend", "inrange", "balanced"), COSMETIC),
    **dict.fromkeys(("graph_op", "coef_op", "ci_op", "endpoints_op"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Estimation:
    own = tuple(option for option in line.options if expand(option[0], _OPTIONS))
    options = read("eventdd", own, data, _OPTIONS, ("timevar",))
    kind, _, passed = str(options.get("method", "")).partition(",")
    kind = kind.strip() or next((name for name in _REGRESSIONS if name in options), "ols")
    if kind not in _REGRESSIONS:
        raise unknown("method of eventdd", kind, _REGRESSIONS)
    event, baseline = _event_times(data, options), options.get("baseline", -1)
    events = np.unique(event[np.isfinite(event) & (event != baseline)])
    if len(events) > MAX_COLUMNS or np.any(events % 1) or baseline not in event:
        raise DidError(f"timevar() must hold whole numbers, among them the baseline {baseline}.")
    names = [f"{'lead' if each < 0 else 'lag'}{abs(each):.0f}" for each in events]
    if clash := set(names) & set(line.main.split()):
        raise DidError(f"eventdd makes the variable {clash.pop()}; rename yours.")
    for name, each in zip(names, events, strict=True):
        data[name] = (event == each) * 1.0
    others = (*options_of(passed), *(option for option in line.options if option not in own))
    others += (("fe", None),) if kind == "fe" else ()
    made = _REGRESSIONS[kind](
        replace(line, main=" ".join([line.main, *names]), options=others), data
    )
    result = replace(made.output, _overall_name="")
    return replace(made, output=result, estat=partial(_estat, result, names))


def _event_times(data: Dataset, options: dict[str, Any]) -> Array:
    """Pool the ends with accum; with keepbal(), keep the window and the units that fill it."""
    event = data.numbers(options["timevar"])
    if not options.keys() & {"accum", "keepbal"}:
        return event
    if not options.keys() >= {"leads", "lags"}:
        raise DidError("accum and keepbal() need leads() and lags().")
    first, last = -options["leads"], options["lags"]
    if "accum" in options:
        return np.asarray(event.clip(first, last))
    is_inside = pd.Series((event >= first) & (event <= last))
    is_full = (
        is_inside.groupby(data.order_of(options["keepbal"])).transform("sum") == last - first + 1
    )
    data.keep(
        (is_inside & is_full).to_numpy() | np.isnan(event), "that keepbal() excludes", is_loss=False
    )
    return data.numbers(options["timevar"])


def _estat(result: Regression, names: list[str], line: Line, data: Dataset) -> Any:
    read("estat", line.options, data, {})
    if line.main not in ("leads", "lags"):
        raise unknown("estat subcommand", line.main, ("leads", "lags"))
    return result.test(*(name for name in names if name.startswith(line.main[:-1])))


COMMAND = Command(name="eventdd", run=run)
