"""did_had: heterogeneous adoption, against quasi-stayers."""

from __future__ import annotations

from did.errors import Note
from did.formula import FixedEffect
from did.interop.fitting import spec_of
from did.interop.shared.did_had import written_options
from did.interop.stata import writing
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, FLAG, Table, number, one_of, positional, read
from did.interop.stata.syntax import Line
from did.results import Result
from did.results.call import Call

METHOD = "had"

_KERNELS = ("triangular", "epanechnikov", "uniform")
_OPTIONS: Table = {
    **dict.fromkeys(("effects", "placebo", "level"), number),
    **dict.fromkeys(("dynamic", "trends_lin", "yatchew"), FLAG),
    "kernel": one_of(*_KERNELS, **{name[:3]: name for name in _KERNELS}),
    **dict.fromkeys(("graph_off", "graph_opts", "_no_updates"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS)
    outcome, unit, time, dose = positional(line.command, data, line.main, "Y G T D")
    data.refuse_weight(line)
    if "yatchew" in options:
        message = "Yatchew's test is not in this table; did.linearity_test gives it."
        data.notes += (Note("left out", message),)
    trends = [FixedEffect((unit,), time)] if "trends_lin" in options else []
    return fit(
        data,
        spec_of(outcome, dose, unit=unit, time=time, effects=trends),
        method=METHOD,
        control="quasi_stayers",
        effects=options.get("effects", 1),
        placebos=options.get("placebo", 0),
        normalized=options.get("dynamic"),
        kernel=options.get("kernel"),
        alpha=options.get("level"),
    )


def write(call: Call) -> list[str]:
    options = written_options(call)
    lines, dose = writing.treatment_variable(call)
    variables = [*writing.outcome_unit_time(call), dose]
    return [*lines, writing.command_line("did_had", variables, **options)]


COMMAND = Command(name="did_had", method=METHOD, run=run, write=write)
