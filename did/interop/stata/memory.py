"""What a session remembers besides its data: macros, scalars, returned values and estimates."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from did.errors import DidError, listing
from did.inference.estimates import Estimates
from did.interop.stata import lags
from did.interop.stata.macros import Macros
from did.interop.stata.syntax import Line, StataError
from did.numerics import Array
from did.results.regression import Regression


class Coefficients(NamedTuple):
    """Estimates under Stata's names. ``layout`` is e(b)'s, which also lists the base levels."""

    names: list[str]
    estimates: Estimates
    layout: list[str]

    @classmethod
    def of(cls, regression: Regression, layout: list[str] | None = None) -> Coefficients:
        names = list(regression._rows.keys["term"])
        return cls(names, regression._estimates, layout or names)

    def spelt(self, name: str) -> str:
        """Spell a coefficient as the table does, with no abbreviation, and L for l."""
        if name in (*self.names, *self.layout):
            return name
        if parts := lags.operated(name):
            return ".".join(filter(None, parts))
        name = re.sub(r"\b(\d+)(?:bn?|o)\.", r"\1.", name)
        matches = [each for each in self.names if each.isidentifier() and each.startswith(name)]
        return matches[0] if len(matches) == 1 else name

    def position(self, name: str) -> int:
        if self.spelt(name) not in self.names:
            # Stata might know an interaction by another spelling.
            error = StataError if re.fullmatch(r"(\d+\.)?\w+", name) else DidError
            raise error(f"No coefficient is called {name}. There are {listing(self.names, 12)}.")
        return self.names.index(self.spelt(name))

    def is_base(self, name: str) -> bool:
        return self.spelt(name) in self.layout and self.spelt(name) not in self.names


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """A command's ``output``, with what later commands need of it.

    named : gives the coefficients, as lincom and honestdid read them.
    estat : answers an estat line, with an ``Estimation`` that could be posted or with any output.
    rows : the positions of the rows that it was given.
    """

    output: Any
    named: Callable[[], Coefficients] | None = None
    estat: Callable[[Line, Any], Any] | None = None
    command: str = ""
    rows: Array | None = None

    @classmethod
    def of(cls, output: Any) -> Estimation:
        if isinstance(output, Regression):
            return cls(output=output, named=lambda: Coefficients.of(output))
        return cls(output=output)

    @property
    def coefficients(self) -> Coefficients:
        if self.named is None:
            raise DidError(
                f"The coefficients of {self.command} have no names here. Use the result's "
                "aggregate() and combine() in Python."
            )
        return self.named()


@dataclass
class Memory:
    """``returned`` is r(), and ``shown`` what estat gave last. A matrix is an array of numbers, the
    estimates whose e(b) or e(V) it holds, or None if it was not worked out, as a scalar is too.
    ``labels`` names the value labels, and ``abbreviates`` is what set varabbrev says.
    """

    macros: Macros
    scalars: dict[str, Any] = field(default_factory=dict)
    returned: dict[str, Any] = field(default_factory=dict)
    matrices: dict[str, Array | Estimation | None] = field(default_factory=dict)
    active: Estimation | None = None
    shown: Estimation | None = None
    stored: dict[str, Estimation] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)  # by eststo, for esttab
    labels: set[str] = field(default_factory=set)
    abbreviates: bool = True
    preserved: Any = None
    sensitivity: Any = None
    skipped: list[str] = field(default_factory=list)

    def estimates(self, command: str, name: str = ".") -> Estimation:
        if name != "." and name not in self.stored:
            raise StataError(f"No estimates are stored as {name}.")
        found = self.active if name == "." else self.stored[name]
        if found is None:
            raise StataError(f"{command} follows an estimation command in the same text.")
        return found

    def store(self, name: str) -> None:
        name = name or f"est{len(self.listed) + 1}"
        self.stored[name] = self.estimates("eststo")
        self.listed += [] if name in self.listed else [name]

    def result(self, kind: str, key: str) -> Any:
        """Look up scalar(key), r(key), _b[key], _se[key] or e(N)."""
        if kind == "r" and key in self.returned:
            return self.returned[key]
        if kind in ("_b", "_se"):
            named = self.estimates(kind).coefficients
            values = named.estimates.values if kind == "_b" else named.estimates.std_errors
            if named.is_base(key) or np.isnan(named.estimates.values[named.position(key)]):
                return 0.0  # as Stata has for what it omits
            return values[named.position(key)]
        if kind == "scalar" and self.scalars.get(key) is not None:
            return self.scalars[key]
        if (kind, key) == ("e", "N"):
            return getattr(self.estimates("e(N)").output, "nobs", np.nan)
        raise DidError(f"{kind}({key}) is not kept by the commands above")
