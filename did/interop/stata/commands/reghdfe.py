"""reghdfe: least squares with any number of absorbed effects."""

from __future__ import annotations

from dataclasses import replace

from did.interop.layout import two_regressions, with_covariates
from did.interop.stata import layout, linear, writing
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import effects_of
from did.interop.stata.memory import Estimation
from did.interop.stata.options import COSMETIC, FLAG, WRITES, Table, read
from did.interop.stata.syntax import Line
from did.interop.stata.vce import written_vce
from did.report.page import Page
from did.results import Result
from did.results.call import Call

_OPTIONS: Table = {
    **linear.OPTIONS,
    "Absorb": effects_of,
    **dict.fromkeys(("NOAbsorb", "KEEPSINgletons"), FLAG),
    **dict.fromkeys(
        (
            "NOCONstant",
            "NOFOOTnote",
            "TOLerance",
            "compact",
            "POOLsize",
            "fast",
            "Verbose",
            "MAXITerations",
            "CONstant",
            "NOSAMPle",
            "NOWARN",
        ),
        COSMETIC,
    ),
    "RESiduals": WRITES,
}
CONVENTIONS = linear.Conventions(
    title="reghdfe", counts_nested=False, drops_singletons=True, reports=("overall", "within")
)


def run(line: Line, data: Dataset) -> Estimation:
    options = read("reghdfe", line.options, data, _OPTIONS)
    conventions = replace(CONVENTIONS, drops_singletons="keepsingletons" not in options)
    return linear.regression(conventions, line, data, options, options.get("absorb", []))


def write(call: Call) -> list[str]:
    lines, variables = linear.written_variables(call)
    numbering, effects = writing.fixed_effects(call)
    estimation = writing.command_line(
        "reghdfe",
        [*variables, *writing.weight(call, "aw")],
        absorb=effects,
        vce=written_vce(call),
        level=writing.level(call),
    )
    return [*lines, *numbering, estimation]


def lay_out(call: Call, result: Result) -> Page:
    rows = with_covariates(call, result, layout.regression_rows(call, result))
    return layout.page("reghdfe", call, result, rows, notes=two_regressions(call))


COMMAND = Command(
    name="reghdfe",
    method="twfe",
    run=run,
    write=write,
    vcovs=("cluster", "hetero", "iid"),
    suits=lambda call: call["small_sample"] != "all",
    lay_out=lay_out,
)
