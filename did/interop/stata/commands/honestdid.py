"""honestdid: Rambachan and Roth's sensitivity analysis of the last estimates."""

from __future__ import annotations

from typing import Any

import numpy as np

from did.errors import DidError
from did.interop.shared.honestdid import sensitivity
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import FLAG, Table, count, number, numlist, one_of, read
from did.interop.stata.syntax import Line, expand
from did.numerics import Array


def _matrix(data: Dataset, text: str) -> Any:
    found = data.memory.active if text in ("e(b)", "e(V)") else data.memory.matrices.get(text)
    if found is None:
        raise DidError(f"{text} is not a list of numbers, e(b) or e(V) from an earlier line")
    return found


def _numbers(data: Dataset, text: str) -> Any:
    return _matrix(data, text) if text.isidentifier() else numlist(data, text)


_OPTIONS: Table = {
    "NUMPREperiods": count,
    "alpha": number,
    **dict.fromkeys(("PREperiodindex", "POSTperiodindex"), numlist),
    **dict.fromkeys(("b", "vcov", "l_vec"), _matrix),
    **dict.fromkeys(("omit", "coefplot", "cached"), FLAG),
    "mvec": _numbers,
    "delta": one_of(rm="relative", sd="smooth"),
    "method": one_of(**{"C-LF": "relative", "FLCI": "smooth"}),
}
_GRID = ("grid_lb", "grid_ub", "gridPoints", "parallel", "MATAsave")  # our ends need no grid


def run(line: Line, data: Dataset) -> Any:
    memory = data.memory
    is_drawn = any(name == "coefplot" for name, _ in line.options)
    given = [
        each for each in line.options if each[0] != "gridPoints" and not expand(each[0], _GRID)
    ]
    own = tuple(each for each in given if expand(each[0], _OPTIONS) or not is_drawn)
    options = read("honestdid", own, data, _OPTIONS)
    if "cached" not in options:
        memory.sensitivity = _analysis(
            options, options["b"] if "b" in options else memory.estimates("honestdid")
        )
    if memory.sensitivity is None:
        raise DidError("cached follows an earlier honestdid.")
    return memory.sensitivity.plot() if "cached" in options and is_drawn else memory.sensitivity


def _analysis(options: dict[str, Any], source: Any) -> Any:
    if not isinstance(source, Estimation) or options.get("vcov", source) is not source:
        raise DidError("b() and vcov() must hold e(b) and e(V) of the same estimates.")
    kind = options.get("delta", "relative")
    if options.get("method", kind) != kind:
        raise DidError("method() is supported as C-LF with delta(rm), and FLCI with delta(sd).")
    named = source.coefficients
    estimated = [
        name
        for name, value in zip(named.names, named.estimates.values, strict=True)
        if np.isfinite(value)
    ]
    columns = [name for name in named.layout if name in estimated or "omit" not in options]
    before, after = _periods(options, columns)
    if absent := [name for name in (*before, *after) if name not in estimated]:
        raise DidError(f"{absent[0]} is a base level or was omitted; leave it out, or add omit.")
    chosen = named.estimates.take(np.array([named.position(name) for name in (*before, *after)]))
    covariance: Array = chosen.reported_covariance(np.arange(len(chosen)))
    bounds = options.get("mvec", [0, 0.5, 1, 1.5, 2] if kind == "relative" else None)
    alpha = options.get("alpha", 0.05)
    return sensitivity(
        chosen.values, covariance, len(before), kind, bounds, options.get("l_vec"), alpha
    )


def _periods(options: dict[str, Any], columns: list[str]) -> tuple[list[str], list[str]]:
    if "numpreperiods" in options:
        return columns[: options["numpreperiods"]], columns[options["numpreperiods"] :]
    if not options.keys() >= {"preperiodindex", "postperiodindex"}:
        raise DidError("honestdid needs numpre(), or pre() and post().")
    places = options["preperiodindex"], options["postperiodindex"]
    if not all(place in range(1, len(columns) + 1) for each in places for place in each):
        raise DidError(f"pre() and post() count among the {len(columns)} coefficients.")
    before, after = ([columns[int(place) - 1] for place in each] for each in places)
    return before, after


COMMAND = Command(name="honestdid", run=run, role="postestimation")
