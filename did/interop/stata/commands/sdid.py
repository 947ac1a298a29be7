"""sdid and sdid_event: synthetic differences in differences, and its two relatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from did.engines.synthetic import SyntheticDid
from did.engines.synthetic.weighting import Solver
from did.errors import DidError, Note
from did.formula.tokens import quote
from did.interop.fitting import alpha_of, spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.naming import named_overall
from did.interop.stata.options import (
    COSMETIC,
    WRITES,
    Table,
    count,
    number,
    one_of,
    positional,
    read,
    variable,
)
from did.interop.stata.syntax import Line
from did.numerics import Array
from did.results import Result
from did.results.call import Request
from did.results.requested import requested

METHOD = "synthetic_did"
FEWEST_DRAWS = 20


@dataclass(frozen=True, kw_only=True)
class EvenWeights(SyntheticDid):
    """method(did): every control and every earlier period weighs the same."""

    title = "Difference in differences, as sdid's method(did)"
    cautions = ()

    def unit_weights(self, controls: Array, treated: Array, start: int, solver: Solver) -> Array:
        return np.full(len(controls), 1 / len(controls))

    def time_weights(self, controls: Array, start: int, solver: Solver) -> Array:
        return np.full(start, 1 / start)


def _covariates(data: Dataset, text: str, default: str = "optimized") -> tuple[list[str], str]:
    names, _, how = text.partition(",")
    if (slopes := how.strip() or default) not in ("optimized", "projected"):
        raise DidError("after the comma, write optimized or projected")
    return data.varlist(names), slopes


_SHARED: Table = {
    "method": one_of("sdid", "sc", "did"),
    "covariates": _covariates,
    "cluster": variable,
}
_GRAPH = "graph g1on g1_opt g2_opt msize mattitles xline_opts yline_opts verbose returnweights"
_OPTIONS: Table = {
    **_SHARED,
    "vce": one_of("bootstrap", "jackknife", "placebo", noinference="none"),
    **dict.fromkeys(("reps", "seed", "level"), number),
    **dict.fromkeys(_GRAPH.split(), COSMETIC),
    **dict.fromkeys(("graph_export", "generate"), WRITES),
}
_EVENT_OPTIONS: Table = {
    **_SHARED,
    "covariates": partial(_covariates, default="projected"),
    "vce": one_of("bootstrap", "placebo", off="none", noinference="none"),
    **dict.fromkeys(("effects", "brep"), count),
    **dict.fromkeys(("placebo", "disag", "vcov"), COSMETIC),
}
_MORE_DRAWS = Note(
    "other errors", f"The errors come from {FEWEST_DRAWS} draws, since fewer are mostly noise."
)
_IN_SAMPLE = Note(
    "left out",
    "sdid_event's placebos are the gaps to which the weights were fitted. details('gaps') has "
    "them by cohort, without errors; did.synthetic_did's leads are held out instead.",
)


def run(line: Line, data: Dataset) -> Estimation:
    result = _fitted(line, data, read(line.command, line.options, data, _OPTIONS, ("vce",)))
    return Estimation(
        output=result,
        named=lambda: named_overall(result.aggregate("simple"), line.main.split()[-1]),
    )


def run_event(line: Line, data: Dataset) -> Result:
    options = {"vce": "bootstrap"} | read(line.command, line.options, data, _EVENT_OPTIONS)
    if "placebo" in options:
        data.notes += (_IN_SAMPLE,)
    result = _fitted(
        line, data, options | {"reps": options["brep"]} if "brep" in options else options
    )
    shown = result.params.index[: options.get("effects") or None]
    return requested(result, Request(kind="event"), lambda event: event in shown)


def _fitted(line: Line, data: Dataset, options: dict[str, Any]) -> Result:
    outcome, unit, time, treatment = positional(line.command, data, line.main, "Y S T D")
    data.refuse_weight(line)
    names, slopes = options.get("covariates", ([], "projected"))
    kind, is_drawn = options.get("method", "sdid"), options["vce"] in ("bootstrap", "placebo")
    if slopes == "optimized" and kind != "sdid":
        raise DidError(f"With method({kind}), write covariates(varlist, projected).")
    if is_drawn and options.get("reps", FEWEST_DRAWS) < FEWEST_DRAWS:
        data.notes += (_MORE_DRAWS,)
    return fit(
        data,
        spec_of(outcome, treatment, unit=unit, time=time, covariates=map(quote, names)),
        method="synthetic_control" if kind == "sc" else METHOD,
        variant=EvenWeights if kind == "did" else None,
        vcov=options["vce"],
        placebos=0,
        covariate_slopes=None if slopes == "projected" else slopes,
        bootstrap=max(options.get("reps", 50), FEWEST_DRAWS) if is_drawn else None,
        cluster=options.get("cluster"),
        seed=options.get("seed"),
        alpha=alpha_of(options.get("level")),
    )


COMMAND = Command(name="sdid", method=METHOD, run=run)
EVENT_COMMAND = Command(name="sdid_event", run=run_event)
