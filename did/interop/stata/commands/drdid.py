"""drdid: doubly robust DID for two groups and two periods."""

from __future__ import annotations

from did.errors import DidError, Note
from did.interop.fitting import COHORT, alpha_of, spec_of
from did.interop.shared.drdid import cohort_of, side_by_side
from did.interop.stata.command import Command
from did.interop.stata.commands.csdid import BOOTSTRAP, bootstrap_of, fit_untrimmed, simplest
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import covariates_of, model_of, variables_in
from did.interop.stata.memory import Estimation
from did.interop.stata.naming import named_overall
from did.interop.stata.options import (
    COSMETIC,
    FLAG,
    OPTIONAL,
    WRITES,
    Table,
    number,
    read,
    variable,
)
from did.interop.stata.syntax import Line
from did.results import Result

_ESTIMATORS = {
    "dripw": "dr",
    "drimp": "dr_improved",
    "reg": "reg",
    "ipw": "ipw_unnormalized",
    "stdipw": "ipw",
}
_OPTIONS: Table = {
    **dict.fromkeys(("Ivar", "Time", "TReatment", "CLuster"), variable),
    **dict.fromkeys((*_ESTIMATORS, "all"), FLAG),
    **dict.fromkeys(("Level", "pscoretrim"), number),
    "wboot": OPTIONAL,
    "stub": WRITES,
    **dict.fromkeys(("replace", "NOIsily"), COSMETIC),
    **BOOTSTRAP,
}
_FEWER_ROWS = Note(
    "fewer rows", "For cross-sections, drdid's rows dripw_rc1, drimp_rc1 and ipw are left out."
)


def run(line: Line, data: Dataset) -> Estimation:
    options = read("drdid", line.options, data, _OPTIONS, ("time", "treatment"))
    chosen = [name for name in (*_ESTIMATORS, "all") if name in options] or ["drimp"]
    if len(chosen) > 1:
        raise DidError(f"drdid takes one estimator; got {' and '.join(chosen)}.")
    outcome, terms = model_of(data, line.main)
    weights, _ = data.weight(line, "iweight", "aweight", "pweight")
    data.require(options["treatment"], options["time"], outcome, *variables_in(terms))
    data.make_numeric(options["time"])
    data[COHORT] = cohort_of(data.numbers(options["treatment"]), data.numbers(options["time"]))
    covariates, is_panel = covariates_of(data, terms), "ivar" in options
    unit = options.get("ivar", COHORT)

    def fitted(name: str) -> Result:
        return fit_untrimmed(
            data,
            spec_of(outcome, None, unit=unit, time=options["time"], covariates=covariates),
            options.get("pscoretrim"),
            method="att_gt",
            estimator=simplest(_ESTIMATORS[name], covariates, is_panel),
            cohort=COHORT,
            weights=weights,
            cluster=options.get("cluster"),
            alpha=alpha_of(options.get("level")),
            panel=None if is_panel else False,
            **bootstrap_of(options, data),
        )

    if chosen != ["all"]:
        result = fitted(chosen[0])
        return Estimation(
            output=result, named=lambda: named_overall(result.aggregate("simple"), "ATET")
        )
    data.notes += () if is_panel else (_FEWER_ROWS,)
    fits = {name: fitted(name) for name in _ESTIMATORS if is_panel or name != "ipw"}
    return Estimation(output=side_by_side(fits, "drimp"))


COMMAND = Command(name="drdid", run=run)
