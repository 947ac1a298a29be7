"""The pieces of Stata code that several commands need."""

from __future__ import annotations

import re
from typing import Any, Literal

from did.errors import DidError
from did.formula.terms import plain_name
from did.interop.fitting import COHORT, TREATED
from did.interop.stata.syntax import legal_name
from did.interop.writing import (
    column,
    has_treatment_column,
    is_numeric,
    numeric_never_codes,
    require,
    require_cohorts,
)
from did.results.call import Call


def command_line(command: str, variables: list[str], /, **options: Any) -> str:
    """Write a line. An option that is True is a flag; one that is false or empty is left out."""
    given = []
    for name, value in options.items():
        if value is True:
            given.append(name)
        elif value:
            given.append(f"{name}({' '.join(value) if isinstance(value, list) else value})")
    return f"{' '.join([command, *variables])}, {' '.join(given)}"


def weight(call: Call, kind: str) -> list[str]:
    """Return the clause that follows the variables, if the fit has weights."""
    return [f"[{kind}={legal_name(call['weights'])}]"] if call["weights"] else []


def outcome(call: Call) -> str:
    return legal_name(column(call.spec.outcome))


def outcome_unit_time(call: Call) -> list[str]:
    return [outcome(call), legal_name(call.spec.unit), legal_name(call.spec.time)]


def level(call: Call) -> str | None:
    return None if call["alpha"] == 0.05 else f"{100 * (1 - call['alpha']):g}"


def covariates(call: Call) -> list[str]:
    return [_term(term, call) for term in call.spec.covariates]


def _term(term: str, call: Call) -> str:
    text = term.replace(" ", "") if "`" not in term else term
    name = plain_name(text)
    if name is not None:
        return legal_name(name) if is_numeric(call, name) else _factor(name, call)
    if match := re.fullmatch(r"(?:C|factor|as\.factor)\(([\w.]+)(,.*)?\)", text):
        return _factor(match[1], call)
    if match := re.fullmatch(r"I\(([\w.]+)(?:\*\*|\^)([2-8])\)", text):
        return "#".join([f"c.{legal_name(match[1])}"] * int(match[2]))
    for operator, joint in (("*", "##"), (":", "#")):
        if operator in text and not re.search(rf"\([^)]*\{operator}", text):
            pieces = [_term(piece, call) for piece in text.split(operator)]
            return joint.join(piece if "." in piece else f"c.{piece}" for piece in pieces)
    raise DidError(f"{term} must first be made a variable")


def _factor(name: str, call: Call) -> str:
    pattern = rf"(?<![\w.]){re.escape(name)}(?![\w.])[^:\[]*\[(?:T\.)?([^\]]*)\]"
    levels = re.findall(pattern, ":".join(call.covariates))
    is_coded = all(re.fullmatch(r"\d+(\.0)?|True|False", code) for code in levels)
    require(is_coded, f"{name} must first be encoded as whole numbers of 0 or more")
    return f"i.{legal_name(name)}"


def fixed_effects(call: Call, prefix: str = "") -> list[str]:
    spec = call.spec
    effects = [prefix + legal_name(spec.unit), prefix + legal_name(spec.time)]
    for term in spec.fixed_effects:
        levels = "#".join(prefix + legal_name(name) for name in term.columns)
        effects.append(f"{levels}##c.{legal_name(term.slope)}" if term.slope else levels)
    return effects


def cohort_variable(call: Call, never: Literal["0", "."]) -> tuple[list[str], str]:
    """Return the lines that make a cohort variable with the given code for never, and its name."""
    require_cohorts(call, never_is_zero=never == "0")
    spec, name = call.spec, call["cohort"]
    if name and set(call.never_codes) <= {"0" if never == "0" else ""}:
        return [], legal_name(name)
    if name:
        source = legal_name(name)
        is_coded = [f"{source} == {code}" for code in numeric_never_codes(call)]
        is_never = " | ".join([f"missing({source})", *is_coded])
        return [f"generate {COHORT} = cond({is_never}, {never}, {source})"], COHORT
    treatment, unit, time = map(legal_name, (column(spec.treatment), spec.unit, spec.time))
    lines = [f"egen {COHORT} = min(cond({treatment} == 1, {time}, .)), by({unit})"]
    if never != ".":
        lines.append(f"replace {COHORT} = {never} if missing({COHORT})")
    return lines, COHORT


def treatment_variable(call: Call) -> tuple[list[str], str]:
    """Return the lines that make the treatment variable, if that takes any, and its name."""
    if has_treatment_column(call):
        return [], legal_name(column(call.spec.treatment))
    lines, cohort = cohort_variable(call, never=".")
    return [*lines, f"generate {TREATED} = {legal_name(call.spec.time)} >= {cohort}"], TREATED
