"""Run one function on every partition of a table, as if the partitions could talk to each other.

Only one partition need be in memory at a time, so they cannot. Instead each question that the
function asks of all partitions (see ``across``) is answered from a table, and the partition's own
contribution is logged. The logs of a pass add up to the next table. An answer is *settled* if it
was added up after settled answers only; the others are guesses, and a guess that a pass reproduces
is settled too. So each pass settles one answer or more, and in practice as many passes are needed
as answers depend on one another in a chain.
"""

from __future__ import annotations

import hashlib
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import count
from types import FrameType
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from did.errors import DidError
from did.numerics.across import Merge, exchange

Work = Callable[[Any], "Log"]


@dataclass
class Log:
    """What some partitions added to the open questions, and how they ended.

    ``asked`` lists the questions that all of them asked, in order. After those they all gave
    ``value``, or values that have been ``merged`` into it, or one raised ``error``.
    """

    asked: list[bytes] = field(default_factory=list)
    sums: dict[bytes, tuple[Merge, Any]] = field(default_factory=dict)
    value: Any = None
    error: Exception | None = None

    def __add__(self, other: Log) -> Log:
        sums = self.sums | other.sums
        for key in self.sums.keys() & other.sums.keys():
            sums[key] = _merged(*self.sums[key], other.sums[key][1])
        n_shared = _common_length(self.asked, other.asked)
        # An error that came after the questions parted may be the fault of a guess.
        errors = [log.error for log in (self, other) if log.error and len(log.asked) == n_shared]
        if not errors and self.asked != other.asked:
            errors = [disagreement()]
        value = errors[0] if errors else _merged(_merged_values, self.value, other.value)[1]
        if isinstance(value, Exception):
            return Log(asked=self.asked[:n_shared], sums=sums, error=value)
        return Log(asked=self.asked, sums=sums, value=value)


def disagreement() -> RuntimeError:
    return RuntimeError(
        "The partitions of the data disagree, so no result is given. If the data did not change "
        "during the fit, this is a fault in did; please report it."
    )


def _merged_values(left: Any, right: Any) -> Any:
    if hasattr(left, "merged"):
        return left.merged(right)
    return left if left == right else disagreement()


def _common_length(left: list[bytes], right: list[bytes]) -> int:
    for position, (ours, theirs) in enumerate(zip(left, right, strict=False)):
        if ours != theirs:
            return position
    return min(len(left), len(right))


class Partitions(Protocol):
    def add(self, work: Work, label: str, only_first: bool = False) -> Log | None:
        """Add up, in a fixed order, the logs of the partitions that have rows."""


def in_order(logs: Iterable[Log]) -> Log | None:
    logs = iter(logs)
    first = next(logs, None)
    return None if first is None else reduce(Log.__add__, logs, first)


def in_passes(function: Callable[[Any], Any], partitions: Partitions) -> Any:
    """Return the value that the function gives on every partition, or raise its error."""
    settled: dict[bytes, Any] = {}
    numbers = count(1)
    log = partitions.add(partial(_run, function, {}, {}), "First look", only_first=True) or Log()
    while True:
        guesses = {
            key: total for key, (_, total) in log.sums.items() if not isinstance(total, Exception)
        }
        work = partial(_run, function, dict(settled), guesses)
        added = partitions.add(work, f"Pass {next(numbers)}")
        if added is None:
            raise DidError("The data have no rows.")
        log = added
        for key in log.asked:
            settled[key] = answer = log.sums.pop(key)[1]
            if isinstance(answer, Exception):
                raise answer
            if key not in guesses or not _same(answer, guesses[key]):
                break
        else:
            if log.error:
                raise log.error
            return log.value


class Exchange:
    """One partition's side of one pass."""

    def __init__(self, settled: dict[bytes, Any], guesses: dict[bytes, Any]) -> None:
        self.log, self._settled, self._guesses = Log(), settled, guesses
        self._calls: list[tuple[FrameType, bytes]] = []
        self._visits: Counter[bytes] = Counter()

    def ask(self, share: Any, merge: Merge) -> Any:
        key = self._key()
        if key in self._settled:
            return deepcopy(self._settled[key])
        self.log.asked.append(key)
        self.log.sums[key] = merge, deepcopy(share)
        return deepcopy(self._guesses[key]) if key in self._guesses else share

    def _key(self) -> bytes:
        """Name a question by the calls that led to it: each one's line, and which visit to that
        line it was. One logit's extra step then leaves the next logit's keys as they were.
        """
        frames, frame = [], sys._getframe(1)
        while frame.f_back and frame.f_code is not _run.__code__:
            frames.append(frame)
            frame = frame.f_back
        key, line, calls = b"", 0, []
        for depth, frame in enumerate(reversed(frames)):
            if depth < len(self._calls) and self._calls[depth][0] is frame:
                key = self._calls[depth][1]
            else:
                site = b"%b %d" % (key, line)
                self._visits[site] += 1
                visit = b"%b %d" % (site, self._visits[site])
                key = hashlib.blake2b(visit, digest_size=12).digest()
            calls.append((frame, key))
            line = frame.f_lineno
        self._calls = calls[:-1]
        return key


def _run(
    function: Callable[[Any], Any], settled: dict[bytes, Any], guesses: dict[bytes, Any], data: Any
) -> Log:
    side = Exchange(settled, guesses)
    token = exchange.set(side)
    try:
        with np.errstate(all="ignore"):
            side.log.value = function(data)
    except MemoryError:
        raise
    except Exception as error:  # a wrong guess can cause anything; ``in_passes`` tells which count
        side.log.error = _without_frames(error)
    finally:
        exchange.reset(token)
        side._calls.clear()
    return side.log


def _without_frames(error: Exception) -> Exception:
    """Keep a fault's traceback as text, since its frames hold the partition."""
    if not isinstance(error, DidError):
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)


def _merged(merge: Merge, left: Any, right: Any) -> tuple[Merge, Any]:
    for share in (left, right):
        if isinstance(share, Exception):
            return merge, share
    try:
        with np.errstate(all="ignore"):
            return merge, merge(left, right)
    except Exception as error:
        return merge, _without_frames(error)


def _same(left: Any, right: Any) -> bool:
    if type(left) is not type(right):
        return False
    if isinstance(left, tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    if isinstance(left, pd.Index | pd.DataFrame):
        return bool(left.equals(right))
    if sparse.issparse(left):
        return left.shape == right.shape and not (left != right).nnz
    return np.array_equal(left, right, equal_nan=np.asarray(left).dtype.kind == "f")
