"""Keep BLAS on one thread while the package works, and share out whole blocks of rows instead.

BLAS's products are tall and thin and fit the processor's cache. Sharing them between cores costs
more than it saves, about twice the time for the bootstrap.
"""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

MOST_CORES = 4  # memory is the limit beyond that

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_lock = threading.Lock()
_holders: list[Any] = []  # the limit, once for each piece of work under way in any thread


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def n_cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, MOST_CORES)


def on_all_cores(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Map in order. The work must be NumPy's, which frees the lock, and make no reduction."""
    if len(items) < 2:
        return list(map(work, items))
    return list(streamed_on_all_cores(work, items, ahead=len(items)))


def streamed_on_all_cores(
    work: Callable[[Item], Answer], items: Iterable[Item], ahead: int = 0
) -> Iterator[Answer]:
    """The same for a stream, of which only one item per core is held, or those ``ahead``."""
    if n_cores() < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_cores())
    pending: deque[Future[Answer]] = deque()
    try:
        with single_threaded():
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > max(ahead, n_cores()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
