"""twowayfeweights and bacondecomp."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from did.bridges.r_weights import twowayfeweights as as_in_r
from did.bridges.stata.dataset import Dataset
from did.bridges.stata.factors import covariates_of, model_of
from did.bridges.stata.options import COSMETIC, FLAG, Table, one_of, positional, read, variable
from did.bridges.stata.syntax import Line
from did.checks.bacon import BaconStudy
from did.checks.findings import Findings
from did.checks.study import study_function
from did.errors import DidError
from did.formula import Spec
from did.formula.tokens import quote

_WEIGHTS: Table = {
    "type": one_of("feTR", "feS", "fdTR", "fdS"),
    "summary_measures": FLAG,
    "weight": variable,
    **dict.fromkeys(("controls", "other_treatments", "test_random_weights"), Dataset.varlist),
}
_BACON: Table = dict.fromkeys(("DDetail", "stub", "NOGRaph", "gropt", "NOLine"), COSMETIC)


def twowayfeweights(line: Line, data: Dataset) -> Findings:
    options = read(line.command, line.options, data, _WEIGHTS, ("type",))
    names = positional(line.command, data, line.main, "Y G T D [D0]")
    data.weight(line)
    for name in options.get("controls", []) + options.get("test_random_weights", []):
        data[name] = data.numbers(name)
    options["weights"] = options.pop("weight", None)
    roles: dict[str, Any] = dict(zip(("Y", "G", "T", "D", "D0"), names, strict=False))
    return noted(as_in_r(data.frame(), **roles, **options), data)


def bacondecomp(line: Line, data: Dataset) -> Findings:
    read(line.command, line.options, data, _BACON)
    if len(data.panel) != 2:
        raise DidError("bacondecomp needs its panel: put xtset id year on the line before.")
    outcome, terms = model_of(data, line.main)
    if not (columns := covariates_of(data, terms)):
        raise DidError("bacondecomp takes the outcome, the treatment and then any controls.")
    spec = Spec(quote(outcome), columns[0], columns[1:], data.panel[0], data.panel[1])
    weights = data.weight(line, "aweight", "pweight", "iweight")[0]
    return noted(study_function(BaconStudy)(spec, data.frame(), weights=weights), data)


def noted(findings: Findings, data: Dataset) -> Findings:
    """Add what if and in left out."""
    return replace(findings, _page=replace(findings._page, _notes=(*data.notes, *findings.notes)))
