"""fixest's least squares: its formula, its errors and its count of parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from did.engines.regressions import plain
from did.errors import DidError, Note
from did.formula import FixedEffect
from did.formula.parser import fixed_effect
from did.formula.tokens import Run, tokenize
from did.interop.r.arguments import listed
from did.interop.r.cohort_terms import Sunab
from did.interop.r.design import Rows, Term, terms_in
from did.interop.shared.coefficients import regression_of
from did.results.context import Context, working
from did.results.regression import Regression

IID_BY_DEFAULT = Note(
    "default errors",
    "These errors are iid, as in fixest 0.13 and later. Earlier versions clustered by the first "
    "fixed effect, which is what a DID needs: give cluster=.",
)
_VCOVS = {"iid": "iid", "standard": "iid", "hetero": "robust", "hc1": "robust", "white": "robust"}
_VCOVS |= {"hc2": "hc2", "hc3": "hc3"}


def parts_of(formula: str) -> tuple[Run, Run, list[FixedEffect]]:
    """Return the outcomes, the terms and the fixed effects."""
    model, *parts = tokenize(formula).split("|")
    left, *right = model.split("~")
    if len(right) != 1 or len(parts) > 1 or any(len(part.split("~")) > 1 for part in parts):
        raise model.error("Write y ~ x | id + year. For an instrument, see did.iv.")
    effects = [run for part in parts for run in part.split("+") if run.text not in ("0", "1")]
    spelt = (re.sub(r"\b(?:as\.)?factor\((.*)\)", r"\1", run.text) for run in effects)
    return left, right[0], [fixed_effect(tokenize(text)) for text in spelt]


def errors_of(
    given: Any, is_cluster: bool, effects: Sequence[FixedEffect]
) -> tuple[str, list[Term]]:
    """Read vcov, se or cluster as the kind of errors, and the columns of each way of clustering."""
    text = " + ".join(map(str, listed(given))).strip()
    word = "" if is_cluster else text.lower()
    if not text or word in _VCOVS:
        return _VCOVS.get(word, "iid"), []
    if word in ("cluster", "twoway"):
        ways = [effect.columns for effect in effects[: 1 + (word == "twoway")]]
        if len(ways) <= (word == "twoway"):
            raise DidError(f"{text!r} clusters by the first fixed effects, and there are too few.")
        return "robust", ways
    left, tilde, right = text.rpartition("~")
    if left.strip() not in ("", "cluster") or not (tilde or is_cluster):
        raise DidError(
            f"vcov={text!r} is not supported. Use 'iid', 'hetero', 'HC2', 'HC3', 'cluster', "
            "'twoway' or '~id'; did.twfe has Conley's errors."
        )
    ways = [fixed_effect(run).columns for run in tokenize(right).split("+")]
    if len(ways) > 2:
        raise DidError("Standard errors can be clustered in at most two ways.")
    return "robust", ways


def variable_in(formula: str) -> str:
    return formula.strip().removeprefix("~").strip()


def weights_of(rows: Rows, weights: Any) -> Any:
    """Take a formula, a name or a vector. Return all the table's rows, after dropping bad ones."""
    if weights is None:
        return np.ones(len(rows.kept))
    whole = Rows(rows.table, rows.scope, np.ones(len(rows.kept), dtype=bool))
    values = (
        whole.numbers(variable_in(weights))
        if isinstance(weights, str)
        else np.asarray(weights, dtype=float)
    )
    if values.shape != rows.kept.shape or np.any(values < 0):
        raise DidError("weights needs a number of 0 or more for each row.")
    rows.keep(np.isfinite(values) & (values > 0), "with no weight, or a weight of 0")
    return values


def is_sunab(term: Term) -> bool:
    return len(term) == 1 and term[0].startswith("sunab(")


def regression(
    rows: Rows,
    outcome: str,
    right: Run,
    effects: list[FixedEffect],
    errors: tuple[str, list[Term]],
    weights: Any,
    drops_singletons: bool,
    counts_nested: bool,
) -> Regression:
    terms, (vcov, ways) = terms_in(right), errors
    if vcov in ("hc2", "hc3") and weights is not None:
        raise DidError(f"{vcov.upper()} is not supported with weights, on which programs differ.")
    has_constant = ("0",) not in terms or bool(effects)
    terms = [term for term in terms if term != ("0",)]
    if not terms and (effects or not has_constant):
        raise DidError("feols is supported with some regressor. To impute, see did.imputation.")
    sunab = next((Sunab.of(term[0]) for term in terms if is_sunab(term)), None)
    terms = [term for term in terms if not is_sunab(term)]
    for text in dict.fromkeys([outcome, *(atom for term in terms for atom in term)]):
        rows.require(text)
    for name in (
        *(n for e in effects for n in (*e.columns, e.slope) if n),
        *(n for w in ways for n in w),
    ):
        rows.require(name, as_levels=True)
    weights = weights_of(rows, weights)
    if sunab:
        sunab.require(rows)
    if effects and drops_singletons:
        alone = np.zeros(len(rows.kept), dtype=bool)
        alone[rows.kept] = plain.singletons([rows.codes(effect.columns) for effect in effects])
        rows.keep(~alone, "that are alone in a fixed effect, which fits them exactly")
    if np.ptp(rows.numbers(outcome)) == 0:
        raise DidError(f"{outcome} (the outcome) never varies.")
    columns = rows.columns(terms, has_constant) | (sunab.columns(rows) if sunab else {})
    model = plain.Model(
        outcome=rows.numbers(outcome),
        weights=weights[rows.kept],
        effects=_absorbed(rows, effects),
        clusters=[rows.codes(way) for way in ways],
        vcov=cast(plain.Vcov, vcov),
        has_constant=has_constant,
        counts_nested=counts_nested,
    )
    with working(True):
        fit = plain.regress(model, [values * 1.0 for values in columns.values()])
    shows_constant = has_constant and not effects
    names = ["(Intercept)", *columns] if shows_constant else list(columns)
    order = np.arange(len(names)) - shows_constant
    estimates = fit.estimates.take(order % len(fit.estimates))
    if sunab:
        names, estimates = sunab.averaged(rows, model.weights, names, estimates)
    facts = {"Observations": f"{len(rows):,}", "Standard errors": _in_words(vcov, ways)}
    facts |= {"Fixed effects": ", ".join(map(str, effects))} if effects else {}
    main = _treatment(list(columns), terms, len(effects))
    return regression_of(
        names,
        "ATT" if sunab and sunab.shown == "att" else main,
        estimates,
        Context("feols", outcome, facts),
        [*rows.notes, *fit.notes],
        n_rows=len(rows),
        is_clustered=bool(ways),
    )


def _treatment(names: list[str], terms: list[Term], n_effects: int) -> str | None:
    """Return the first term of one column, if the model is two-way or has no other, and no i()."""
    single = [name for name in names if (name,) in terms or tuple(name.split(":")) in terms]
    is_clear = (n_effects > 1 or len(names) == 1) and not any("::" in name for name in names)
    return single[0] if single and is_clear else None


def _absorbed(rows: Rows, effects: list[FixedEffect]) -> list[plain.Absorbed]:
    """A slope brings the constant of its factor with it."""
    constants = dict.fromkeys(effect.columns for effect in effects)
    absorbed = [plain.Absorbed(rows.codes(columns)) for columns in constants]
    for effect in effects:
        if effect.slope:
            slope = rows.numbers(effect.slope)
            absorbed.append(plain.Absorbed(rows.codes(effect.columns), slope - slope.mean()))
    return absorbed


def _in_words(vcov: str, ways: list[Term]) -> str:
    if ways:
        return "clustered by " + " and ".join("^".join(way) for way in ways)
    return "iid" if vcov == "iid" else f"robust ({vcov.replace('robust', 'hc1').upper()})"
