"""A progress bar that appears only once work has taken a while."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

PATIENCE_SECONDS = 2.0

Item = TypeVar("Item")
# When the outermost piece of work began; None while bars are off.
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def shown(enabled: bool) -> Iterator[None]:
    """Let ``track`` draw bars inside this block."""
    token = _began.set((_began.get() or time.monotonic()) if enabled and _is_watched() else None)
    try:
        yield
    finally:
        _began.reset(token)


def _is_watched() -> bool:
    """Say whether this is a terminal or a notebook. In a log, a bar is a stream of lines."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    try:
        return hasattr(shell, "kernel") or bool(is_terminal())
    except ValueError:  # the stream is closed
        return False


def track(items: Collection[Item], label: str) -> Iterator[Item]:
    """Yield the items, with a bar from the moment the whole piece of work has become slow."""
    began = _began.get()
    remaining = iter(items)
    for done, item in enumerate(remaining, start=1):
        yield item
        if began is not None and done < len(items) and time.monotonic() > began + PATIENCE_SECONDS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Jupyter without widgets gets the text bar
                from tqdm.auto import tqdm
            with tqdm(remaining, label, total=len(items), initial=done, leave=False) as bar:
                yield from bar
