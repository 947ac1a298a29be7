"""Evaluate Stata's expressions by their own grammar.

A missing number is larger than any other, equal to itself and true, and arithmetic on it gives the
plain dot. A missing string is empty.
"""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from did.errors import DidError, suggestion
from did.formula.tokens import syntax_error
from did.interop.stata import dates, missing
from did.numerics import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\.[a-z]\b"
_TOKEN = re.compile(rf'{dates.LITERAL}|{_NUMBER}|\w+|"[^"]*"|[=!~<>]=|\S')
_COMPARISONS: dict[str, Any] = {"==": operator.eq, "!=": operator.ne, "~=": operator.ne}
_COMPARISONS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(_COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "^": 7,
}
_NEGATION, _NOT = 6, 8


def _is_text(values: Array) -> bool:
    return values.dtype.kind == "U"


def _numeric(values: Array) -> Array:
    if _is_text(values):
        raise DidError(
            "type mismatch: text stands where a number is needed (did.read keeps a .dta file's "
            "codes, where pandas gives their labels)"
        )
    return values


def _compare(symbol: str, left: Array, right: Array) -> Array:
    if not (_is_text(left) and _is_text(right)):
        left, right = (missing.in_order(_numeric(side)) for side in (left, right))
    return np.asarray(_COMPARISONS[symbol](left, right))


def _apply(symbol: str, left: Array, right: Array) -> Array:
    if symbol in _COMPARISONS:
        return _compare(symbol, left, right)
    left, right = _numeric(left), _numeric(right)
    if symbol in "&|":
        connective = np.logical_and if symbol == "&" else np.logical_or
        return np.asarray(connective(left != 0, right != 0))
    return np.where(np.isnan(left + right), np.nan, _ARITHMETIC[symbol](left, right))


def _any(marks: Any) -> Array:
    return np.asarray(functools.reduce(np.logical_or, marks))


def _missing(first: Array, *others: Array) -> Array:
    return _any(
        values == "" if _is_text(values) else np.isnan(values) for values in (first, *others)
    )


def _inlist(values: Array, first: Array, *others: Array) -> Array:
    return _any(_compare("==", values, member) for member in (first, *others))


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "inrange": lambda x, low, high: ~(np.isnan(x) | (x < low) | (x > high)),
    "cond": lambda test, yes, no: np.where(test != 0, yes, no),
    "min": lambda *values: functools.reduce(np.fmin, values),
    "max": lambda *values: functools.reduce(np.fmax, values),
    "mod": lambda x, y: np.where(y > 0, np.mod(x, y), np.nan),
    "round": lambda x, unit=1.0: np.where(unit == 0, x, np.floor(x / unit + 0.5) * unit),
    "float": lambda x: x.astype(np.float32),
    **dates.FUNCTIONS,
}
_OF_ONE = {"abs": np.abs, "exp": np.exp, "ln": np.log, "log": np.log, "sqrt": np.sqrt}
_OF_ONE |= {"floor": np.floor, "ceil": np.ceil, "int": np.trunc}
_ON_ANY: dict[str, Callable[..., Any]] = {"missing": _missing, "mi": _missing, "inlist": _inlist}
# These return an argument that is missing as it is, with its letter.
_KEEP_LETTERS = ("cond", "floor", "ceil", "int", "round", "float")


def _call(name: str, arguments: list[Array]) -> Array:
    known = [*_ON_ANY, *_ON_NUMBERS, *_OF_ONE]
    if name not in known:
        raise DidError(f"the function {name}() is not supported.{suggestion(name, known)}")
    try:
        if name in _ON_ANY:
            return np.asarray(_ON_ANY[name](*arguments))
        function = _ON_NUMBERS.get(name, lambda x: _OF_ONE[name](x))
        values = np.asarray(function(*map(_numeric, arguments)))
        return values if name in _KEEP_LETTERS else missing.as_dots(values)
    except TypeError:
        raise DidError(f"{name}() has the wrong number of arguments") from None


def _stored(values: Array) -> Array:
    """Make numbers floats, and infinity missing."""
    if _is_text(values):
        return values
    return np.where(np.isinf(values), np.nan, values).astype(float)


class _Parser:
    """Precedence climbing, which computes as it reads."""

    def __init__(self, text: str, variable: Callable[[str], Array]) -> None:
        self._variable = variable
        self._ahead = [(match[0], match.start()) for match in _TOKEN.finditer(text)][::-1]
        self._ahead.insert(0, ("", len(text)))
        self.position = 0

    @property
    def _next(self) -> str:
        return self._ahead[-1][0]

    def _take(self, expected: str | None = None) -> str:
        token, self.position = self._ahead.pop() if len(self._ahead) > 1 else self._ahead[0]
        if expected not in (None, token):
            hint = "; equality is ==" if token == "=" else ""
            raise DidError(f"expected {expected or 'an operator'}{hint}")
        return token

    def whole(self) -> Array:
        values = self._expression(0)
        self._take("")
        return values

    def _expression(self, floor: int) -> Array:
        values = _stored(self._operand())
        while _PRECEDENCE.get(self._next, 0) > floor:
            symbol = self._take()
            values = _stored(_apply(symbol, values, self._expression(_PRECEDENCE[symbol])))
            if symbol in ("==", "!=", "~=") and self._next in ("<", "<=", ">", ">="):
                raise DidError("put brackets around one of two comparisons in a row")
        return values

    def _operand(self) -> Array:
        token = self._take()
        if token == "-":
            return missing.as_dots(-_numeric(self._expression(_NEGATION)))
        if token in ("!", "~"):
            return np.asarray(_numeric(self._expression(_NOT)) == 0)
        if token == "(":
            values = self._expression(0)
            self._take(")")
            return values
        if re.fullmatch(r'".*"', token):
            return np.array(token[1:-1])
        if re.fullmatch(r"\.[a-z]?", token):
            return missing.of_rank(missing.rank_of(token))
        if re.match(r"[0-9.]", token):
            return np.array(float(token))
        if re.fullmatch(dates.LITERAL, token):
            return np.array(dates.literal(token))
        if not re.match(r"\w", token):
            raise DidError("expected a variable, a number or a function")
        if self._next == "(":
            return _call(token, self._arguments())
        return self._variable(token)

    def _arguments(self) -> list[Array]:
        arguments: list[Array] = []
        while self._next == ("," if arguments else "("):
            self._take()
            arguments.append(self._expression(0))
        self._take(")")
        return arguments


def evaluate(text: str, variable: Callable[[str], Array]) -> Array:
    """Compute an expression, with ``variable`` giving the values behind a name."""
    parser = _Parser(text, variable)
    try:
        with np.errstate(all="ignore"):
            return _numeric(parser.whole())
    except DidError as error:
        message = f"In this expression: {str(error).rstrip('.')}.".replace("?.", "?")
        raise syntax_error(text, parser.position, message) from None
    except RecursionError:
        raise DidError("This expression nests too deeply.") from None
