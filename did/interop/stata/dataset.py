"""The data as Stata's commands see them. The user's table is only read."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from did.data.table import factorize, numbers
from did.errors import DidError, Note, counted, listing
from did.interop.fitting import WEIGHT
from did.interop.stata import missing
from did.interop.stata.dates import since_1960
from did.interop.stata.expressions import evaluate
from did.interop.stata.source import Source
from did.interop.stata.syntax import Line, expand, legal_name
from did.numerics import Array
from did.results import Effects, Result

_WEIGHTS = ("Weight", "AWeights", "PWeights", "IWeights", "FWeights")
_NUMBERS = ("decimal", "boolean", "floating", "mixed-integer-float")

# Averages a fit as one of estat's subcommands asks, within a window of event times.
Average = Callable[[Result, str, Any], Effects]


@dataclass
class Dataset:
    """``sources`` maps Stata's names to the table's, and ``columns`` holds those read or made.

    ``rows`` are the positions that are kept, and ``assigned`` the variables that lines have made or
    changed. ``panel`` and ``delta`` are what xtset declared, ``fit`` is the last estimates, and
    ``average`` how estat averages them, if it can.
    """

    source: Source
    sources: dict[str, str]
    rows: Array
    columns: dict[str, pd.Series] = field(default_factory=dict)
    assigned: frozenset[str] = frozenset()
    notes: tuple[Note, ...] = ()
    panel: tuple[str, ...] = ()
    delta: float = 1
    fit: Any = None
    average: Average | None = None

    @classmethod
    def of(cls, data: Any) -> Dataset:
        source = Source(data)
        sources: dict[str, str] = {}
        for name in source.table.names:
            legal = legal_name(name)
            sources[name if legal in source.table or legal in sources else legal] = name
        return cls(source, sources, np.arange(source.table.n_rows))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.columns:
            column = self.source.table.column(self.sources[name], "a variable")
            self.columns[name] = _as_in_stata(pd.Series(column.array.take(self.rows), name=name))
        return self.columns[name]

    def __setitem__(self, name: str, values: Any) -> None:
        self.columns[name] = pd.Series(np.broadcast_to(values, len(self)), name=name)
        self.assigned |= {name}

    def numbers(self, name: str) -> Array:
        column = self[name]
        if column.dtype.kind == "M":
            return since_1960(column, self.source.is_clock(self.sources[name]))
        return numbers(column, "a variable").astype(float)

    def lettered(self, name: str) -> Array:
        """Give the numbers, with a .dta file's .a to .z told apart from the plain dot."""
        values = self.numbers(name)
        if name in self.assigned or not np.isnan(values).any():
            return values
        ranks = self.source.missing_ranks(self.sources[name])[self.rows]
        return np.where(np.isnan(values), missing.of_rank(ranks), values)

    def order_of(self, name: str) -> Array:
        """Number a variable's values in Stata's order, in which the missing ones come last."""
        if self[name].dtype.kind == "f":
            return np.asarray(
                np.unique(missing.in_order(self.lettered(name)), return_inverse=True)[1]
            )
        codes, labels = factorize(self[name])
        return np.where(codes < 0, len(labels), codes)

    def sort(self, *names: str) -> None:
        self._take(np.lexsort([self.order_of(name) for name in reversed(names)]))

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
        return list(self.sources | self.columns)

    def variable(self, word: str) -> str:
        """Return the one variable that a word names or abbreviates."""
        names = self.names
        matches = [word] if word in names else [name for name in names if name.startswith(word)]
        if not word or not matches:
            raise self.source.table.missing_column(word, "a variable")
        if len(matches) > 1:
            raise DidError(f"{word} is an ambiguous abbreviation of {listing(matches)}.")
        return str(self[matches[0]].name)

    def varlist(self, text: str) -> list[str]:
        """Expand names, wildcards and ranges such as ``x1-x5``, in the data's order."""
        variables: list[str] = []
        names = self.names
        for word in re.sub(r"\s*-\s*", "-", text).split():
            if not re.fullmatch(r"[\w*?~]+|\w+-\w+", word):
                raise DidError(f"Expected plain variables, not {word}.")
            if "-" in word:
                first, last = (names.index(self.variable(end)) for end in word.split("-"))
                matches = names[first : last + 1]
            elif re.search(r"[*?~]", word):
                pattern = word.replace("~", "*")
                matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
            else:
                matches = [word]
            if not matches or ("~" in word and len(matches) > 1):
                raise DidError(f"{word} matches {counted(len(matches), 'variable')}.")
            variables += map(self.variable, matches)
        return variables

    def evaluate(self, expression: str) -> Array:
        return np.broadcast_to(evaluate(expression, self._values), len(self))

    def _values(self, word: str) -> Array:
        if word in ("_n", "_N"):
            return np.arange(1.0, len(self) + 1) if word == "_n" else np.array(float(len(self)))
        column = self[self.variable(word)]
        if pd.api.types.infer_dtype(np.asarray(column.dropna().unique())) == "string":
            return np.array(column.astype(object).where(column.notna(), ""), dtype=str)
        return self.lettered(str(column.name))

    def marked(self, line: Line) -> Array:
        """Mark the rows that meet the line's if and in."""
        marks = np.ones(len(self), dtype=bool)
        if line.condition is not None:
            marks &= self.evaluate(line.condition) != 0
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

    def sample(self, line: Line) -> Dataset:
        """Return a copy with only the line's rows."""
        sample = replace(self, columns=dict(self.columns))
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
