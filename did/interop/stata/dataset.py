"""The data as Stata's commands see them. The user's table is only read."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import factorize, numbers
from did.errors import DidError, Note, counted, listing, suggestion
from did.interop.fitting import WEIGHT
from did.interop.stata import lags, missing
from did.interop.stata.dates import since_1960
from did.interop.stata.expressions import evaluate
from did.interop.stata.functions import numeric
from did.interop.stata.macros import Macros, require_defined
from did.interop.stata.memory import Memory
from did.interop.stata.scope import Variables
from did.interop.stata.source import Source
from did.interop.stata.syntax import (
    AlreadyDefined,
    Line,
    StataError,
    expand,
    legal_name,
    number_as_text,
    pieces,
)
from did.numerics import Array
from did.numerics.codes import crossed

_WEIGHTS = ("Weight", "AWeights", "PWeights", "IWeights", "FWeights")
_NUMBERS = ("decimal", "boolean", "floating", "mixed-integer-float")


@dataclass
class Dataset:
    """``sources`` maps Stata's names to the table's, and ``columns`` holds those read or made.

    ``rows`` are the positions that are kept, and ``assigned`` the variables that lines have made or
    changed, of which some were only ``renamed``. ``panel`` and ``delta`` are what xtset declared.
    ``groups`` numbers the rows under a by prefix, and ``counted`` marks those that an assignment's
    if keeps. An estimation's sample keeps the ``whole`` data, in which its lags are found.
    """

    source: Source
    sources: dict[str, str]
    rows: Array
    columns: dict[str, pd.Series] = field(default_factory=dict)
    assigned: frozenset[str] = frozenset()
    renamed: frozenset[str] = frozenset()
    notes: tuple[Note, ...] = ()
    panel: tuple[str, ...] = ()
    delta: float = 1
    groups: Array | None = None
    counted: Array | None = None
    whole: Dataset | None = None
    order: list[str] = field(default_factory=list)
    _memory: Memory | None = None

    @property
    def memory(self) -> Memory:
        if self._memory is None:
            self._memory = Memory(Macros(self._as_text, self.varlist))
        return self._memory

    @classmethod
    def of(cls, data: Any) -> Dataset:
        source = Source(data)
        sources: dict[str, str] = {}
        for name in source.table.names:
            legal = legal_name(name)
            sources[name if legal in source.table or legal in sources else legal] = name
        return cls(source, sources, np.arange(source.table.n_rows), order=list(sources))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.columns:
            column = self.source.table.column(self.sources[name], "a variable")
            self.columns[name] = _as_in_stata(pd.Series(column.array.take(self.rows), name=name))
        return self.columns[name]

    def __setitem__(self, name: str, values: Any) -> None:
        column = pd.Series(np.broadcast_to(values, len(self)), name=name)
        self.columns[name] = _as_in_stata(column)
        self.assigned |= {name}
        self.renamed -= {name}
        if name not in self.order:
            self.order = [*self.order, name]

    def drop(self, names: Collection[str]) -> None:
        self.order = [name for name in self.order if name not in names]
        self.columns = {name: v for name, v in self.columns.items() if name not in names}
        self.panel = () if set(self.panel) & set(names) else self.panel

    def rename(self, new_names: dict[str, str]) -> None:
        order = [new_names.get(name, name) for name in self.order]
        for name in new_names.values():
            if order.count(name) > 1 or not name.isidentifier():
                raise AlreadyDefined(
                    f"The variable {name} is already defined, or is no valid name."
                )
        moved = {new: self[old].rename(new) for old, new in new_names.items()}
        sources = {new: self.sources[old] for old, new in new_names.items() if old in self.sources}
        self.columns = {k: v for k, v in self.columns.items() if k not in new_names} | moved
        self.sources, self.order = self.sources | sources, order
        intact = {new for old, new in new_names.items() if old not in self.assigned - self.renamed}
        self.renamed = self.renamed - {*new_names, *moved} | intact
        self.assigned |= set(moved)
        self.panel = tuple(new_names.get(name, name) for name in self.panel)

    def require_new(self, name: str) -> None:
        if name in self.order:
            raise AlreadyDefined(f"The variable {name} is already defined; use replace.")

    def numbers(self, name: str) -> Array:
        column = self[name]
        if column.dtype.kind == "M":
            return since_1960(column, self.source.is_clock(self.sources.get(name, name)))
        return numbers(column, "a variable").astype(float)

    def lettered(self, name: str) -> Array:
        """Give the numbers, with a .dta file's .a to .z told apart from the plain dot."""
        values = self.numbers(name)
        if name in self.assigned - self.renamed or not np.isnan(values).any():
            return values
        ranks = self.source.missing_ranks(self.sources[name])[self.rows]
        return np.where(np.isnan(values), missing.of_rank(ranks), values)

    def order_of(self, name: str) -> Array:
        """Number a variable's values in Stata's order, in which missing numbers come last."""
        if self[name].dtype.kind == "f":
            return np.asarray(
                np.unique(missing.in_order(self.lettered(name)), return_inverse=True)[1]
            )
        codes, labels = factorize(self[name])
        if (codes < 0).any() and self.holds_text(name):  # empty text comes first
            return np.asarray(codes + 1)
        return np.where(codes < 0, len(labels), codes)

    def sort(self, *names: str) -> None:
        self.arrange([self.order_of(name) for name in names])

    def arrange(self, keys: list[Array]) -> None:
        """Sort by these keys. Ties keep their order, where Stata's sort shuffles them."""
        order = np.lexsort(keys[::-1])
        if np.any(np.diff(order) < 0):
            self._take(order)

    def _take(self, positions: Array) -> None:
        self.rows = self.rows[positions]
        self.columns = {
            name: column.take(positions).reset_index(drop=True)
            for name, column in self.columns.items()
        }

    def frame(self) -> pd.DataFrame:
        """Return every variable that has been named so far."""
        return pd.DataFrame(self.columns)

    @property
    def names(self) -> list[str]:
        return self.order

    def variable(self, word: str) -> str:
        """Return the one variable that a word names or abbreviates."""
        if parts := lags.operated(word):
            return self._operated(parts[0], self.variable(parts[1]))
        names, matches = self.names, self.matches(word)
        if not word or not matches:
            hint = suggestion(word, names) or f" The columns are {listing(names, 12)}."
            raise StataError(f"The data have no column {word!r} (a variable).{hint}")
        if len(matches) > 1:
            raise DidError(f"{word} is an ambiguous abbreviation of {listing(matches)}.")
        return str(self[matches[0]].name)

    def matches(self, word: str) -> list[str]:
        if word in self.names:
            return [word]
        return [name for name in self.names if name.startswith(word) and self.memory.abbreviates]

    def _operated(self, operators: str, name: str) -> str:
        """Make a column such as L.x, which no wildcard matches."""
        if not operators:
            return name
        whole, label = self.whole or self, f"{operators}.{name}"
        values = np.append(whole.numbers(name), np.nan)
        by_row = pd.Series(lags.applied(whole.lag_sources(operators), values.take), whole.rows)
        self.columns[label] = pd.Series(by_row[self.rows].to_numpy(), name=label)
        self.assigned |= {label}
        return label

    def lag_sources(self, operators: str) -> list[tuple[float, Array]]:
        if len(self.panel) < 2:
            raise DidError(f"{operators}. needs the panel: put xtset id year on an earlier line.")
        unit, time = self.panel
        return lags.sources(operators, self.order_of(unit), self.numbers(time), self.delta)

    def varlist(self, text: str) -> list[str]:
        """Expand names, wildcards and ranges such as ``x1-x5``, in the data's order."""
        variables: list[str] = []
        names = self.names
        require_defined(text)
        words = pieces(re.sub(r"\s*-\s*", "-", text.replace('"', " ")), r"\S+")
        for word in chain(*map(lags.distributed, words)):
            if parts := lags.operated(word):
                variables += [self._operated(parts[0], name) for name in self.varlist(parts[1])]
                continue
            if not re.fullmatch(r"[\w*?~]+|\w+-\w+", word):
                raise DidError(f"Expected plain variables, not {word}.")
            word = "*" if word == "_all" else word
            if "-" in word:
                first, last = (names.index(self.variable(end)) for end in word.split("-"))
                matches = names[first : last + 1]
            elif re.search(r"[*?~]", word):
                pattern = word.replace("~", "*")
                matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
            else:
                matches = [word]
            if not matches or ("~" in word and len(matches) > 1):
                raise StataError(f"{word} matches {counted(len(matches), 'variable')}.")
            variables += map(self.variable, matches)
        return variables

    def evaluate(self, expression: str) -> Array:
        return numeric(self.computed(expression, Variables(self)))

    def computed(self, expression: str, scope: Variables) -> Array:
        """Give each row the expression's value, which may be text."""
        require_defined(expression)
        return np.broadcast_to(evaluate(expression, scope), len(self))

    def scalar(self, expression: str) -> Any:
        """Outside a command on rows, a variable stands for its first value."""
        return self.computed(expression, Variables(self))[0].item()

    def _as_text(self, expression: str) -> str:
        value = self.scalar(expression)
        return value if isinstance(value, str) else number_as_text(value)

    def holds_text(self, name: str) -> bool:
        column = self[name]
        return column.dtype.kind == "O" and (
            isinstance(column.dtype, pd.StringDtype)
            or pd.api.types.infer_dtype(np.asarray(column.dropna().unique())) == "string"
        )

    def values(self, name: str) -> Array:
        if self.holds_text(name):
            return np.array(self[name].astype(object).where(self[name].notna(), ""), dtype=str)
        return self.lettered(name)

    @contextmanager
    def grouped(self, by: tuple[str, str] | None) -> Iterator[None]:
        """Sort, and count _n and subscripts within the groups of the first varlist."""
        if by:
            names, within = map(self.varlist, by)
            if not names:
                raise DidError("by needs a variable.")
            self.sort(*names, *within)
            self.groups = crossed(*map(self.order_of, names))
        try:
            yield
        finally:
            self.groups = None

    def marked(self, line: Line, scope: Variables | None = None) -> Array:
        """Mark the rows that meet the line's if and in."""
        marks = np.ones(len(self), dtype=bool)
        if line.condition is not None:
            marks &= numeric(self.computed(line.condition, scope or Variables(self))) != 0
        if line.rows is not None and self.groups is not None:
            raise StataError("in may not be combined with by.")
        if line.rows is not None:
            ends = [{"f": "1", "l": "-1"}.get(end.lower(), end) for end in line.rows.split("/")]
            places = [int(end) for end in ends if re.fullmatch(r"-?[1-9]\d*", end)]
            if not len(places) == len(ends) <= 2 or max(map(abs, places)) > len(self):
                raise DidError(f"in {line.rows} is no range of the {len(self):,} rows.")
            positions = [place - 1 if place > 0 else len(self) + place for place in places]
            marks[: positions[0]] = marks[positions[-1] + 1 :] = False
        return marks

    def keep(self, rows: Array, why: str, is_loss: bool = True) -> None:
        if not rows.any():
            raise DidError(f"No row is left once those {why} are dropped.")
        lost = int(np.sum(~rows))
        if not lost:
            return
        if is_loss:
            self.notes += (Note("missing", f"Dropped {counted(lost, 'row')} {why}.", lost),)
        else:
            self.notes += (Note("selection", f"Left out {counted(lost, 'row')} {why}."),)
        self._take(np.flatnonzero(rows))

    def make_numeric(self, *names: str) -> None:
        """Hold dates and the like as Stata's numbers, so that no formula reads them as factors."""
        for name in names:
            self.columns[name] = pd.Series(self.numbers(name), name=name)

    def require(self, *names: str) -> None:
        """Drop the rows on which one of the variables is missing."""
        for name in dict.fromkeys(names):
            column = self[name]
            known = np.isfinite(self.numbers(name)) if column.dtype.kind == "f" else column.notna()
            self.keep(np.asarray(known), f"with no {name}")

    def copy(self) -> Dataset:
        return replace(self, columns=dict(self.columns), _memory=self.memory)

    def repeat(self, counts: Array) -> None:
        self._take(np.repeat(np.arange(len(self)), counts))

    def sample(self, line: Line) -> Dataset:
        """Return a copy with only the line's rows."""
        sample = replace(self.copy(), whole=self)
        sample.keep(self.marked(line), "that if or in excludes", is_loss=False)
        return sample

    def refuse_weight(self, line: Line) -> None:
        self.weight(line)

    def weight(self, line: Line, *allowed: str) -> tuple[str | None, str | None]:
        """Return the weight's variable and kind. A bare [weight=w] is of the first kind allowed."""
        if line.weight is None:
            return None, None
        word, expression = line.weight
        kind = (expand(word, _WEIGHTS) or word).lower().removesuffix("s")
        if allowed and kind == "weight":
            kind = allowed[0]
        if kind not in allowed:
            others = f"use {' or '.join(allowed)}" if allowed else "see its options"
            raise DidError(f"{line.command} takes no {kind} here; {others}.")
        if re.fullmatch(r"[^\W\d]\w*", expression):
            return self.variable(expression), kind
        self[WEIGHT] = self.evaluate(expression)
        return WEIGHT, kind


def _as_in_stata(column: pd.Series) -> pd.Series:
    """Leave only numbers, time stamps and labels, of which empty text is missing."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(since_1960(column, is_clock=False), name=column.name)
    if column.dtype.kind in "biufm" or isinstance(column.dtype, pd.DatetimeTZDtype):
        return column
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object).where(column.notna(), None)
    if column.dtype == object:
        content = pd.api.types.infer_dtype(column, skipna=True)
        if content in ("date", "datetime"):
            return pd.to_datetime(column)
        if content in _NUMBERS:
            return pd.Series(numbers(column, "a variable"), name=column.name)
    return column if column.dtype.kind == "M" else column.mask(column.isin([""]))
