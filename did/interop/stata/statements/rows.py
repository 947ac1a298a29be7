"""sort, gsort, duplicates drop, preserve and restore: commands on the rows as a whole."""

from __future__ import annotations

import re

import numpy as np

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, FLAG, read
from did.interop.stata.syntax import Line, StataError
from did.numerics.codes import crossed, first_positions


def sort(line: Line, data: Dataset) -> None:
    read(line.command, line.options, data, {"stable": COSMETIC})
    if line.rows or not re.search(r"[\w*]", line.main):
        raise DidError(f"{line.command} takes variables, and no in.")
    if line.command != "gsort":
        data.sort(*data.varlist(line.main))
        return
    keys = []
    for sign, word in re.findall(r"([-+]?)\s*(\w+)", line.main):
        name = data.variable(word)
        key = data.order_of(name)
        is_last = data[name].isna().to_numpy()  # missing values stay last in a descending order
        keys.append(np.where(is_last, 1, -key) if sign == "-" else key)
    if not keys:
        raise DidError("gsort takes variables, without wildcards.")
    data.arrange(keys)


def duplicates(line: Line, data: Dataset) -> None:
    subcommand, _, varlist = line.main.partition(" ")
    data.memory.returned = {}
    if subcommand in ("r", "report", "l", "list", "e", "examples"):
        return
    read(line.command, line.options, data, {"force": FLAG})
    if subcommand != "drop" or line.condition or line.rows:
        raise DidError("Of duplicates' subcommands, drop is supported, without if or in.")
    codes = crossed(*map(data.order_of, data.varlist(varlist or "*")))
    data.keep(np.isin(np.arange(len(data)), first_positions(codes)), "as duplicates", is_loss=False)


def preserve(line: Line, data: Dataset) -> None:
    if data.memory.preserved is not None:
        raise StataError("The data are already preserved.")
    data.memory.preserved = data.copy()


def restore(line: Line, data: Dataset) -> None:
    options = read(line.command, line.options, data, dict.fromkeys(("not", "PREServe"), FLAG))
    preserved = data.memory.preserved
    if preserved is None:
        raise StataError("There is nothing to restore.")
    if "not" not in options:
        vars(data).update(vars(preserved.copy()))
    if "preserve" not in options:
        data.memory.preserved = None


COMMANDS = (
    Command(name="SOrt", aliases=("gsort",), run=sort, role="statement"),
    Command(name="duplicates", run=duplicates, role="statement"),
    Command(name="preserve", run=preserve, role="statement"),
    Command(name="restore", run=restore, role="statement"),
)
