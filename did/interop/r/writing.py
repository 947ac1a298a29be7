"""The pieces of R code, on a frame ``df``, that several functions need."""

from __future__ import annotations

import json
import re
from typing import Any

from did.data.timeline import show
from did.errors import DidError
from did.formula import FixedEffect
from did.formula.terms import respell
from did.interop.fitting import COHORT, EVENT, TREATED
from did.interop.writing import (
    column,
    has_treatment_column,
    numeric_never_codes,
    outcome_name,
    require,
    require_cohorts,
    require_defaults,
    require_known_units,
    treatment_name,
)
from did.results.call import Call

_FUNCTIONS = {"I", "abs", "as.factor", "bs", "exp", "factor", "poly", "scale", "sqrt"}
_FUNCTIONS |= {"log", "log1p", "log2", "log10", "sin", "cos"}
# Python's constants and keywords, and its sums of truth values, which are an "or".
_PYTHON_ONLY = re.compile(
    r"\b(np|numpy)\.\w+\b(?!\()|\b(True|False|ddof)\b|[<>=][^()]*\)\s*\+\s*\([^()]*[<>=]"
)
_OTHER_MEANING = re.compile(r"%|//|~|\[|(^|[+:*] ?)\([^()]*\)\^")
_SMALL_SAMPLE = {"all": 'K.fixef = "full"', "none": "K.adj = FALSE, G.adj = FALSE"}
_NUMPY = re.compile(r"(np|numpy)(\.\w+)?|True|False")
_SYNTACTIC = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN"
    r"|NA(_(integer|real|complex|character)_)?|\.\.[.\d]\d*"
)

MAY_FAIL = "# R may stop or differ, unless you first"
OTHER_ERRORS = "# The standard errors will differ from ours:"
FIXEST_VCOVS = ("cluster", "hetero", "iid")


class Code(str):
    """R code, as opposed to a string to be quoted."""


FRAME = Code("df")


def function_call(function: str, **arguments: Any) -> str:
    """Write a call with the arguments that are not None."""
    given = [f"{name} = {literal(value)}" for name, value in arguments.items() if value is not None]
    return f"{function}({', '.join(given)})"


def literal(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, list):
        return f"c({', '.join(map(literal, value))})"
    return value if isinstance(value, Code) else json.dumps(value, ensure_ascii=False)


def quote(name: str) -> str:
    """Spell a column's name in R's code."""
    if _SYNTACTIC.fullmatch(name) and not _RESERVED.fullmatch(name):
        return name
    escaped = re.sub(r"[`\\]", r"\\\g<0>", name)
    return f"`{escaped}`"


def require_syntactic(*names: str | None) -> None:
    """For arguments that a package pastes into a formula, or reads as a number, as they are."""
    for name in filter(None, names):
        require(quote(name) == name, f"{name!r} is no syntactic name in R, so first rename it")


def in_frame(name: str) -> str:
    return f"df${quote(name)}"


def covariates(call: Call) -> str:
    # The columns are masked by numbers while the rest is translated, so no name is taken for code.
    names: list[str] = []

    def masked(name: str, is_quoted: bool) -> str:
        if name not in call.stored.types and _NUMPY.fullmatch(name):
            return name
        names.append(name)
        return f"_{len(names) - 1}_"

    written = " + ".join(call.spec.covariates)
    text = _in_r(" + ".join(respell(term, masked) for term in call.spec.covariates))
    refusal = f"{written} would not mean the same in R, and must first be made columns"

    def restored(match: re.Match[str]) -> str:
        name, types = names[int(match[1])], call.stored.types
        if name in ("TRUE", "FALSE") and name not in types:
            return name
        require(name in types or not types, refusal)  # R has no variable of the caller's
        # A table that reaches R through a text file has lost its categories.
        if types.get(name) == "category" and not match.string.endswith("factor(", 0, match.start()):
            return f"factor({quote(name)})"
        return quote(name)

    if text is None:
        raise DidError(refusal)
    return re.sub(r"\b_(\d+)_\b", restored, text)


def _in_r(terms: str) -> str | None:
    """Translate a sum of terms, or return None if R would read it differently."""
    text = re.sub(r"\bC\(([^(),]+)(,[^()]*(\([^()]*\))?)?\)", r"factor(\1)", terms)
    if _PYTHON_ONLY.search(text):
        return None
    text = re.sub(r"\b(np|numpy)\.", "", text).replace("**", "^")
    if _OTHER_MEANING.search(text) or set(re.findall(r"([\w.]+)\(", text)) - _FUNCTIONS:
        return None
    return re.sub(r"\bbs\(", "splines::bs(", text).replace("{", "I(").replace("}", ")")


def fixed_effects(call: Call) -> str:
    require_known_units(call)
    spec, effects = call.spec, []
    if not any(term.columns == (spec.unit,) for term in spec.fixed_effects):
        effects.append(quote(spec.unit))
    if not any(spec.time in term.columns for term in spec.fixed_effects):
        effects.append(quote(spec.time))
    return " + ".join([*effects, *map(_fixed_effect, spec.fixed_effects)])


def _fixed_effect(term: FixedEffect) -> str:
    levels = "^".join(map(quote, term.columns))
    return f"{levels}[{quote(term.slope)}]" if term.slope else levels


def first_stage_cautions(call: Call) -> list[str]:
    steps = [f"drop the rows with no {c}" for c in call.clusters if c in call.stored.incomplete]
    if "collinear" in call.note_kinds:
        steps.append("leave out the collinear covariates")
    return [f"{MAY_FAIL} {step}" for step in steps]


def first_stage_formula(call: Call) -> Code:
    require_syntactic(outcome_name(call), *call.clusters)
    return Code(f"~ {covariates(call) or 0} | {fixed_effects(call)}")


def cohort_column(call: Call) -> tuple[list[str], str]:
    """Return the lines that make a cohort column with 0 for never, and its name."""
    require_cohorts(call, never_is_zero=True)
    spec, name, cohort = call.spec, call["cohort"], in_frame(COHORT)
    if name and set(call.never_codes) <= {"0"}:
        return [], name
    if name:
        source = in_frame(name)
        is_coded = [f"{source} == {code}" for code in numeric_never_codes(call)]
        is_never = " | ".join([f"!is.finite({source})", *is_coded])
        return [f"{cohort} <- ifelse({is_never}, 0, {source})"], COHORT
    treatment, unit, time = map(in_frame, (column(spec.treatment), spec.unit, spec.time))
    lines = [
        f"{cohort} <- ave(ifelse({treatment} %in% 1, {time}, Inf), {unit}, FUN = min)",
        f"{cohort}[is.infinite({cohort})] <- 0",
    ]
    return lines, COHORT


def treatment_column(call: Call) -> tuple[list[str], str]:
    """Return the lines that make the treatment column, if that takes any, and its name."""
    if has_treatment_column(call):
        return [], treatment_name(call)
    lines, cohort = cohort_column(call)
    date, time = in_frame(cohort), in_frame(call.spec.time)
    return [*lines, f"{in_frame(TREATED)} <- as.numeric({date} != 0 & {time} >= {date})"], TREATED


def event_column(call: Call) -> list[str]:
    """Return the lines that make the event time, which is infinite for the never treated."""
    lines, cohort = cohort_column(call)
    date = in_frame(cohort)
    event = f"{in_frame(call.spec.time)} - {date}"
    first, last = call.options.get("bin") or (None, None)
    if first is not None:
        event = f"pmax({event}, {first})"
    if last is not None:
        event = f"pmin({event}, {last})"
    return [*lines, f"{in_frame(EVENT)} <- ifelse({date} == 0, Inf, {event})"]


def references(call: Call) -> str:
    return ", ".join(map(show, call.references))


def fixest_fit(call: Call, regressor: str) -> str:
    require_defaults(call, "fixest's fit", bootstrap=None, alpha=0.05)
    right = " + ".join(filter(None, [regressor, covariates(call)]))
    vcov = "iid" if call.vcov == "iid" else "hetero"
    if call.clusters:
        vcov = Code(f"~ {' + '.join(map(quote, call.clusters))}")
    is_uncorrected = call.vcov == "iid" and call["small_sample"] == "none"
    require(not is_uncorrected, "fixest's iid errors always have a small-sample factor")
    require_syntactic(call["weights"])
    correction = _SMALL_SAMPLE.get(call["small_sample"])
    return function_call(
        "fixest::feols",
        fml=Code(f"{quote(outcome_name(call))} ~ {right} | {fixed_effects(call)}"),
        data=FRAME,
        weights=Code(f"~ {quote(call['weights'])}") if call["weights"] else None,
        vcov=vcov,
        ssc=Code(f"fixest::ssc({correction})") if correction else None,
    )
