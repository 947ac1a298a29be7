"""generate, which makes a variable."""

from __future__ import annotations

from did.interop.stata.assignment import assigned, assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, read
from did.interop.stata.scope import Variables
from did.interop.stata.syntax import Line


def run(line: Line, data: Dataset) -> None:
    data.refuse_weight(line)
    read(line.command, line.options, data, dict.fromkeys(("after", "before"), COSMETIC))
    assignment = assignment_of(line, data, is_new=True)
    data[assignment.name] = assigned(line, data, assignment, Variables(data))


COMMAND = Command(name="Generate", aliases=("clonevar",), run=run, role="statement", takes_by=True)
