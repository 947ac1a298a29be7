"""What the writers of R and Stata code share. A refusal is a ``DidError`` with half a sentence."""

from __future__ import annotations

import re
from typing import Any

from did.errors import DidError
from did.formula.parser import term_list
from did.formula.terms import plain_name
from did.formula.tokens import quote
from did.results.call import Call


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise DidError(reason)


def require_defaults(call: Call, command: str, **defaults: Any) -> None:
    for name, default in defaults.items():
        require(call[name] == default, f"{command} has nothing like {name}={call[name]!r}")


def require_plain_hc2(call: Call) -> None:
    require(call["weights"] is None, "programs differ on what HC2 is under weights")
    require(
        not call.spec.fixed_effects, "with HC2, further fixed effects must first be made dummies"
    )


def require_cohorts(call: Call, never_is_zero: bool) -> None:
    """Require that a column of cohorts can say what the fit took them to be."""
    require(
        not (never_is_zero and call.has_cohort_at_zero),
        "a cohort of 0 would mean never; first shift the periods",
    )
    require(not call.lacks_treatments, "first drop the rows whose treatment is missing")


def numeric_never_codes(call: Call) -> list[str]:
    return [code for code in call.never_codes if re.fullmatch(r"-?[\d.]+", code)]


def has_treatment_column(call: Call) -> bool:
    """Say whether the formula's treatment is the one that was fitted, or the cohorts gave it."""
    return bool(call.spec.treatment) and "ever-treated flag" not in call.note_kinds


def column(term: str | None) -> str:
    name = plain_name(term or "")
    require(name is not None, f"{term or 'the treatment'} must first be made a column")
    return str(name)


def columns(terms: str) -> list[str]:
    return [column(term) for term in term_list(terms)]


def is_numeric(call: Call, name: str) -> bool:
    """Say whether a covariate entered as itself, alone or in a product, and not as dummies."""
    spellings = {name, quote(name)}
    return any(spellings & {label, *label.split(":")} for label in call.covariates)


def numeric_column(call: Call, term: str) -> str:
    name = column(term)
    require(is_numeric(call, name), f"{term} must first be made dummies")
    return name
