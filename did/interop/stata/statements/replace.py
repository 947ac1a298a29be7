"""replace, which changes a variable."""

from __future__ import annotations

import pandas as pd

from did.errors import DidError
from did.interop.stata.assignment import assigned, assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import refuse_options
from did.interop.stata.scope import Variables
from did.interop.stata.syntax import Line

MAX_CHAIN, _MAX_WORK = 2_000, 50_000_000


def run(line: Line, data: Dataset) -> None:
    refuse_options(line, data)
    assignment = assignment_of(line, data, is_new=False)
    name = assignment.name
    scope = Variables(data, {name: data.values(name)})
    # Where a row reads those above it, each pass settles at least one more row of every chain.
    for _ in range(min(MAX_CHAIN, _MAX_WORK // len(data) + 50)):
        earlier, values = scope.replaced[name], assigned(line, data, assignment, scope)
        if not scope.looks_up or pd.Series(values).equals(pd.Series(earlier)):
            data[name] = values
            return
        scope.replaced[name] = values
    raise DidError(f"Too many rows of {name} each follow from the one above. Use pandas' ffill.")


COMMAND = Command(name="replace", run=run, role="statement", takes_by=True)
