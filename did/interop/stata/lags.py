"""The time-series operators L., F., D. and S., which go by the time variable and not by rows."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from did.errors import DidError
from did.interop.stata.syntax import StataError, numlist
from did.numerics import Array

OPERATOR = r"(?:[LFDSlfds]\d{0,4})+"
MAX_DIFFERENCES = 10
_OPERATED = re.compile(rf"((?:{OPERATOR}\.)+)(.+)")


def operated(word: str) -> tuple[str, str] | None:
    """Split ``L.D.x`` into its operators, spelt as Stata prints them, and the rest."""
    match = _OPERATED.fullmatch(word)
    if match is None:
        return None
    steps = _steps(match[1])
    lag = sum(count * {"L": 1, "F": -1}.get(letter, 0) for letter, count in steps)
    differences = sum(count for letter, count in steps if letter == "D")
    merged = [("L" if lag > 0 else "F", abs(lag)), ("D", differences)]
    merged += [step for step in steps if step[0] == "S"]
    if differences + len(merged) > MAX_DIFFERENCES:
        raise DidError(f"{word} takes too many differences.")
    return "".join(
        f"{letter}{count if count > 1 else ''}" for letter, count in merged if count
    ), match[2]


def _steps(operators: str) -> list[tuple[str, int]]:
    return [(a, int(n or 1)) for a, n in re.findall(r"([LFDS])(\d*)", operators.upper())]


def distributed(word: str) -> list[str]:
    """Write out ``L(1/2).x``, ``L(-1 1).x`` and ``L.(x y)``."""
    if match := re.fullmatch(r"([LFlf])\(([^()]*)\)(\.?[\w.(].*)", word):
        opposite = "L" if match[1] in "Ff" else "F"
        return [
            each
            for count in numlist(match[2])
            for each in distributed(f"{match[1] if count >= 0 else opposite}{abs(count)}{match[3]}")
        ]
    if match := re.fullmatch(rf"((?:{OPERATOR}\.)+)\((.*)\)", word):
        return [match[1] + name for name in match[2].split()]
    return [word]


def sources(operators: str, unit: Array, time: Array, delta: float) -> list[tuple[float, Array]]:
    """Return the signs and the positions, -1 where absent, of the rows that make up each value."""
    terms = {0: 1.0}
    for letter, count in _steps(operators):
        if letter in "LF":
            terms = {lag + (count if letter == "L" else -count): v for lag, v in terms.items()}
        for gap in {"D": [1] * count, "S": [count]}.get(letter, []):
            earlier = {lag + gap: -value for lag, value in terms.items()}
            terms = {k: terms.get(k, 0) + earlier.get(k, 0) for k in {*terms, *earlier}}
    known = np.flatnonzero(np.isfinite(time))
    index = pd.MultiIndex.from_arrays([unit[known], time[known].round(9)])
    if not index.is_unique:
        raise StataError("The time variable now repeats within a panel; xtset it again.")

    def rows(lag: int) -> Array:
        return np.append(known, -1)[
            index.get_indexer(pd.MultiIndex.from_arrays([unit, (time - lag * delta).round(9)]))
        ]

    return [(sign, rows(lag)) for lag, sign in terms.items()]


def applied(terms: list[tuple[float, Array]], take: Callable[[Array], Array]) -> Array:
    return np.asarray(sum(sign * take(positions) for sign, positions in terms))
