"""keep and its opposite, drop, for rows or for variables."""

from __future__ import annotations

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import refuse_options
from did.interop.stata.syntax import Line


def run(line: Line, data: Dataset) -> None:
    refuse_options(line, data)
    if bool(line.main) == (line.condition is not None or line.rows is not None):
        raise DidError(f"{line.command} takes either variables, or if or in.")
    if line.main:
        names = set(data.varlist(line.main))
        data.drop(names if line.command == "drop" else set(data.names) - names)
        return
    marked = data.marked(line)
    kept = marked if line.command == "keep" else ~marked
    data.keep(kept, f"that {line.command} excludes", is_loss=False)


COMMAND = Command(name="keep", aliases=("drop",), run=run, role="statement", takes_by=True)
