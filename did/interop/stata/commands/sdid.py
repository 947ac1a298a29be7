"""sdid: synthetic differences in differences, or with method(sc) the synthetic control."""

from __future__ import annotations

from did.errors import DidError
from did.formula.tokens import quote
from did.interop.fitting import alpha_of, spec_of
from did.interop.stata.command import Command, fit
from did.interop.stata.dataset import Dataset
from did.interop.stata.options import COSMETIC, Table, number, one_of, positional, read
from did.interop.stata.syntax import Line
from did.results import Result

METHOD = "synthetic_did"


def _covariates(data: Dataset, text: str) -> tuple[list[str], str]:
    names, _, how = text.partition(",")
    if (slopes := how.strip() or "optimized") not in ("optimized", "projected"):
        raise DidError("after the comma, write optimized or projected")
    return data.varlist(names), slopes


_OPTIONS: Table = {
    "vce": one_of("bootstrap", "jackknife", "placebo", noinference="none"),
    "method": one_of(sdid=METHOD, sc="synthetic_control"),
    "covariates": _covariates,
    **dict.fromkeys(("reps", "seed", "level"), number),
    **dict.fromkeys(("graph", "g1on", "g1_opt", "g2_opt", "msize", "mattitles"), COSMETIC),
}


def run(line: Line, data: Dataset) -> Result:
    options = read(line.command, line.options, data, _OPTIONS, ("vce",))
    outcome, unit, time, treatment = positional(line.command, data, line.main, "Y S T D")
    data.refuse_weight(line)
    names, slopes = options.get("covariates", ([], "projected"))
    draws = 50 if options["vce"] in ("bootstrap", "placebo") else None
    return fit(
        data,
        spec_of(outcome, treatment, unit=unit, time=time, covariates=map(quote, names)),
        method=options.get("method", METHOD),
        vcov=options["vce"],
        placebos=0,
        covariate_slopes=None if slopes == "projected" else slopes,
        bootstrap=options.get("reps", draws),
        seed=options.get("seed"),
        alpha=alpha_of(options.get("level")),
    )


COMMAND = Command(name="sdid", method=METHOD, run=run)
