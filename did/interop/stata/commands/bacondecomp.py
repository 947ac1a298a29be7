"""bacondecomp and ddtiming: Goodman-Bacon's decomposition."""

from __future__ import annotations

from did.checks.bacon import BaconStudy
from did.checks.findings import Findings
from did.checks.study import study_function
from did.errors import DidError, Note
from did.formula import Spec
from did.formula.tokens import quote
from did.interop.stata.command import Command, noted
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of
from did.interop.stata.options import COSMETIC, WRITES, Table, read, variable
from did.interop.stata.syntax import Line

_OPTIONS: Table = dict.fromkeys(
    (
        "DDetail",
        "stub",
        "NOGRaph",
        "gropt",
        "NOLine",
        "Robust",
        "CLuster",
        "vce",
        "MSYMbols",
        "MCOLors",
        "MSIZes",
        "DDLine",
        "LEGend",
    ),
    COSMETIC,
)


def run(line: Line, data: Dataset) -> Findings:
    options = read(line.command, line.options, data, _OPTIONS)
    if len(data.panel) != 2:
        raise DidError("bacondecomp needs its panel: put xtset id year on the line before.")
    if options.keys() & {"robust", "cluster", "vce"}:
        data.notes += (Note("left out", "For the standard error of the whole, run xtreg."),)
    return _decomposed(line, data, *data.panel)


def run_ddtiming(line: Line, data: Dataset) -> Findings:
    table: Table = {
        "i": variable,
        "t": variable,
        **dict.fromkeys(("savegraph", "savedata"), WRITES),
    }
    own = tuple(option for option in line.options if option[0] in table)  # the rest are the graph's
    options = read(line.command, own, data, table, ("i", "t"))
    return _decomposed(line, data, options["i"], options["t"])


def _decomposed(line: Line, data: Dataset, unit: str, time: str) -> Findings:
    unit, time = data.variable(unit), data.variable(time)
    outcome, terms = model_of(data, line.main)
    regressors = covariates_of(data, terms)
    if not regressors:
        raise DidError("bacondecomp takes the outcome, the treatment and then any controls.")
    spec = Spec(
        outcome=quote(outcome),
        treatment=regressors[0],
        covariates=regressors[1:],
        unit=unit,
        time=time,
    )
    weights, _ = data.weight(line, "aweight", "pweight", "iweight")
    return noted(study_function(BaconStudy)(spec, data.frame(), weights=weights), data)


COMMAND = Command(name="bacondecomp", run=run)
DDTIMING = Command(name="ddtiming", run=run_ddtiming)
