"""Turn the right side of one of R's formulas into columns, under fixest's names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from did.data.table import Table, factorize, numbers
from did.data.terms import Scope, single_term
from did.data.timeline import show
from did.data.widths import MAX_COLUMNS
from did.engines.regressions.plain import MAX_VALUES
from did.errors import DidError, Note, counted
from did.formula.tokens import Run, tokenize
from did.interop.r.expressions import evaluate
from did.numerics import Array
from did.numerics.codes import crossed

Term = tuple[str, ...]
_FACTORS = ("factor", "as.factor", "as_factor")


def terms_in(run: Run) -> list[Term]:
    """Multiply out ``*``, ``:`` and brackets. As in R, lower orders come first."""
    *parts, last = run.split("+")  # R reads a + + b as a + b
    terms = [term for part in [*(p for p in parts if p.tokens), last] for term in _crossed(part)]
    distinct = {frozenset(term): term for term in reversed(terms)}
    kept = [term for term in dict.fromkeys(terms) if distinct[frozenset(term)] == term]
    return sorted((term for term in kept if term != ("1",)), key=len)


def _crossed(run: Run) -> list[Term]:
    if not run.tokens:
        raise run.error("A term is missing here.")
    if [token.kind for token in run.tokens] == ["name", "symbol", "number"] and "^" in run.text:
        return [(f"I({run.text})",)]  # fixest's reading of x^2, which is not R's
    if len(run.split("-", "/", "^")) > 1:
        raise run.error("Of R's operators on terms, +, * and : are supported; see I().")
    sides = [_products([_atoms(part) for part in side.split(":")]) for side in run.split("*")]
    if len(sides) > 8:
        raise run.error("This crosses too many terms.")
    sizes = range(1, len(sides) + 1)
    return [
        term for size in sizes for some in combinations(sides, size) for term in _products(some)
    ]


def _products(sides: Sequence[list[Term]]) -> list[Term]:
    return [tuple(dict.fromkeys(chain(*parts))) for parts in product(*sides)]


def _atoms(run: Run) -> list[Term]:
    is_group = len(run.tokens) == 1 and run.tokens[0].kind == "("
    return terms_in(Run.inside(run.tokens[0])) if is_group else [(run.text,)]


def call_in(text: str) -> tuple[str, list[Run], dict[str, Run]]:
    """Read ``f(a, b = c)``. Anything else has no name."""
    if not text.strip():
        raise DidError("An argument in the formula is empty.")
    *name, last = tokenize(text).tokens
    if not name or last.kind != "(":
        return "", [], {}
    parts = [argument.split("=") for argument in Run.inside(last).split(",")]
    named = {part[0].text: part[1] for part in parts if len(part) == 2}
    return text[: last.start].strip(), [part[0] for part in parts if len(part) == 1], named


@dataclass
class Rows:
    """A table cut to the rows that have every variable read so far."""

    table: Table
    scope: Scope
    kept: Array
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, data: Any, scope: Scope) -> Rows:
        table = Table(data)
        return cls(table, scope, np.ones(table.n_rows, dtype=bool))

    def __len__(self) -> int:
        return int(self.kept.sum())

    def keep(self, marks: Array, why: str, is_loss: bool = True) -> None:
        """``marks`` has all the table's rows."""
        if lost := int(np.sum(self.kept & ~marks)):
            verb, kind = ("Dropped", "missing") if is_loss else ("Left out", "selection")
            self.notes += (Note(kind, f"{verb} {counted(lost, 'row')} {why}.", lost * is_loss),)
        self.kept = self.kept & marks
        if not self.kept.any():
            raise DidError(f"No row is left once those {why} are dropped.")

    def _column(self, text: str) -> pd.Series:
        """Give all the table's rows; a factor is categorical."""
        function, arguments, named = call_in(text)
        if function in _FACTORS and len(arguments) == 1 and not named:
            return self._column(arguments[0].text).astype("category")
        if text.strip("`") in self.table:
            return self.table.column(text.strip("`"), "a variable")
        values = evaluate(text, self._values)
        if np.shape(values) != self.kept.shape:
            raise DidError(f"{text} does not give one value for each row.")
        return pd.Series(values)

    def _values(self, text: str) -> Any:
        """Look up a column, a constant of the caller's, or a call that only our formulas know."""
        name = text.strip("`")
        if name not in self.table:
            constant = self.scope.get(name)
            if isinstance(constant, int | float | str | list | tuple | range):
                return np.asarray(constant)
            return single_term(text, "a variable", self.table, self.scope)
        column = self.table.column(name, "a variable").infer_objects()
        if column.dtype.kind in "biuf":
            return numbers(column, "a variable") * 1.0
        # As in R, a factor's levels are text, even where they look like numbers.
        return column.astype(object).map(_spelt, na_action="ignore").to_numpy(object)

    def require(self, text: str, as_levels: bool = False) -> None:
        if call_in(text)[0] == "i":
            for number, argument in enumerate(self._i_arguments(text).variables):
                self.require(argument.removeprefix("i."), as_levels=number == 0)
            return
        column = self._column(text)
        is_plain = column.dtype.kind == "f" and not as_levels
        self.keep(
            np.asarray(np.isfinite(column) if is_plain else column.notna()), f"with no {text}"
        )

    def numbers(self, text: str) -> Array:
        return numbers(self._column(text), "a variable")[self.kept] * 1.0

    def levels(self, text: str) -> tuple[Array, list[Any]]:
        column = self._column(text)[self.kept]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
            return np.asarray(column.cat.codes, dtype=np.intp), list(column.cat.categories)
        codes, labels = factorize(column)
        return codes, list(labels)

    def codes(self, names: Sequence[str]) -> Array:
        return crossed(*(self.levels(name)[0] for name in names))

    def columns(self, terms: Sequence[Term], has_constant: bool = True) -> dict[str, Array]:
        """A factor loses its first level where the term without it is in the model."""
        present = {frozenset(term) for term in [*terms, *([()] if has_constant else [])]}
        columns: dict[str, Array] = {}
        for term in terms:
            parts = [self._parts(atom, frozenset(term) - {atom} in present) for atom in term]
            if len(term) == 1 and len(parts[0]) > 1:  # its dummies stand in for a constant
                present.add(frozenset())
            self.require_room(len(columns) + int(np.prod([len(part) for part in parts])))
            for cell in product(*parts):
                labels, values = zip(*cell, strict=True)
                columns[":".join(labels)] = np.prod(values, axis=0)
        return columns

    def require_room(self, width: int) -> None:
        if width > MAX_COLUMNS or width * len(self) > MAX_VALUES:
            raise DidError(
                f"The formula has {width:,} columns; put the largest factor after the bar."
            )

    def _parts(self, atom: str, omits_first: bool) -> list[tuple[str, Array]]:
        if call_in(atom)[0] == "i":
            return self._interaction(atom)
        column = self._column(atom)
        if column.dtype.kind in "iuf":
            return [(atom, self.numbers(atom))]
        codes, labels = self.levels(atom)
        self.require_room(len(labels))
        return [(atom + _spelt(label), codes == k) for k, label in enumerate(labels)][omits_first:]

    def _interaction(self, atom: str) -> list[tuple[str, Array]]:
        (factor, *other), omitted, omitted_seconds, shown = self._i_arguments(atom)
        codes, labels = self.levels(factor)
        self.require_room(len(labels))
        for role, levels in (("reference", omitted), ("kept level", shown)):
            if levels and not any(_is_among(label, levels) for label in labels):
                raise DidError(
                    f"{factor} never equals its {role} {_spelt(levels[0])} in the sample."
                )
        if omitted is None:
            omitted = [] if other or shown else labels[:1]
        parts = [
            (f"{factor}::{_spelt(label)}", codes == code)
            for code, label in enumerate(labels)
            if not _is_among(label, omitted) and (shown is None or _is_among(label, shown))
        ]
        if not other:
            return parts
        name = other[0].removeprefix("i.")
        if name == other[0] and not omitted_seconds and self._column(name).dtype.kind in "biuf":
            return [(f"{label}:{name}", rows * self.numbers(name)) for label, rows in parts]
        seconds, levels = self.levels(name)
        self.require_room(len(parts) * len(levels))
        pairs = product(
            parts, [each for each in enumerate(levels) if each[1] not in omitted_seconds]
        )
        cells = [(f"{a}:{name}::{_spelt(b)}", rows & (seconds == k)) for (a, rows), (k, b) in pairs]
        return [cell for cell in cells if cell[1].any()]

    def _i_arguments(self, text: str) -> _Interaction:
        _, arguments, named = call_in(text)
        if unknown := named.keys() - {"ref", "ref2", "keep", "var"}:
            raise DidError(f"i() is supported with ref, ref2 and keep, but not {unknown.pop()}.")
        arguments += [named["var"]] if "var" in named else []
        if "ref" not in named and len(arguments) > 1 and _is_literal(arguments[-1]):
            named["ref"] = arguments.pop()
        if not 1 <= len(arguments) <= 2:
            raise DidError(f"{text} should be i(factor), or i(factor, variable), with any ref =.")
        levels = {
            name: np.atleast_1d(evaluate(run.text, self._values)).tolist()
            for name, run in named.items()
            if name != "var"
        }
        variables = [run.text for run in arguments]
        return _Interaction(
            variables, levels.get("ref"), levels.get("ref2", []), levels.get("keep")
        )


class _Interaction(NamedTuple):
    """The arguments of ``i(f, x)``, with the levels that it omits of each, and those it keeps."""

    variables: list[str]
    omitted: list[Any] | None
    omitted_seconds: list[Any]
    shown: list[Any] | None


def _is_among(label: Any, levels: list[Any]) -> bool:
    return label in levels or _spelt(label) in map(_spelt, levels)


def _is_literal(run: Run) -> bool:
    if not run.tokens:
        raise run.error("An argument is missing here.")
    first = run.tokens[0]
    return not first.is_name or first.text in ("c", "Inf", "TRUE", "FALSE")


def _spelt(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    return show(label).replace("inf", "Inf") if isinstance(label, float) else show(label)
