"""keep and its opposite, drop, for rows."""

from __future__ import annotations

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import refuse_options
from did.interop.stata.syntax import Line


def run(line: Line, data: Dataset) -> None:
    refuse_options(line, data)
    if line.main or (line.condition is None and line.rows is None):
        raise DidError(f"{line.command} is supported for rows, with if or in.")
    marked = data.marked(line)
    kept = marked if line.command == "keep" else ~marked
    data.keep(kept, f"that {line.command} excludes", is_loss=False)


COMMAND = Command(name="keep", aliases=("drop",), run=run, role="statement")
