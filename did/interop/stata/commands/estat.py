"""estat, which averages or tests the cells of the last estimates."""

from __future__ import annotations

from typing import Any

from did.errors import DidError, unknown
from did.inference.wald import JointTest
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, Table, numlist, read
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
_SUBCOMMANDS = (*KINDS, "pretrend", "all")


def run(line: Line, data: Dataset) -> Result | Effects | JointTest:
    result: Result = data.fit
    subcommand = line.main
    if data.average is None:
        raise DidError("estat follows a csdid or jwdid command in the same text.")
    if subcommand not in _SUBCOMMANDS:
        raise unknown("estat subcommand", subcommand, _SUBCOMMANDS)
    window = _window(line, data)
    if subcommand == "all":
        return result
    if subcommand != "pretrend":
        return data.average(result, subcommand, window)
    if window is None:
        return result.pretrend_test(cells=True)
    return result.aggregate("cell", (window[0], min(window[1], -1e-9))).test_zero()


def _window(line: Line, data: Dataset) -> list[float] | None:
    subcommand = line.main
    accepted: Table = {"estore": COSMETIC}
    if subcommand in ("event", "cevent", "pretrend"):
        accepted = {**accepted, "window": numlist}
    required = ("window",) if subcommand == "cevent" else ()
    window = read(f"estat {subcommand}", line.options, data, accepted, required).get("window")
    if window is not None and len(window) != 2:
        raise DidError("estat's window() takes two event times, as in window(-3 5).")
    return window


def average(result: Result, subcommand: str, window: Any) -> Effects:
    return result.aggregate(KINDS[subcommand], window)


COMMAND = Command(name="estat", aliases=("csdid_estat",), run=run, role="postestimation")
