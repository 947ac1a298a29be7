"""didregress and xtdidregress: Stata's own two-way regressions."""

from __future__ import annotations

from dataclasses import replace

from did.errors import DidError
from did.formula import FixedEffect
from did.interop.stata import linear
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.memory import Estimation
from did.interop.stata.options import COSMETIC, FLAG, Table, read, variable
from did.interop.stata.syntax import Line, pieces
from did.interop.stata.vce import Errors

_OPTIONS: Table = {
    **linear.OPTIONS,
    "GRoup": Dataset.varlist,
    "Time": variable,
    "NOGTEFFects": FLAG,
    "AEQuations": COSMETIC,
}


def equations_of(command: str, text: str) -> tuple[str, str]:
    """Read ``(outcome covariates) (treatment)``."""
    parts = pieces(text, r"\(_*\)|[^\s(]+")
    if len(parts) != 2 or not all(part.startswith("(") for part in parts):
        raise DidError(f"{command} takes two equations, as in (y x) (treatment).")
    return parts[0][1:-1].strip(), parts[1][1:-1].strip()


def run(line: Line, data: Dataset) -> Estimation:
    options = read(line.command, line.options, data, _OPTIONS, ("group",))
    model, treatment = equations_of(line.command, line.main)
    (outcome, _, covariates), (name, _, kind) = model.partition(" "), treatment.partition(",")
    if kind.strip() and not "continuous".startswith(kind.strip()):
        raise DidError("After the treatment's comma, only continuous is supported.")
    name, groups = variable(data, name), options["group"]
    if not kind and not data[name].dropna().isin([0, 1]).all():
        raise DidError(f"{name} is not 0 or 1; write ({name}, continuous).")
    if not (groups and outcome):
        raise DidError(f"{line.command} needs an outcome, and a variable in group().")
    if len(groups) > 1:
        raise DidError("Triple differences are not supported here; see did.triple_difference.")
    is_panel = line.command.startswith("xt")
    if is_panel and not data.panel:
        raise DidError("xtdidregress needs its panel: put xtset id on an earlier line.")
    absorbed = [data.panel[0]] if is_panel else []
    if "nogteffects" not in options:
        absorbed += [] if is_panel else groups
        absorbed += [options["time"]] if "time" in options else []
    errors = options.get("vce") or options.get("cluster") or Errors("robust")
    if errors.vcov != "iid" and not errors.clusters:
        errors = replace(errors, clusters=tuple(groups))
    errors = replace(errors, adjusts_df=errors.vcov == "hc2")
    conventions = linear.Conventions(title=line.command, counts_nested=not is_panel)
    return linear.regression(
        conventions,
        replace(line, main=f"{outcome} {name} {covariates}"),
        data,
        {"vce": errors, "level": options.get("level")},
        [FixedEffect((name,)) for name in absorbed],
    )


COMMAND = Command(name="didregress", aliases=("xtdidregress",), run=run)
