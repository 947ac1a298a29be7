"""areg: least squares with one absorbed effect."""

from __future__ import annotations

from did.formula import FixedEffect
from did.interop.stata import linear
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import Table, read, variable
from did.interop.stata.syntax import Line

_OPTIONS: Table = {**linear.OPTIONS, "Absorb": variable}
_CONVENTIONS = linear.Conventions(title="areg", counts_nested=True, reports=("overall",))


def run(line: Line, data: Dataset) -> Estimation:
    options = read("areg", line.options, data, _OPTIONS, ("absorb",))
    effects = [FixedEffect((options["absorb"],))]
    return linear.regression(_CONVENTIONS, line, data, options, effects)


COMMAND = Command(name="areg", method="twfe", run=run)
