"""bacondecomp: Goodman-Bacon's decomposition."""

from __future__ import annotations

from did.checks.bacon import BaconStudy
from did.checks.findings import Findings
from did.checks.study import study_function
from did.errors import DidError
from did.formula import Spec
from did.formula.tokens import quote
from did.interop.stata.command import Command, noted
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of
from did.interop.stata.options import COSMETIC, Table, read
from did.interop.stata.syntax import Line

_OPTIONS: Table = dict.fromkeys(("DDetail", "stub", "NOGRaph", "gropt", "NOLine"), COSMETIC)


def run(line: Line, data: Dataset) -> Findings:
    read(line.command, line.options, data, _OPTIONS)
    if len(data.panel) != 2:
        raise DidError("bacondecomp needs its panel: put xtset id year on the line before.")
    outcome, terms = model_of(data, line.main)
    regressors = covariates_of(data, terms)
    if not regressors:
        raise DidError("bacondecomp takes the outcome, the treatment and then any controls.")
    unit, time = data.panel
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
