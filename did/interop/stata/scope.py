"""The variables of an expression, within the groups of a by prefix."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from did.errors import DidError
from did.interop.stata import lags
from did.interop.stata.functions import is_text
from did.numerics import Array

if TYPE_CHECKING:
    from did.interop.stata.dataset import Dataset


@dataclass
class Variables:
    """replace works down the rows, so a row sees the ``replaced`` values of the rows above it.

    ``looks_up`` says whether the expression has read any of those.
    """

    data: Dataset
    replaced: dict[str, Array] = field(default_factory=dict)
    looks_up: bool = False

    @cached_property
    def _group(self) -> Array:
        return np.zeros(len(self.data), np.intp) if self.data.groups is None else self.data.groups

    @cached_property
    def _size(self) -> Array:
        return np.asarray(np.bincount(self._group)[self._group])

    @cached_property
    def _start(self) -> Array:
        return np.searchsorted(self._group, self._group)

    def values(self, word: str) -> Array:
        data = self.data
        if word == "_n":
            return np.arange(1.0, len(data) + 1) - self._start
        if word in ("_N", "_pi"):
            return self._size * 1.0 if word == "_N" else np.array(np.pi)
        if word in data.memory.scalars and len(data.matches(word)) != 1:
            return np.array(data.memory.result("scalar", word))
        if (parts := lags.operated(word)) and parts[0] and data.whole is None:
            name = data.variable(parts[1])
            if data.holds_text(name):
                raise DidError(f"{word} is not supported for text; write {name}[_n - 1] with by")
            return lags.applied(data.lag_sources(parts[0]), lambda rows: self._taken(name, rows))
        return data.values(data.variable(word))

    def at(self, word: str, positions: Array) -> Array:
        is_inside = (positions >= 1) & (positions < self._size + 1)
        rows = np.where(is_inside, self._start + positions - 1, -1).astype(np.intp)
        return self._taken(self.data.variable(word), rows)

    def _taken(self, name: str, rows: Array) -> Array:
        values = self.data.values(name)
        taken = np.append(values, "" if is_text(values) else np.nan)[rows]
        is_above = (rows >= 0) & (rows < np.arange(len(rows)))
        if name not in self.replaced or not is_above.any():
            return taken
        self.looks_up = True
        return np.where(is_above, self.replaced[name][rows], taken)

    def result(self, kind: str, key: str) -> Array:
        memory = self.data.memory
        if (kind, key) != ("e", "sample"):
            return np.array(memory.result(kind, key))
        estimation = memory.estimates("e(sample)")
        if estimation.rows is None or getattr(estimation.output, "nobs", 0) != len(estimation.rows):
            raise DidError(f"e(sample) is not kept after this {estimation.command}")
        return np.isin(self.data.rows, estimation.rows) * 1.0

    def running_sum(self, values: Array) -> Array:
        terms = pd.Series(np.nan_to_num(np.broadcast_to(values, len(self.data))))
        if self.data.counted is not None:  # a row that if leaves out adds nothing
            terms = terms * self.data.counted
        return np.asarray(terms.groupby(self._group).cumsum())
