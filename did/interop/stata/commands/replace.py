"""replace, which changes a variable."""

from __future__ import annotations

import numpy as np

from did.interop.stata.assignment import assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import refuse_options
from did.interop.stata.syntax import Line


def run(line: Line, data: Dataset) -> None:
    refuse_options(line, data)
    assignment = assignment_of(line, data, is_new=False)
    marked, values = data.marked(line), data.evaluate(assignment.expression)
    values = np.where(marked, values, data.lettered(assignment.name))
    data[assignment.name] = assignment.stored(values)


COMMAND = Command(name="replace", run=run, role="statement")
