"""xtset, which declares the panel for the lines that follow."""

from __future__ import annotations

from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import positional, refuse_options
from did.interop.stata.syntax import Line


def run(line: Line, data: Dataset) -> None:
    refuse_options(line, data)
    data.panel = tuple(positional("xtset", data, line.main, "panelvar [timevar]"))


COMMAND = Command(name="xtset", aliases=("tsset",), run=run, role="statement")
