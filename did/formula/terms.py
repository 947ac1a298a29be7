"""Check the outcome, treatment and covariate terms, and respell them for formulaic."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence

from did.formula.tokens import Run, Token, syntax_error, tokenize
from did.formula.values import read_string

Alias = Callable[[str, bool], str]
CallAlias = Callable[[Token, Token], str | None]

MAX_TERMS = 5_000

_OPERATORS = ("+", "-", "*", ":", "/", "^", "**", "%in%")
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


def check_term(run: Run) -> None:
    """Require a well-formed term that does not expand without bound."""
    _check_operands(run)
    if _expansion(run) > MAX_TERMS:
        raise run.error(f"This expands to more than {MAX_TERMS:,} terms.")


def _expansion(run: Run) -> float:
    """Bound from above the number of terms that formula operators make of a run."""
    total = 0.0
    for summand in run.split("+", "-"):
        product = 1.0
        for crossed in summand.split("*", "/", "%in%"):
            product *= 1 + math.prod(map(_power, crossed.split(":")))
        total += product - 1
    return total


def _power(run: Run) -> float:
    base, *exponents = run.split("^", "**")
    is_group = len(base.tokens) == 1 and base.tokens[0].kind == "("
    size = _expansion(Run.inside(base.tokens[0])) if is_group else 1.0
    for exponent in exponents:
        if not (exponent.text.isascii() and exponent.text.isdigit() and len(exponent.text) < 3):
            raise exponent.error("Outside I(...), a power is a small whole number of crossings.")
        if not is_group:  # R and patsy silently read x^2 as x
            raise run.error(f"Write I({run.text}) for a power; outside I(...) it means crossing.")
        size = min(size, MAX_TERMS + 1.0) ** min(int(exponent.text), 20)
    return size


def _check_operands(run: Run) -> None:
    """Require operands joined by formula operators, with valid Python inside every call."""
    for operand in run.split(*_OPERATORS):
        if not operand.tokens:
            raise operand.error("A term is missing here.")
        first, *rest = operand.tokens
        for token in operand.tokens:
            if token.is_symbol("="):
                raise token.error("Options go after a second bar: y ~ d | id + year | cohort=g.")
        if first.kind in ("symbol", "string", "["):
            raise first.error("Expected a column or a call here. Backticks quote a column name.")
        if first.kind == "(" and not rest:
            _check_operands(Run.inside(first))
        elif rest or first.kind == "{":
            _check_python(operand)


def _check_python(operand: Run) -> None:
    for before, token in zip(operand.tokens, operand.tokens[1:], strict=False):
        if not (token.kind in ("(", "[") or token.is_symbol(".") or before.is_symbol(".")):
            raise token.error(
                "Expected + between terms. Put arithmetic and comparisons inside I(...), "
                "and names with spaces inside backticks."
            )
    # Blanking names keeps every offset, and lets columns be called `class` or `x.1`.
    start = operand.tokens[0].start
    characters = list(re.sub(r"\s", " ", operand.text))
    for token in _flattened(operand.tokens):
        if token.kind == "quoted" or (token.kind == "name" and "." in token.text):
            characters[token.start - start : token.end - start] = "_" * len(token.text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ast.parse("".join(characters), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        offset = min(max((getattr(error, "offset", None) or 1) - 1, 0), len(characters))
        raise syntax_error(operand.source, start + offset, "This is not valid Python.") from None


def _flattened(tokens: Sequence[Token]) -> Iterator[Token]:
    for token in tokens:
        yield token
        yield from _flattened(token.inner)


def plain_name(term: str) -> str | None:
    """Return the name if the term is nothing but a name."""
    tokens = tokenize(term).tokens
    return tokens[0].name if len(tokens) == 1 and tokens[0].is_name else None


def respell(term: str, alias: Alias, replace_call: CallAlias | None = None) -> str:
    """Rewrite a term for formulaic.

    ``alias(name, quoted)`` gives the spelling of each name that is not a function or a keyword
    argument, so that no column name is ever evaluated. ``replace_call(function, arguments)`` may
    give one for a whole call. Inside calls, R's ``^`` becomes ``**``.
    """
    return _respell(tokenize(term).tokens, alias, replace_call, in_python=False)


def _respell(
    tokens: Sequence[Token], alias: Alias, replace_call: CallAlias | None, in_python: bool
) -> str:
    pieces, is_replaced = [], False
    for position, token in enumerate(tokens):
        before = tokens[position - 1] if position else None
        after = tokens[position + 1] if position + 1 < len(tokens) else None
        if is_replaced:  # these are the arguments of the call
            is_replaced = False
            continue
        if before and token.start > before.end and in_python:
            pieces.append(" ")
        is_call = token.kind == "name" and after and after.kind == "("
        if is_call and after and not (before and before.is_symbol(".")):
            if _is_patsy_quote(token, after):
                whole = alias(read_string(after.inner[0]), True)
            else:
                whole = (replace_call and replace_call(token, after)) or ""
            if whole:
                pieces.append(whole)
                is_replaced = True
                continue
        if token.kind in ("(", "[", "{"):
            is_python = in_python or token.kind == "{" or bool(before and before.kind != "symbol")
            inner = _respell(token.inner, alias, replace_call, is_python)
            pieces += [token.kind, inner, token.text[-1]]
        elif token.is_name:
            pieces.append(_respell_name(before, token, after, alias))
        else:
            pieces.append("**" if token.is_symbol("^") else token.text)
    return "".join(pieces)


def _is_patsy_quote(name: Token, group: Token) -> bool:
    return name.text == "Q" and group.kind == "(" and [t.kind for t in group.inner] == ["string"]


def _respell_name(before: Token | None, token: Token, after: Token | None, alias: Alias) -> str:
    if token.kind == "quoted":
        return alias(token.name, True)
    if (before and before.is_symbol(".")) or (after and after.is_symbol("=")):
        return token.text
    if after and after.kind == "(":
        owner, _, method = token.text.rpartition(".")
        if token.text == "as.factor":
            return "factor"
        return f"{alias(owner, False)}.{method}" if owner else method
    spelling = alias(token.text, False)
    return _R_CONSTANTS.get(spelling, spelling)
