"""stute_test: whether the outcome's change is linear in the dose."""

from __future__ import annotations

import numpy as np
import pandas as pd

from did.checks.findings import Findings
from did.checks.linearity import LinearityStudy
from did.checks.study import study_function
from did.errors import DidError
from did.interop.fitting import spec_of
from did.interop.stata.command import Command, noted
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, Table, number, positional, read
from did.interop.stata.syntax import Line

_OPTIONS: Table = {**dict.fromkeys(("order", "seed", "brep"), number), "no_updates": COSMETIC}


def run(line: Line, data: Dataset) -> Findings:
    options = read(line.command, line.options, data, _OPTIONS)
    outcome, dose, *panel = positional(line.command, data, line.main, "Y D [G] [T]")
    if len(panel) == 1:
        raise DidError("stute_test takes both G and T, or neither.")
    data.refuse_weight(line)
    data.require(outcome, dose, *panel)
    unit, time = panel or ("did_unit", "did_period")
    if not panel:
        data[unit], data[time] = np.arange(len(data)), 1
    # Its outcome is already a change, so it is put after a base period of zeros.
    rows = data.frame().assign(**{time: data.numbers(time)})
    base = rows.drop_duplicates(unit).assign(**{outcome: 0, dose: 0, time: rows[time].min() - 1})
    findings = study_function(LinearityStudy)(
        spec_of(outcome, dose, unit=unit, time=time),
        pd.concat([base, rows]),
        degree=options.get("order", 1),
        bootstrap=options.get("brep", 500),
        seed=options.get("seed", 0),
    )
    return noted(findings, data)


COMMAND = Command(name="stute_test", run=run)
