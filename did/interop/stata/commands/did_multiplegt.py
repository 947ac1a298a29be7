"""did_multiplegt: the authors' first command, and the wrapper that has since taken its name."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from did.data.table import Table as Columns
from did.errors import DidError, Note
from did.formula import FixedEffect
from did.formula.tokens import quote
from did.interop.fitting import panel_option, spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.commands import did_had, did_multiplegt_dyn, did_multiplegt_stat
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    WRITES,
    Table,
    number,
    one_of,
    positional,
    read,
    variable,
)
from did.interop.stata.syntax import Line

_MODES = {"dyn": did_multiplegt_dyn.run, "stat": did_multiplegt_stat.run, "had": did_had.run}
_SHOWN = "breps seed covariances average_effect jointtestplacebo count_switchers_tot graphoptions"
_OPTIONS: Table = {
    **dict.fromkeys(("dynamic", "placebo", "threshold_stable_treatment"), number),
    **dict.fromkeys(("robust_dynamic", "longdiff_placebo", "firstdiff_placebo"), FLAG),
    **dict.fromkeys(("cluster", "weight"), variable),
    **dict.fromkeys(("controls", "trends_nonparam"), Dataset.varlist),
    "switchers": one_of("in", "out"),
    **dict.fromkeys(_SHOWN.split(), COSMETIC),
    "save_results": WRITES,
}
_ANALYTIC = Note(
    "other errors",
    "These errors are analytic. did_multiplegt's come from a bootstrap, and so differ somewhat.",
)
_AS_DYN = Note(
    "successor",
    "These are the estimates of did_multiplegt_dyn, which replaced robust_dynamic. Placebos are "
    "long differences unless firstdiff_placebo is given, which early versions had as the default. "
    "With controls, the two commands can differ.",
)


def run(line: Line, data: Dataset) -> Any:
    if mode := re.fullmatch(r"\(\s*(dyn|stat|had|old)\s*\)(.*)", line.main):
        line = replace(line, main=mode[2].strip())
        if mode[1] in _MODES:
            return _MODES[mode[1]](line, data)
    options = read(line.command, line.options, data, _OPTIONS)
    outcome, unit, time, treatment = positional(line.command, data, line.main, "Y G T D")
    data.refuse_weight(line)
    controls, sets = options.get("controls", []), options.get("trends_nonparam")
    data.make_numeric(*controls)
    own = _dynamic(options, data) if "robust_dynamic" in options else _static(options)
    data.notes += (_ANALYTIC,)
    effects = [FixedEffect((*sets, time))] if sets else []
    return fit(
        data,
        spec_of(
            outcome,
            treatment,
            unit=unit,
            time=time,
            covariates=map(quote, controls),
            effects=effects,
        ),
        placebos=options.get("placebo", 0),
        switchers=options.get("switchers"),
        weights=options.get("weight"),
        cluster=options.get("cluster"),
        panel=panel_option(Columns(data.frame()), unit, time),
        **own,
    )


def _dynamic(options: dict[str, Any], data: Dataset) -> dict[str, Any]:
    if "threshold_stable_treatment" in options:
        raise DidError("threshold_stable_treatment() is not supported with robust_dynamic.")
    data.notes += (_AS_DYN,)
    base = "varying" if "firstdiff_placebo" in options else None
    return {"method": "did_l", "effects": options.get("dynamic", 0) + 1, "base": base}


def _static(options: dict[str, Any]) -> dict[str, Any]:
    for name in ("dynamic", "controls", "longdiff_placebo"):
        if options.get(name):
            raise DidError(f"did_multiplegt's {name} is supported with robust_dynamic only.")
    return {"method": "did_m", "threshold": options.get("threshold_stable_treatment") or None}


COMMAND = Command(name="did_multiplegt", aliases=("did_multiplegt_old",), run=run)
