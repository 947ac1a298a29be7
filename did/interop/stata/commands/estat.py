"""estat, which averages or tests the cells of the last estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from did.errors import DidError, unknown
from did.interop.fitting import alpha_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import COSMETIC, FLAG, Table, number, numlist, read, words
from did.interop.stata.syntax import Line
from did.results import Effects, Result

KINDS = {
    "attgt": "cell",
    "simple": "simple",
    "group": "cohort",
    "calendar": "calendar",
    "event": "event",
    "cevent": "simple",
}
_KEEPING: Table = {"estore": words, "esave": COSMETIC, "replace": COSMETIC, "post": FLAG}


def run(line: Line, data: Dataset) -> Any:
    memory = data.memory
    if memory.active is None or memory.active.estat is None:
        raise DidError("estat follows csdid, jwdid, hdidregress or eventdd in the same text.")
    answer = memory.active.estat(line, data)
    if not isinstance(answer, Estimation):
        return answer
    given = dict(line.options)
    memory.shown = answer = replace(
        answer, estat=memory.active.estat, command=memory.active.command
    )
    if "estore" in given:
        memory.stored[str(given["estore"])] = answer
    if "esave" in given:
        memory.skipped.append("esave()")
    if "post" in given:
        memory.active = answer
    return answer.output


def options_of(line: Line, data: Dataset, result: Result, own: Table) -> dict[str, Any]:
    """Read the options of a subcommand that csdid and jwdid share, and the command's ``own``."""
    subcommand = line.main
    if subcommand not in (*KINDS, "pretrend", "all"):
        raise unknown("estat subcommand", subcommand, (*KINDS, "pretrend", "all"))
    table: Table = {**_KEEPING, "plot": COSMETIC, "Level": number, **own}
    if subcommand in ("event", "cevent", "pretrend"):
        table = {**table, "WINdow": numlist}
    required = ("window",) if subcommand == "cevent" else ()
    options = read(f"estat {subcommand}", line.options, data, table, required)
    if len(options.get("window", (0, 0))) != 2:
        raise DidError("estat's window() takes two event times, as in window(-3 5).")
    if "level" in options and (alpha_of(options["level"]) or 0.05) != result._context.alpha:
        raise DidError("estat keeps the level of the estimates; give level() to their command.")
    return options


def answer(result: Result, subcommand: str, window: Any, average: Callable[[], Effects]) -> Any:
    if subcommand == "all":
        return result
    if subcommand != "pretrend":
        return average()
    if window is None:
        return result.pretrend_test(cells=True)
    return result.aggregate("cell", (window[0], min(window[1], -1e-9))).test_zero()


COMMAND = Command(
    name="estat", aliases=("csdid_estat", "jwdid_estat"), run=run, role="postestimation"
)
