"""Evaluate Stata's expressions by their own grammar.

A missing number is larger than any other, equal to itself and true, and arithmetic on it gives the
plain dot. A missing string is empty.
"""

from __future__ import annotations

import re
from typing import Protocol

import numpy as np

from did.errors import DidError
from did.formula.tokens import syntax_error
from did.interop.stata import dates, missing
from did.interop.stata.functions import COMPARISONS, apply, call, is_text, numeric
from did.interop.stata.lags import OPERATOR
from did.numerics import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\.[a-z]\b"
_STORED = r"\b(?:[rec]\(\s*\w+\s*\)|_(?:b|se)\[[^\]]+\])"
_NAME = rf"(?:{OPERATOR}\.)*\w+"
_TOKEN = re.compile(rf'{dates.LITERAL}|{_STORED}|{_NUMBER}|{_NAME}|`".*?"\'|"[^"]*"|[=!~<>]=|\S')
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "^": 7,
}
_NEGATION, _NOT = 6, 8


class Scope(Protocol):
    """What the names in an expression stand for."""

    def values(self, word: str) -> Array: ...

    def at(self, word: str, positions: Array) -> Array:
        """Give a variable's values at these subscripts, which count from 1 in each group."""

    def result(self, kind: str, key: str) -> Array:
        """Give r(key), e(key), _b[key] or _se[key]."""

    def running_sum(self, values: Array) -> Array: ...


def _stored(values: Array) -> Array:
    """Make numbers floats, and infinity missing."""
    if is_text(values):
        return values
    return np.where(np.isinf(values), np.nan, values).astype(float)


class _Parser:
    """Precedence climbing, which computes as it reads."""

    def __init__(self, text: str, scope: Scope) -> None:
        self._scope = scope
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
            values = _stored(apply(symbol, values, self._expression(_PRECEDENCE[symbol])))
            if symbol in ("==", "!=", "~=") and self._next in ("<", "<=", ">", ">="):
                raise DidError("put brackets around one of two comparisons in a row")
        return values

    def _operand(self) -> Array:
        token = self._take()
        if token == "-":
            return missing.as_dots(-numeric(self._expression(_NEGATION)))
        if token == "+":
            return numeric(self._expression(_NEGATION))
        if token in ("!", "~"):
            return np.asarray(numeric(self._expression(_NOT)) == 0)
        if token == "(":
            values = self._expression(0)
            self._take(")")
            return values
        if quoted := re.fullmatch(r"""`?"(.*)"'?""", token):
            return np.array(quoted[1])
        if re.fullmatch(_STORED, token):
            kind, key = re.split(r"[(\[]", token[:-1], maxsplit=1)
            return self._scope.result(kind, key.strip())
        if re.fullmatch(r"\.[a-z]?", token):
            return missing.of_rank(missing.rank_of(token))
        if re.match(r"[0-9.]", token):
            return np.array(float(token))
        if re.fullmatch(dates.LITERAL, token):
            return np.array(dates.literal(token))
        if not re.match(r"\w", token):
            raise DidError("expected a variable, a number or a function")
        return self._named(token)

    def _named(self, name: str) -> Array:
        if self._next == "[":
            self._take()
            positions = numeric(self._expression(0))
            self._take("]")
            return self._scope.at(name, positions)
        if self._next != "(":
            return self._scope.values(name)
        if name == "scalar":
            _, key, _ = self._take(), self._take(), self._take(")")
            return self._scope.result("scalar", key)
        arguments = self._arguments()
        if name == "sum" and len(arguments) == 1:
            return self._scope.running_sum(numeric(arguments[0]))
        return call(name, arguments)

    def _arguments(self) -> list[Array]:
        arguments: list[Array] = []
        while self._next == ("," if arguments else "("):
            self._take()
            if self._next != ")" or arguments:
                arguments.append(self._expression(0))
        self._take(")")
        return arguments


def evaluate(text: str, scope: Scope) -> Array:
    """Compute an expression, whose value is numbers or text."""
    parser = _Parser(text, scope)
    try:
        with np.errstate(all="ignore"):
            return parser.whole()
    except DidError as error:
        message = f"In this expression: {str(error).rstrip('.')}.".replace("?.", "?")
        raise type(error)(str(syntax_error(text, parser.position, message))) from None
    except RecursionError:
        raise DidError("This expression nests too deeply.") from None
