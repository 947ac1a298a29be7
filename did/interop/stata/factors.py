"""Stata's factor variables: ``i.x``, ``ib3.x``, ``2.x``, ``c.x``, ``a#b`` and ``a##b``.

They become columns here, under Stata's labels, so that no term is ever evaluated as a formula.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from did.data.table import factorize
from did.data.timeline import show
from did.data.widths import MAX_COLUMNS
from did.engines.regressions.plain import MAX_VALUES
from did.errors import DidError
from did.formula import FixedEffect
from did.formula.tokens import quote
from did.interop.stata.dataset import Dataset
from did.interop.stata.lags import OPERATOR as LAG
from did.interop.stata.syntax import numlist, pieces
from did.numerics import Array

_OPERATOR = re.compile(r"(?:(c)|i?b(n|\d+|\(first\)|\(last\)|\(\d+\))|i?(\d+)|i)\.")


class Factor(NamedTuple):
    """``base``, if set, is "first", "last", "n" for none, or a level. ``level`` picks out one."""

    name: str
    is_categorical: bool
    base: str | None = None
    level: str | None = None


Term = tuple[Factor, ...]
Cell = tuple[tuple[str, Array], ...]  # a label and a column for each factor of a term


def terms_of(data: Dataset, text: str, bare_is_categorical: bool = False) -> list[Term]:
    terms: list[Term] = []
    for word in pieces(re.sub(r"\s*([-#])\s*", r"\1", text), r"\S+"):
        parts = pieces(word, r"[^#]+")
        if word.strip("#") != word or "###" in word or len(parts) > 8:
            raise DidError(f"{word} is no valid interaction.")
        is_categorical = len(parts) > 1 or bare_is_categorical
        sides = [_products(data, side, is_categorical) for side in word.split("##")]
        for size in range(1, len(sides) + 1):  # a##b is a, b and a#b
            for chosen in combinations(sides, size):
                terms += [sum(crossed, ()) for crossed in product(*chosen)]
    return list(dict.fromkeys(_with_shared_bases(terms)))


def _with_shared_bases(terms: list[Term]) -> list[Term]:
    """A base that is set once holds wherever the variable is a factor."""
    bases: dict[str, str] = {}
    for factor in chain(*terms):
        if factor.base and bases.setdefault(factor.name, factor.base) != factor.base:
            raise DidError(f"{factor.name} is given two base levels; set its base once.")

    def based(factor: Factor) -> Factor:
        return factor._replace(base=bases.get(factor.name)) if factor.is_categorical else factor

    return [tuple(map(based, term)) for term in terms]


def _products(data: Dataset, text: str, is_categorical: bool) -> list[Term]:
    """Read ``a#b``, in which each part may stand for several variables."""
    return list(product(*(_factors(data, part, is_categorical) for part in pieces(text, r"[^#]+"))))


def _factors(data: Dataset, text: str, is_categorical: bool) -> list[Factor]:
    text = re.sub(rf"^({LAG})\.?([ic])\.", r"\2.\1.", text)  # L.i.x is i.L.x
    text = re.sub(rf"^([ic])({LAG})\.", r"\1.\2.", text)
    if text.startswith("o.") and data.varlist(text[2:]):  # which omits it
        return []
    if text[:1] + text[-1:] == "()":
        words = pieces(text[1:-1], r"\S+")
        return [factor for word in words for factor in _factors(data, word, is_categorical)]
    if listed := re.fullmatch(r"i?\(([\d\s/(),]+)\)(?:bn)?\.(.+)", text):
        levels = numlist(listed[1])
        return [f for level in levels for f in _factors(data, f"{level}.{listed[2]}", True)]
    match = _OPERATOR.match(text)
    rest = text[match.end() :] if match else text
    if re.match(rf"(?!{LAG}\.|[LFlf]\()\w*\.", rest):
        raise DidError(f"The operator in {text} is not supported; make it a variable first.")
    names = data.varlist(rest[1:-1] if rest[:1] + rest[-1:] == "()" else rest)
    if not names:
        raise DidError(f"{text} names no variable.")
    if match is None:
        return [Factor(name, is_categorical) for name in names]
    is_continuous, base, level = match.groups()
    base = base and base.strip("()")
    return [Factor(name, not is_continuous, base=base, level=level) for name in names]


def model_of(data: Dataset, text: str) -> tuple[str, list[Term]]:
    """Read an outcome and its regressors."""
    terms = terms_of(data, text)
    if not terms or len(terms[0]) > 1 or terms[0][0].is_categorical:
        raise DidError("The command's first variable is the outcome, and takes no operator.")
    return terms[0][0].name, terms[1:]


def variables_in(terms: Sequence[Term]) -> list[str]:
    return [factor.name for term in terms for factor in term]


def levels_of(data: Dataset, factor: Factor) -> tuple[Array, list[str], int | None]:
    """Return the rows' codes, the levels' labels, and the base's position among them."""
    column = data[factor.name]
    if column.dtype.kind in "bM":  # to Stata, truth values and dates are numbers
        column = pd.Series(data.numbers(factor.name), name=factor.name)
    codes, values = factorize(column)
    labels = [show(value) for value in values]
    named = factor.level or factor.base or "first"
    if named.isdigit() and named not in labels:
        raise DidError(f"{factor.name} never equals {named} in the sample.")
    positions = {"first": 0, "last": len(labels) - 1, "n": None}
    return codes, labels, labels.index(named) if named.isdigit() else positions[named]


def columns_of(data: Dataset, terms: Sequence[Term], keeps_bases: bool = False) -> dict[str, Array]:
    """Expand terms beside a constant. A base level goes where a lower term stands in for it."""
    present = {_variables_of(term) for term in [(), *terms]}
    columns: dict[str, Array] = {}
    for term in terms:
        omits_base = [_variables_of(term, but=f) in present and not keeps_bases for f in term]
        parts = [
            _parts(data, factor, omit, is_crossed=len(term) > 1)
            for factor, omit in zip(term, omits_base, strict=True)
        ]
        _check_size(len(columns) + math.prod(map(len, parts)), len(data))
        cells = list(product(*parts))
        is_all_dummies = all(factor.is_categorical and not factor.level for factor in term)
        if is_all_dummies and not (any(omits_base) or keeps_bases):
            cells = _without_base_cell(data, term, cells)
        for cell in cells:
            labels, values = zip(*cell, strict=True)
            columns["#".join(labels)] = np.prod(values, axis=0)
    return columns


def layout_of(data: Dataset, terms: Sequence[Term]) -> list[str]:
    """Name the columns of e(b), which also has the base levels."""

    def labels(factor: Factor, is_crossed: bool) -> list[str]:
        if not factor.is_categorical:
            return [f"c.{factor.name}" if is_crossed else factor.name]
        levels = [factor.level] if factor.level else levels_of(data, factor)[1]
        return [f"{level}.{factor.name}" for level in levels]

    cells = (product(*(labels(factor, len(term) > 1) for factor in term)) for term in terms)
    return list(map("#".join, chain(*cells)))


def _without_base_cell(data: Dataset, term: Term, cells: list[Cell]) -> list[Cell]:
    """The constant stands in for the cell in which every factor is at its base."""
    position = 0
    for factor in term:
        _, labels, base = levels_of(data, factor)
        if base is None:
            return cells
        position = position * len(labels) + base
    return [*cells[:position], *cells[position + 1 :]]


def _variables_of(term: Term, but: Factor | None = None) -> frozenset[tuple[str, bool]]:
    return frozenset((factor.name, factor.is_categorical) for factor in term if factor is not but)


def covariates_of(data: Dataset, terms: Sequence[Term]) -> tuple[str, ...]:
    """Add the terms' columns to the data, and return their names as a ``Spec`` takes them."""
    columns = columns_of(data, terms)
    for name, values in columns.items():
        if name not in data.columns:
            data[name] = values
        elif data[name].dtype.kind not in "biuf":
            raise DidError(f"{name} is not numeric; write i.{name} for its dummies.")
    return tuple(map(quote, columns))


def _check_size(width: int, length: int) -> None:
    if width > MAX_COLUMNS or width * length > MAX_VALUES:
        raise DidError(
            f"The varlist expands to {width:,} columns of {length:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. Absorb the largest factor."
        )


def _parts(data: Dataset, factor: Factor, omit: bool, is_crossed: bool) -> list[tuple[str, Array]]:
    if not factor.is_categorical:
        label = f"c.{factor.name}" if is_crossed else factor.name
        return [(label, data.numbers(factor.name))]
    codes, labels, named = levels_of(data, factor)
    _check_size(len(labels), len(data))
    if factor.level:
        kept = [named or 0]
    else:
        kept = [code for code in range(len(labels)) if not (omit and code == named)]
    return [
        (f"{labels[code]}.{factor.name}", np.where(codes < 0, np.nan, codes == code))
        for code in kept
    ]


def as_effect(term: Term) -> FixedEffect | None:
    """Read a term as a fixed effect, perhaps with a slope, if it is one."""
    levels = tuple(factor.name for factor in term if factor.is_categorical)
    slopes = [factor.name for factor in term if not factor.is_categorical]
    if not levels or len(slopes) > 1 or any(factor.level for factor in term):
        return None
    return FixedEffect(levels, slopes[0] if slopes else None)


def effects_of(data: Dataset, text: str) -> list[FixedEffect]:
    """Read absorb() or fe(). The lone c.t that id##c.t implies lies within id#c.t."""
    text = re.sub(r"\b\w+\s*=\s*|,\s*save\w*\s*$", "", text)  # names under which to save them
    terms = terms_of(data, text, bare_is_categorical=True)
    effects = [effect for effect in map(as_effect, terms) if effect]
    slopes = {(Factor(str(effect.slope), False),) for effect in effects}
    if not effects or any(as_effect(term) is None and term not in slopes for term in terms):
        raise DidError(f"expected fixed effects, as in id state#year id##c.year, not {text!r}")
    return effects
