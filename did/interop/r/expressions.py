"""R's expressions on columns, as in ``I(year >= 2005 & !ever)``. They are parsed, not executed.

Python gives ``&``, ``|`` and ``^`` other ranks or meanings, so R's text cannot be left to it.
A logical value is 1, 0, or NaN for NA.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from did.errors import DidError
from did.formula.tokens import Run, Token, tokenize

Lookup = Callable[[str], Any]  # gives a name's values, or those of a call that is not known here


def _compared(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compared(left: Any, right: Any) -> Any:
        is_missing = pd.isna(left) | pd.isna(right)
        if _is_text(left) != _is_text(right):
            raise DidError("Text can be compared only with text")
        if _is_text(left):
            left, right = (np.where(is_missing, "", side).astype(str) for side in (left, right))
        return np.where(is_missing, np.nan, compare(left, right))

    return compared


def _is_text(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "OU"


def _not(values: Any) -> Any:
    return np.where(np.isnan(values), np.nan, values == 0)


def _and(left: Any, right: Any) -> Any:
    return np.where((left == 0) | (right == 0), 0.0, _not(_not(left)) * _not(_not(right)))


def _among(values: Any, listed: Any) -> Any:
    return pd.Series(np.atleast_1d(values)).isin(np.atleast_1d(listed)).to_numpy() * 1.0


def _span(first: Any, last: Any) -> Any:
    if np.size(first) > 1 or np.size(last) > 1 or not abs(last - first) <= 1e6:
        raise DidError("A range is two numbers at most a million apart, as in 2001:2005")
    return first + np.sign(last - first) * np.arange(int(abs(last - first)) + 1)


def _log(values: Any, base: Any = np.e) -> Any:
    return np.log(values) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


_NOT, _SIGN, _POWER = 3, 9, 10
_BINARY: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    "|": (1, lambda left, right: _not(_and(_not(left), _not(right)))),
    "&": (2, _and),
    "==": (4, _compared(np.equal)),
    "!=": (4, _compared(np.not_equal)),
    "<": (4, _compared(np.less)),
    "<=": (4, _compared(np.less_equal)),
    ">": (4, _compared(np.greater)),
    ">=": (4, _compared(np.greater_equal)),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, np.multiply),
    "/": (6, np.divide),
    "%in%": (7, _among),
    ":": (8, _span),
    **dict.fromkeys(("^", "**"), (_POWER, np.power)),
}
_CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": np.inf, "NA": np.nan}
_OF_ONE: dict[str, Callable[[Any], Any]] = {
    "I": np.asarray,
    "log1p": np.log1p,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "asinh": np.arcsinh,
    "floor": np.floor,
    "as.integer": np.trunc,
    "as.numeric": np.positive,
    "is.na": lambda values: pd.isna(values) * 1.0,
    "min": np.min,
    "max": np.max,
}
_OF_SEVERAL: dict[str, Callable[..., Any]] = {
    "c": lambda *items: np.hstack(items),
    "log": _log,
    "ifelse": _ifelse,
    "pmin": lambda *items: reduce(np.minimum, items),
    "pmax": lambda *items: reduce(np.maximum, items),
}


def evaluate(text: str, lookup: Lookup) -> Any:
    try:
        with np.errstate(all="ignore"):
            return _whole(tokenize(text), lookup)
    except DidError:
        raise
    except (TypeError, ValueError, RecursionError):
        raise DidError(
            f"Cannot evaluate {text}: arithmetic needs numbers, and a function its own arguments."
        ) from None


def _whole(run: Run, lookup: Lookup) -> Any:
    tokens = list(reversed(run.tokens))
    values = _expression(run, tokens, 0, lookup)
    if tokens:
        raise tokens[-1].error("Expected one of R's operators here.")
    return values


def _expression(run: Run, tokens: list[Token], rank: int, lookup: Lookup) -> Any:
    """Take from the end of ``tokens`` all that is joined by operators above the rank."""
    left = _operand(run, tokens, lookup)
    while tokens and tokens[-1].text in _BINARY and _BINARY[tokens[-1].text][0] > rank:
        symbol = tokens.pop()
        its_rank, operate = _BINARY[symbol.text]
        right = _expression(run, tokens, its_rank - (its_rank == _POWER), lookup)
        try:
            left = operate(left, right)
        except DidError as error:
            raise symbol.error(f"{error}.") from None
    return left


def _operand(run: Run, tokens: list[Token], lookup: Lookup) -> Any:
    if not tokens:
        raise run.error("This expression ends too early.")
    token = tokens.pop()
    if token.is_symbol("!"):
        return _not(_expression(run, tokens, _NOT, lookup))
    if token.is_symbol("+", "-"):
        return float(f"{token.text}1") * _expression(run, tokens, _SIGN, lookup)
    if token.kind == "(":
        return _whole(Run.inside(token), lookup)
    if token.kind == "number":
        if tokens and tokens[-1].text == "L":
            tokens.pop()
        return np.float64(token.text)
    if token.kind == "string":
        return token.text[1:-1]
    if not token.is_name:
        raise token.error("Expected a name or a number here.")
    if not (tokens and tokens[-1].kind == "("):
        return _CONSTANTS[token.text] if token.text in _CONSTANTS else lookup(token.text)
    brackets = tokens.pop()
    inside = Run.inside(brackets)
    if token.text in _OF_ONE:
        return _OF_ONE[token.text](_whole(inside, lookup))
    if token.text in _OF_SEVERAL:
        return _OF_SEVERAL[token.text](*(_whole(part, lookup) for part in inside.split(",")))
    return lookup(token.text + brackets.text)
