"""What Stata's linear regressions share: their options, their sample and their result."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from did.data.table import factorize
from did.engines.regressions import plain
from did.errors import DidError
from did.formula import FixedEffect
from did.interop.fitting import alpha_of
from did.interop.shared.coefficients import regression_of
from did.interop.stata import writing
from did.interop.stata.dataset import Dataset
from did.interop.stata.factors import columns_of, layout_of, model_of, variables_in
from did.interop.stata.memory import Coefficients, Estimation
from did.interop.stata.options import DISPLAY, FLAG, Table, number
from did.interop.stata.syntax import Line
from did.interop.stata.vce import Errors, cluster, errors_of, vce
from did.interop.writing import require, require_defaults
from did.numerics import Array
from did.numerics.codes import crossed
from did.results.call import Call
from did.results.context import Context, working
from did.results.regression import Regression

OPTIONS: Table = {"vce": vce, "Robust": FLAG, "CLuster": cluster, "Level": number, **DISPLAY}
WEIGHTS = ("aweight", "pweight", "fweight")
MAX_REPEATED = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Where the commands differ.

    counts_nested : whether effects within clusters count in the small-sample factor.
    drops_singletons : whether the rows that are alone in a fixed effect leave the sample.
    has_constant : whether the model has one, and so shows _cons.
    reports : which of the overall and the within R-squared are printed.
    """

    title: str
    counts_nested: bool
    drops_singletons: bool = False
    has_constant: bool = True
    reports: tuple[Literal["overall", "within"], ...] = ()


def regression(
    conventions: Conventions,
    line: Line,
    data: Dataset,
    options: dict[str, Any],
    effects: list[FixedEffect],
) -> Estimation:
    outcome, terms = model_of(data, line.main)
    variables = [outcome, *variables_in(terms)]
    model, errors = sample_model(conventions, line, data, options, effects, variables)
    regressors = columns_of(data, terms)
    if not (regressors or conventions.has_constant):
        raise DidError("With noconstant, the model needs a regressor.")
    with working(True):
        coefficients = plain.regress(model, list(regressors.values()))
    facts = facts_of(model, errors, effects)
    if "overall" in conventions.reports:
        facts["R-squared"] = f"{coefficients.r_squared:.4f}"
    if "within" in conventions.reports:
        facts["Within R-squared"] = f"{coefficients.r_squared_within:.4f}"
    alpha = alpha_of(options.get("level")) or 0.05
    context = Context(conventions.title, outcome, facts, alpha=alpha)
    treatment = _treatment(list(regressors), len(effects))
    constant = ["_cons"] if conventions.has_constant else []
    names = [*regressors, *constant]
    shown = replace(coefficients, estimates=coefficients.estimates.take(np.arange(len(names))))
    result = result_of(names, treatment, model, shown, data, context)
    return Estimation(
        output=result, named=lambda: Coefficients.of(result, [*layout_of(data, terms), *constant])
    )


def codes(data: Dataset, names: Sequence[str]) -> Array:
    return crossed(*(factorize(data[name])[0] for name in names))


def sample_model(
    conventions: Conventions,
    line: Line,
    data: Dataset,
    options: dict[str, Any],
    effects: list[FixedEffect],
    variables: list[str],
) -> tuple[plain.Model, Errors]:
    """Cut the data to the estimation sample. The outcome is the first of the variables."""
    weights, kind = data.weight(line, *WEIGHTS)
    errors = errors_of(options, kind)
    absorbed = [name for effect in effects for name in (*effect.columns, effect.slope) if name]
    data.require(*variables, *absorbed, *errors.clusters)
    if weights:
        keep_positive(data, weights)
    if kind == "fweight" and weights:
        _repeat_rows(data, weights)
        weights = None
    if effects and all(effect.slope for effect in effects):
        raise DidError("absorb() needs an effect besides the slopes, as in id##c.year.")
    if effects and conventions.drops_singletons:
        alone = plain.singletons([codes(data, effect.columns) for effect in effects])
        data.keep(~alone, "that are alone in a fixed effect, which fits them exactly")
    outcome = data.numbers(variables[0])
    if np.ptp(outcome) == 0:
        raise DidError(f"{variables[0]} (the outcome) is {outcome[0]:g} on every row.")
    model = plain.Model(
        outcome=outcome,
        weights=data.numbers(weights) if weights else np.ones(len(data)),
        effects=[_absorbed(data, effect, effects) for effect in effects],
        clusters=[codes(data, [name]) for name in errors.clusters],
        vcov=errors.vcov,
        adjusts_df=errors.adjusts_df,
        counts_nested=conventions.counts_nested,
        has_constant=conventions.has_constant,
    )
    return model, errors


def keep_positive(data: Dataset, weights: str) -> None:
    data.require(weights)
    if data.numbers(weights).min() < 0:
        raise DidError(f"{weights} (the weights) is negative on some rows.")
    data.keep(data.numbers(weights) > 0, f"where {weights} is 0")


def _repeat_rows(data: Dataset, weights: str) -> None:
    counts = data.numbers(weights)
    if np.any(counts % 1) or counts.sum() > MAX_REPEATED:
        raise DidError(
            f"Frequency weights are whole numbers that add up to {MAX_REPEATED:,} at most."
        )
    data.repeat(counts.astype(np.intp))


def _absorbed(data: Dataset, effect: FixedEffect, effects: list[FixedEffect]) -> plain.Absorbed:
    if effect.slope is None:
        return plain.Absorbed(codes(data, effect.columns))
    slope = data.numbers(effect.slope)
    centre = slope.mean() if FixedEffect(effect.columns) in effects else 0  # against rounding
    return plain.Absorbed(codes(data, effect.columns), slope - centre)


def _treatment(names: list[str], n_absorbed: int) -> str | None:
    """Return the first term that is no set of dummies, if the model is two-way or has no other."""
    terms = [re.sub(r"[^#]*\.", "", name) for name in names]
    single = [name for name, term in zip(names, terms, strict=True) if terms.count(term) == 1]
    is_two_way = len(set(terms)) - len(single) + n_absorbed > 1
    return single[0] if single and (is_two_way or len(single) == 1) else None


def facts_of(model: plain.Model, errors: Errors, effects: list[FixedEffect]) -> dict[str, str]:
    facts = {"Number of obs": f"{len(model.outcome):,}", "Standard errors": str(errors)}
    if model.clusters:
        facts["Clusters"] = " and ".join(f"{way.max() + 1:,}" for way in model.clusters)
    if effects:
        facts["Absorbed"] = ", ".join(map(str, effects))
    return facts


def result_of(
    names: list[str],
    treatment: str | None,
    model: plain.Model,
    coefficients: plain.Coefficients,
    data: Dataset,
    context: Context,
) -> Regression:
    notes, estimates = [*data.notes, *coefficients.notes], coefficients.estimates
    is_clustered = bool(model.clusters)
    return regression_of(
        names, treatment, estimates, context, notes, n_rows=len(data), is_clustered=is_clustered
    )


def written_variables(call: Call) -> tuple[list[str], list[str]]:
    """Return the lines that prepare a two-way regression, and its outcome and regressors."""
    require_defaults(call, "Stata", bootstrap=None)
    require(call["small_sample"] != "none", "Stata always applies a small-sample factor")
    lines, treatment = writing.treatment_variable(call)
    return lines, [writing.outcome(call), treatment, *writing.covariates(call)]
