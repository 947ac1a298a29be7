"""Read R's arguments: one-sided formulas, fixest's ``i()``, vectors and dotted names."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from did.errors import DidError, suggestion, unknown
from did.formula import FixedEffect
from did.formula.parser import fixed_effect, term_list
from did.formula.tokens import Run, tokenize

Function = TypeVar("Function", bound=Callable[..., Any])
_CONSTANTS = {"FALSE": "0", "F": "0", "TRUE": "1", "T": "1", "NA": "nan"}


def refusing(*cosmetic: str) -> Callable[[Function], Function]:
    """Make a function refuse by name any argument that it lacks, unless that changes no number."""

    def decorate(function: Function) -> Function:
        signature, name = inspect.signature(function), f"did.r.{function.__name__}"

        @functools.wraps(function)
        def checked(*values: Any, **given: Any) -> Any:
            given = {
                _completed(key, [*signature.parameters, *cosmetic]): v for key, v in given.items()
            }
            given = {key: value for key, value in given.items() if key not in cosmetic}
            for key in given.keys() - signature.parameters.keys():
                raise DidError(
                    f"{name} has no argument {key!r}.{suggestion(key, signature.parameters)} "
                    f"It takes {', '.join(signature.parameters)}."
                )
            try:
                bound = signature.bind(*values, **given).arguments
            except TypeError as error:
                raise DidError(f"{name}: {error}.") from None
            for key, value in bound.items():
                _check_type(key, value, signature.parameters[key].annotation)
            return function(*values, **given)

        return cast(Function, checked)

    return decorate


def _completed(key: str, names: list[str]) -> str:
    """R completes the start of an argument's name, if only one begins so."""
    key = key.replace(".", "_")
    matches = [name for name in names if name.startswith(key)]
    return matches[0] if len(matches) == 1 else key


def _check_type(name: str, value: Any, wanted: str) -> None:
    if wanted.endswith("None") and value is None:
        return
    wanted = wanted.removesuffix(" | None")
    if wanted == "bool" and not isinstance(value, bool | np.bool_):
        raise DidError(f"{name} must be True or False; got {value!r}.")
    if wanted == "str" and not isinstance(value, str):
        raise DidError(f"{name} must be text; got a {type(value).__name__}.")
    if wanted == "float" and not isinstance(value, Real):
        raise DidError(f"{name} must be a number; got {value!r}.")


def chosen(name: str, value: Any, choices: dict[str, str]) -> str:
    """Return our word for one of R's."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(name, value, choices)
    return choices[value]


def listed(value: Any) -> list[Any]:
    """In R a scalar is a vector of length one, and NULL one of none."""
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return list(value)
    return [] if value is None else [value]


def _right_side(formula: str) -> Run:
    left, *right = tokenize(formula).split("~")
    if right and (left.tokens or len(right) > 1):
        raise left.error("This formula is one-sided, as in ~ x1 + x2.")
    return right[0] if right else left


def _terms(run: Run) -> tuple[str, ...]:
    terms = [_as_factor(term) for term in term_list(run.text)]
    return tuple(term for term in terms if term not in ("0", "1"))


def _as_factor(term: str) -> str:
    """Spell fixest's i(x) as C(x)."""
    name, *rest = tokenize(term).tokens
    is_dummies = name.text == "i" and len(rest) == 1 and len(rest[0].inner) == 1
    return f"C{rest[0].text}" if is_dummies else term


def terms_of(formula: str | None, argument: str) -> tuple[str, ...]:
    if formula is None:
        return ()
    terms, *effects = _right_side(formula).split("|")
    if effects:
        raise effects[0].error(f"{argument} takes no fixed effects; write factor(x).")
    return _terms(terms)


def first_stage_of(formula: str) -> tuple[tuple[str, ...], list[FixedEffect]]:
    terms, *effects = _right_side(formula).split("|")
    if len(effects) != 1:
        raise terms.error_after("first_stage needs its fixed effects, as in ~ 0 | id + year.")
    return _terms(terms), [fixed_effect(run) for run in effects[0].split("+")]


def interaction(formula: str) -> tuple[list[str], list[float] | None]:
    """Read ``~ x`` or ``~ i(x, y, ref = ...)``: the columns, and for i() the omitted values.

    Anything else gives no columns.
    """
    terms = [run for run in _right_side(formula).split("+") if run.text != "0"]
    tokens = terms[0].tokens if len(terms) == 1 else ()
    if len(tokens) == 1 and tokens[0].is_name:
        return [tokens[0].name], None
    if len(tokens) != 2 or tokens[0].text != "i" or tokens[1].kind != "(":
        return [], None
    names, omitted = [], []
    for argument in Run.inside(tokens[1]).split(","):
        *keyword, value = argument.split("=")
        if keyword and keyword[0].text != "ref":
            raise argument.error(f"i() takes only ref = here, not {keyword[0].text}.")
        is_name = len(value.tokens) == 1 and value.tokens[0].is_name
        if is_name and not keyword and value.text not in (*_CONSTANTS, "Inf"):
            names.append(value.tokens[0].name)
        else:
            omitted += numbers_in(value)
    return names, omitted


def numbers_in(run: Run) -> list[float]:
    if len(run.tokens) == 2 and run.tokens[0].text == "c":
        items = Run.inside(run.tokens[1]).split(",")
        return [number for item in items for number in numbers_in(item)]
    if len(run.tokens) == 1 and run.tokens[0].kind == "(":
        return numbers_in(Run.inside(run.tokens[0]))
    try:
        ends = [
            float(_CONSTANTS.get(end.text, end.text.replace(" ", "").strip("()L")))
            for end in run.split(":")
        ]
        if np.ptp(np.nan_to_num(ends)) > 1e6:
            raise OverflowError
        return ends if len(ends) == 1 else list(range(int(min(ends)), int(max(ends)) + 1))
    except (ValueError, OverflowError):
        raise run.error("Expected numbers, as in ref = c(-1, Inf).") from None
