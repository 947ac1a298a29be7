"""The pieces of Stata code that several commands need."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from typing import Any, Literal

from did.errors import DidError
from did.formula.terms import plain_name
from did.interop.fitting import COHORT, PERIOD, TREATED
from did.interop.stata.syntax import legal_name
from did.interop.writing import (
    column,
    has_treatment_column,
    is_numeric,
    named_columns,
    numeric_never_codes,
    outcome_name,
    require,
    require_cohorts,
    require_known_units,
    treatment_name,
)
from did.results.call import Call

_NAME = re.compile(r"[^\W\d]\w{0,31}")
_RESERVED = re.compile(
    r"_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred|_rc|_r_[a-z_]+|_se|_skip"
    r"|str\d+|strL|using|with"
)
_LARGEST_EXACT_FLOAT = 2**24


def prepare(call: Call) -> tuple[list[str], Call]:
    """Number the units, clusters and groups that Stata would take for no factor variable."""
    _require_legal_names(call)
    spec = call.spec
    groups = [name for term in spec.fixed_effects for name in term.columns]
    uncoded = call.stored.uncoded - {spec.time, call.options.get("cohort")}
    names = [
        name for name in dict.fromkeys([spec.unit, *call.clusters, *groups]) if name in uncoded
    ]
    coded = {name: f"did_{legal_name(name)}_id" for name in names}
    for name, new_name in coded.items():
        is_free = _NAME.fullmatch(new_name) and new_name not in call.stored.types
        require(bool(is_free), f"{name} must first be encoded as whole numbers of 0 or more")

    def recoded(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(coded.get(name, name) for name in names)

    effects = tuple(replace(term, columns=recoded(term.columns)) for term in spec.fixed_effects)
    call = replace(
        call,
        spec=replace(spec, unit=coded.get(spec.unit, spec.unit), fixed_effects=effects),
        clusters=recoded(call.clusters),
        has_numeric_unit=call.has_numeric_unit or spec.unit in coded,
    )
    return [f"egen long {coded[name]} = group({legal_name(name)})" for name in names], call


def _require_legal_names(call: Call) -> None:
    """A dot or a space may be written as an underscore, if that names no other column."""
    names = named_columns(call)
    spellings = Counter(map(legal_name, {*names, *call.stored.types}))
    for name in names:
        spelling = legal_name(name)
        is_legal = _NAME.fullmatch(spelling) and not _RESERVED.fullmatch(spelling)
        require(bool(is_legal), f"{name!r} is no name in Stata, so first rename the column")
        require(
            name == spelling or spellings[spelling] == 1,
            f"{name!r} and another column would both be {spelling}, so first rename one",
        )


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
    return legal_name(outcome_name(call))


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
    is_coded = is_coded and name not in call.stored.uncoded  # the base is not among the levels
    require(is_coded, f"{name} must first be encoded as whole numbers of 0 or more")
    return f"i.{legal_name(name)}"


def fixed_effects(call: Call, prefix: str = "") -> tuple[list[str], list[str]]:
    """Return the line that numbers the periods, if a factor needs that, and the terms."""
    require_known_units(call)
    spec, lines = call.spec, []
    factors = {name: legal_name(name) for name in named_columns(call)}
    is_factor = prefix or any(spec.time in term.columns for term in spec.fixed_effects)
    if is_factor and spec.time in call.stored.uncoded:
        lines.append(f"egen long {PERIOD} = group({factors[spec.time]})")
        factors[spec.time] = PERIOD
    effects = [prefix + factors[spec.unit], prefix + factors[spec.time]]
    for term in spec.fixed_effects:
        levels = "#".join(prefix + factors[name] for name in term.columns)
        effects.append(f"{levels}##c.{legal_name(term.slope)}" if term.slope else levels)
    return lines, effects


def new_date(call: Call, name: str) -> str:
    """Declare a variable of dates. The default, a float, would round one such as 20200303."""
    largest = max(map(abs, (*call.periods, *call.cohorts)), default=0)
    return f"double {name}" if largest >= _LARGEST_EXACT_FLOAT / 2 else name


def require_whole_periods(call: Call) -> None:
    is_whole = all(date % 1 == 0 for date in (*call.periods, *call.cohorts))
    require(is_whole, f"{call.spec.time} must first be recoded as whole numbers")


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
        return [f"generate {new_date(call, COHORT)} = cond({is_never}, {never}, {source})"], COHORT
    treatment, unit, time = map(legal_name, (column(spec.treatment), spec.unit, spec.time))
    lines = [f"egen {new_date(call, COHORT)} = min(cond({treatment} == 1, {time}, .)), by({unit})"]
    if never != ".":
        lines.append(f"replace {COHORT} = {never} if missing({COHORT})")
    return lines, COHORT


def treatment_variable(call: Call) -> tuple[list[str], str]:
    """Return the lines that make the treatment variable, if that takes any, and its name."""
    if has_treatment_column(call):
        return [], legal_name(treatment_name(call))
    lines, cohort = cohort_variable(call, never=".")
    return [*lines, f"generate {TREATED} = {legal_name(call.spec.time)} >= {cohort}"], TREATED
