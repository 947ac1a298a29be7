"""xtset and tsset, which declare the panel for the lines that follow, and sort its rows."""

from __future__ import annotations

import numpy as np

from did.data.timeline import show
from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, FLAG, Table, number, positional, read
from did.interop.stata.syntax import Line

_UNITS = ("Clocktime", "Daily", "Weekly", "Monthly", "Quarterly", "Halfyearly", "Yearly", "Generic")
_NAME_THE_PANEL = "If this is a panel, name its units before the time"
_OPTIONS: Table = {
    "DELta": number,
    "clear": FLAG,
    **dict.fromkeys((*_UNITS, "Format", "noquery"), COSMETIC),
}


def run(line: Line, data: Dataset) -> None:
    if line.condition or line.rows or line.weight:
        raise DidError(f"{line.command} takes no if, in or weight.")
    options = read(line.command, line.options, data, _OPTIONS)
    if "clear" in options:
        if line.main:
            raise DidError(f"{line.command}, clear takes no variables.")
        data.panel, data.delta = (), 1
        return
    if not line.main:  # which only shows the settings
        return
    is_xtset = line.command == "xtset"
    roles = "panelvar [timevar]" if is_xtset else "[panelvar] timevar"
    names = positional(line.command, data, line.main, roles)
    data.sort(*names)
    data.delta = options.get("delta", 1)
    if len(names) == 2 or not is_xtset:
        _check_times(data, names)
    elif "delta" in options:
        raise DidError("xtset's delta() needs the time variable.")
    data.panel = tuple(names) if len(names) == 2 or is_xtset else ()


def _check_times(data: Dataset, names: list[str]) -> None:
    """The rows are sorted, and the last of the names is the time."""
    *units, time = names
    keys = data.frame()[list(dict.fromkeys(names))]
    is_repeated = keys.duplicated() & keys.notna().all(axis=1)
    if is_repeated.any():
        row = keys[is_repeated].iloc[0]
        where = " and ".join(f"{name} {show(value)}" for name, value in row.items())
        remedy = f"For fixed effects alone, write xtset {units[0]}" if units else _NAME_THE_PANEL
        raise DidError(f"There are repeated time values: several rows have {where}. {remedy}.")
    if data.delta != 1:
        times = data.numbers(time)
        if data.delta <= 0 or np.any((times - np.nanmin(times)) % data.delta > 0):
            raise DidError(f"The values of {time} do not lie whole steps of delta() apart.")


COMMAND = Command(name="xtset", aliases=("tsset",), run=run, role="statement")
