"""Stata's operators and functions, on numbers with their missing values and on text."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from did.errors import DidError, suggestion
from did.interop.stata import dates, missing
from did.interop.stata.syntax import number_as_text
from did.numerics import Array

MAX_TEXT = 2_045  # as in Stata's fixed strings

COMPARISONS: dict[str, Any] = {"==": operator.eq, "!=": operator.ne, "~=": operator.ne}
COMPARISONS |= {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


def is_text(values: Array) -> bool:
    return values.dtype.kind == "U"


def numeric(values: Array) -> Array:
    if is_text(values):
        raise DidError(
            "type mismatch: text stands where a number is needed (did.read keeps a .dta file's "
            "codes, where pandas gives their labels)"
        )
    return values


def _compare(symbol: str, left: Array, right: Array) -> Array:
    if not (is_text(left) and is_text(right)):
        left, right = (missing.in_order(numeric(side)) for side in (left, right))
    return np.asarray(COMPARISONS[symbol](left, right))


def apply(symbol: str, left: Array, right: Array) -> Array:
    if symbol in COMPARISONS:
        return _compare(symbol, left, right)
    if symbol == "+" and is_text(left) and is_text(right):
        return _short(np.char.add(left, right))
    left, right = numeric(left), numeric(right)
    if symbol in "&|":
        connective = np.logical_and if symbol == "&" else np.logical_or
        return np.asarray(connective(left != 0, right != 0))
    return np.where(np.isnan(left + right), np.nan, _ARITHMETIC[symbol](left, right))


def _short(text: Array) -> Array:
    if text.itemsize > 4 * MAX_TEXT:
        raise DidError(f"a string may have at most {MAX_TEXT:,} characters")
    return text


def _cond(test: Array, yes: Array, no: Array, if_missing: Array | None = None) -> Array:
    if is_text(yes) != is_text(no):
        numeric(yes), numeric(no)
    chosen = np.where(numeric(test) != 0, yes, no)
    return chosen if if_missing is None else np.where(np.isnan(test), if_missing, chosen)


def _substring(text: str, start: float, length: float) -> str:
    if np.isnan(start) or start == 0 or length < 0 or -start > len(text):
        return ""
    return text[int(start) - (start > 0) :][: None if np.isnan(length) else int(length)]


def _on_text(function: Callable[..., Any], n_texts: int = 1) -> Callable[..., Array]:
    def applied(*values: Array) -> Array:
        if not all(map(is_text, values[:n_texts])):
            raise DidError("type mismatch: a number stands where text is needed")
        arrays = np.broadcast_arrays(*values[:n_texts], *map(numeric, values[n_texts:]))
        rows = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        return np.reshape([function(*row) for row in rows], arrays[0].shape)

    return applied


def _any(marks: Any) -> Array:
    return np.asarray(functools.reduce(np.logical_or, marks))


def _missing(first: Array, *others: Array) -> Array:
    return _any(
        values == "" if is_text(values) else np.isnan(values) for values in (first, *others)
    )


def _inlist(values: Array, first: Array, *others: Array) -> Array:
    return _any(_compare("==", values, member) for member in (first, *others))


_ON_NUMBERS: dict[str, Any] = {
    "inrange": lambda x, low, high: ~(np.isnan(x) | (x < low) | (x > high)),
    "min": lambda *values: functools.reduce(np.fmin, values),
    "max": lambda *values: functools.reduce(np.fmax, values),
    "mod": lambda x, y: np.where(y > 0, np.mod(x, y), np.nan),
    "round": lambda x, unit=1.0: np.where(unit == 0, x, np.floor(x / unit + 0.5) * unit),
    "float": lambda x: x.astype(np.float32),
    **dates.FUNCTIONS,
}
_OF_ONE: dict[str, Any] = {
    "abs": np.abs,
    "exp": np.exp,
    "ln": np.log,
    "log": np.log,
    "sqrt": np.sqrt,
}
_OF_ONE |= {"floor": np.floor, "ceil": np.ceil, "int": np.trunc, "trunc": np.trunc, "sign": np.sign}
_OF_ONE |= {
    "log10": np.log10,
    "asinh": np.arcsinh,
    "normal": special.ndtr,
    "invnormal": special.ndtri,
}
_OF_ONE |= {"invlogit": special.expit, "logit": special.logit, "ln1p": np.log1p, "log1p": np.log1p}


def _substituted(text: str, old: str, new: str, count: float) -> str:
    return text.replace(old, new, -1 if np.isnan(count) else max(int(count), 0)) if old else text


def _string(values: Array) -> Array:
    values = numeric(values)
    if np.any((values % 1 > 0) | (np.abs(values) >= 1e7)):
        raise DidError("string() is supported for whole numbers of up to seven digits")
    return np.asarray(np.vectorize(number_as_text, otypes=[str])(values))


_ON_ANY: dict[str, Callable[..., Any]] = {"missing": _missing, "mi": _missing, "inlist": _inlist}
_ON_ANY |= {
    "cond": _cond,
    "substr": _on_text(_substring),
    "strpos": _on_text(lambda text, part: text.find(part) + 1, n_texts=2),
    "real": _on_text(lambda text: float(pd.to_numeric(text, errors="coerce"))),
    "string": _string,
    "subinstr": _on_text(_substituted, n_texts=3),
    **dict.fromkeys(("date", "daily"), _on_text(dates.from_text, n_texts=2)),
}
_ON_ANY |= dict.fromkeys(("lower", "strlower"), _on_text(str.lower))
_ON_ANY |= dict.fromkeys(("upper", "strupper"), _on_text(str.upper))
_ON_ANY |= dict.fromkeys(("trim", "strtrim"), _on_text(str.strip))
_ON_ANY |= dict.fromkeys(("length", "strlen"), _on_text(len))
_RANDOM = ("runiform", "uniform", "rnormal", "runiformint", "rbinomial", "rpoisson")
# These return an argument that is missing as it is, with its letter.
_KEEP_LETTERS = ("floor", "ceil", "int", "round", "float")


def call(name: str, arguments: list[Array]) -> Array:
    known = [*_ON_ANY, *_ON_NUMBERS, *_OF_ONE]
    if name in _RANDOM:
        raise DidError(f"{name}() would not give Stata's draws; make the column in Python")
    if name not in known:
        raise DidError(f"the function {name}() is not supported.{suggestion(name, known)}")
    try:
        if name in _ON_ANY:
            return np.asarray(_ON_ANY[name](*arguments))
        function = _ON_NUMBERS.get(name, lambda x: _OF_ONE[name](x))
        values = np.asarray(function(*map(numeric, arguments)))
        return values if name in _KEEP_LETTERS else missing.as_dots(values)
    except TypeError:
        raise DidError(f"{name}() has the wrong number of arguments") from None
