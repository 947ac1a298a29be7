"""egen, which makes a variable from groups of rows."""

from __future__ import annotations

import re

import pandas as pd

from did.errors import DidError
from did.interop.stata.assignment import assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.missing import as_dots
from did.interop.stata.options import read, refuse_options
from did.interop.stata.syntax import Line
from did.numerics import Array

_FUNCTION = re.compile(r"\s*(min|max|mean|group)\((.+)\)\s*")


def run(line: Line, data: Dataset) -> None:
    assignment = assignment_of(line, data, is_new=True)
    match = _FUNCTION.fullmatch(assignment.expression)
    if not match:
        raise DidError("Of egen's functions, min(), max(), mean() and group() are supported.")
    function, argument = match.groups()
    if function == "group":
        values = _group_numbers(line, data, argument)
    else:
        values = _statistic(line, data, function, argument)
    data[assignment.name] = assignment.stored(values)


def _group_numbers(line: Line, data: Dataset, varlist: str) -> Array:
    refuse_options(line, data)
    marked = data.marked(line)
    keys = [data[name].where(marked) for name in data.varlist(varlist)]
    return keys[0].groupby(keys, observed=True).ngroup().to_numpy(dtype=float) + 1


def _statistic(line: Line, data: Dataset, function: str, expression: str) -> Array:
    data.refuse_weight(line)
    names = read(line.command, line.options, data, {"by": Dataset.varlist}).get("by", [])
    marked = data.marked(line)
    values = pd.Series(data.evaluate(expression)).where(marked)
    groups = values.groupby([marked, *map(data.order_of, names)])
    return as_dots(groups.transform(function).to_numpy())


COMMAND = Command(name="egen", run=run, role="statement")
