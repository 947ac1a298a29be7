"""eventstudyinteract: Sun and Abraham's estimator, on event dummies that the user has made."""

from __future__ import annotations

import numpy as np

from did.data.table import factorize
from did.engines.regressions import plain
from did.errors import DidError
from did.interop.stata import linear
from did.interop.stata.command import Command
from did.interop.stata.commands import reghdfe
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import columns_of, effects_of, terms_of, variables_in
from did.interop.stata.options import Table, read, variable
from did.interop.stata.syntax import Line
from did.interop.stata.vce import vce
from did.results.context import Context, working
from did.results.regression import Regression

_OPTIONS: Table = {
    "cohort": variable,
    "control_cohort": variable,
    "absorb": effects_of,
    "COVARIATEs": terms_of,
    "vce": vce,
}


def run(line: Line, data: Dataset) -> Regression:
    command = line.command
    options = read(command, line.options, data, _OPTIONS, ("cohort", "control_cohort", "absorb"))
    names = data.varlist(line.main)
    if len(names) < 2:
        raise DidError(f"{command} takes the outcome and then the event-time dummies.")
    outcome, *events = names
    terms, effects = options.get("covariates", []), options["absorb"]
    variables = [*names, options["control_cohort"], *variables_in(terms)]
    model, errors = linear.sample_model(
        reghdfe.CONVENTIONS, line, data, options, effects, variables
    )
    if errors.vcov in ("hc2", "hc3"):
        raise DidError(f"{command} has no vce({errors.vcov}).")
    cohort = factorize(data[options["cohort"]])[0]
    is_treated = data.numbers(options["control_cohort"]) == 0
    dummies = {name: data.numbers(name) * is_treated for name in events}
    total = np.sum(list(dummies.values()), axis=0)
    if not (np.isin([*dummies.values(), total], (0, 1)).all() and total.any()):
        raise DidError("The event-time dummies must be 0 or 1, with at most one 1 on a row.")
    if np.any(total[cohort < 0]):
        raise DidError(f"{options['cohort']} is missing on rows outside the control cohort.")
    covariates = list(columns_of(data, terms).values())
    with working(True):
        coefficients = plain.interaction_weighted(model, dummies, cohort, covariates)
    context = Context(command, outcome, linear.facts_of(model, errors, effects))
    return linear.result_of(events, None, model, coefficients, data, context)


COMMAND = Command(
    name="eventstudyinteract",
    method="sun_abraham",
    run=run,
    why_unwritten=(
        "eventstudyinteract takes hand-made dummies, and counts the error of the cohort shares"
    ),
)
