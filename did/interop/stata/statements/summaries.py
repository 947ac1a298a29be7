"""summarize, count, levelsof and tabulate. They show nothing, but later lines use their results."""

from __future__ import annotations

import numpy as np

from did.data.widths import MAX_COLUMNS
from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.functions import is_text
from did.interop.stata.options import COSMETIC, FLAG, Table, read, variable, words
from did.interop.stata.statements.egen import percentile
from did.interop.stata.syntax import Line, expand, number_as_text
from did.numerics import Array

_PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 95, 99)


def summarize(line: Line, data: Dataset) -> None:
    data.memory.returned = {}
    names = data.varlist(line.main) if "." not in line.main.replace("L.", "") else []
    if not names or data.groups is not None or is_text(data.values(names[-1])):
        return
    values = data.numbers(names[-1])
    weights = data.evaluate(line.weight[1]) if line.weight else np.ones(len(data))
    kept = data.marked(line) & np.isfinite(values) & (weights > 0)
    values, weights = values[kept], weights[kept]
    found = dict.fromkeys(("mean", "min", "max"), np.nan) | {"sum": values @ weights}
    if len(values):
        found |= {"mean": found["sum"] / weights.sum(), "min": values.min(), "max": values.max()}
    if not line.weight:  # what the others mean depends on the kind of weight
        variance = values.var(ddof=1) if len(values) > 1 else np.nan
        found |= {"N": len(values), "Var": variance, "sd": np.sqrt(variance)}
        if any(expand(option, ["Detail"]) for option, _ in line.options):
            found |= {f"p{point}": percentile(values, point) for point in _PERCENTILES}
    data.memory.returned = found


def count(line: Line, data: Dataset) -> None:
    data.memory.returned = {"N": data.marked(line).sum()} if data.groups is None else {}


def _levels(line: Line, data: Dataset) -> tuple[Array, Array, Array]:
    """Return the variable's values, the rows that count, and their distinct values."""
    name = variable(data, line.main)
    values, counts = data.values(name), data.marked(line) & data[name].notna().to_numpy()
    return values, counts, np.unique(values[counts])


def levelsof(line: Line, data: Dataset) -> None:
    table: Table = {"Local": words, "Clean": FLAG, "Separate": lambda data, text: text.strip('"')}
    options = read(line.command, line.options, data, table)
    levels = _levels(line, data)[2]
    spelt = levels.tolist() if is_text(levels) else list(map(number_as_text, levels))
    if is_text(levels) and "clean" not in options:
        if any(mark in level for level in spelt for mark in '`$"'):
            raise DidError(f"The text in {line.main} has quotes or $, which a macro would misread.")
        spelt = [f'`"{level}"\'' for level in spelt]
    text = options.get("separate", " ").join(spelt)
    data.memory.returned = {"levels": text, "r": len(levels)}
    data.memory.macros.locals |= dict.fromkeys(options.get("local", ()), text)


def tabulate(line: Line, data: Dataset) -> None:
    data.memory.returned = {}
    if not any(expand(option, ["Generate"]) for option, _ in line.options):
        return
    table: Table = {"Generate": words, **dict.fromkeys(("NOFreq", "NOLabel", "sort"), COSMETIC)}
    stub = read(line.command, line.options, data, table)["generate"][0]
    values, counts, levels = _levels(line, data)
    if len(levels) > MAX_COLUMNS or data.groups is not None or line.weight:
        raise DidError(f"tabulate makes up to {MAX_COLUMNS:,} dummies, without by or weights.")
    for number, level in enumerate(levels, start=1):
        data.require_new(f"{stub}{number}")
        data[f"{stub}{number}"] = np.where(counts, values == level, np.nan).astype(np.float32)
    data.memory.returned = {"r": len(levels), "N": counts.sum()}


COMMANDS = (
    Command(name="SUmmarize", run=summarize, role="statement", takes_by=True),
    Command(name="COUnt", run=count, role="statement", takes_by=True),
    Command(name="levelsof", aliases=("levels", "glevelsof"), run=levelsof, role="statement"),
    Command(name="TAbulate", run=tabulate, role="statement", takes_by=True),
)
