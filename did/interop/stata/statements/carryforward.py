"""carryforward, which fills each missing value from the row above."""

from __future__ import annotations

import numpy as np
import pandas as pd

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import FLAG, Table, read, words
from did.interop.stata.syntax import Line

_OPTIONS: Table = {"replace": FLAG, "Generate": words}


def run(line: Line, data: Dataset) -> None:
    options, names = read(line.command, line.options, data, _OPTIONS), data.varlist(line.main)
    targets = options.get("generate", names)
    if ("replace" in options) == ("generate" in options) or len(targets) != len(names):
        raise DidError("carryforward needs replace, or generate() with a name for each variable.")
    if line.condition or line.rows or line.weight:
        raise DidError("carryforward is supported without if, in and weights; see replace.")
    groups = np.zeros(len(data)) if data.groups is None else data.groups
    for name, target in zip(names, targets, strict=True):
        if "generate" in options:
            data.require_new(target)
        rows = pd.Series(np.arange(len(data)))
        source = rows.where(data[name].notna().to_numpy()).groupby(groups).ffill().fillna(rows)
        data[target] = data.values(name)[source.to_numpy(np.intp)]


COMMAND = Command(name="carryforward", run=run, role="statement", takes_by=True)
