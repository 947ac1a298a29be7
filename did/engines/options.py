"""Keyword options, checked against the annotations of a dataclass's fields."""

from __future__ import annotations

import functools
import types
import typing
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from did.engines.vocabulary import HELP, check_range
from did.errors import DidError, suggestion, unknown


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the public call ``name``. Any other is refused."""

    name: ClassVar[str]

    @classmethod
    def option_names(cls) -> list[str]:
        return [option.name for option in fields(cls)]

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        """Check names, types and ranges against the fields' annotations."""
        hints = _hints(typing.cast(Any, cls))
        for name, value in options.items():
            if name not in hints and name in ("window", "balance"):
                raise DidError(f"{cls.name} has no option {name!r}; a fit's aggregate() has.")
            if name not in hints and name == "family":
                raise DidError(f"{cls.name} has no option 'family'; use method='etwfe' or 'twfe'.")
            if name not in hints:
                raise DidError(
                    f"{cls.name} has no option {name!r}.{suggestion(name, hints)} "
                    f"Its options are {', '.join(sorted(hints, key=HELP.__contains__))}."
                )
            if not _conforms(value, hints[name]):
                raise _wrong_value(name, value, hints[name])
        chosen = cls(**options)
        chosen.check()
        return chosen

    def check(self) -> None:
        """Refuse values out of range, and options that could have no effect."""
        for name, value in vars(self).items():
            check_range(name, value)


@functools.cache
def _hints(cls: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(cls)
    return {name: hints[name] for name in cls.option_names()}


def _alternatives(hint: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return typing.get_args(hint) if is_union else (hint,)


def _conforms(value: Any, hint: Any) -> bool:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if len(_alternatives(hint)) > 1:
        return any(_conforms(value, alternative) for alternative in arguments)
    if origin is Literal:
        return any(type(value) is type(choice) and value == choice for choice in arguments)
    if origin is tuple:
        if not isinstance(value, tuple) or not value:
            return False
        items = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return len(items) == len(value) and all(map(_conforms, value, items))
    if hint in (int, float):
        return isinstance(value, int | hint) and not isinstance(value, bool)
    return hint is Any or isinstance(value, hint)


def _wrong_value(name: str, value: Any, hint: Any) -> DidError:
    if typing.get_origin(hint) is Literal:
        return unknown(name, value, typing.get_args(hint))
    words = {int: "a whole number", float: "a number", str: "a column name", bool: "True or False"}
    wanted: list[str] = []
    for kind in _alternatives(hint):
        if typing.get_origin(kind) is Literal:
            wanted += map(repr, typing.get_args(kind))
        elif typing.get_origin(kind) is tuple:
            wanted.append(
                "a list of them" if typing.get_args(kind)[-1] is ... else "a pair (lo, hi)"
            )
        elif kind in words:
            wanted.append(words[kind])
    is_large = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
    got = f"a {type(value).__name__}" if is_large else repr(value)[:60]
    return DidError(f"{name} must be {' or '.join(wanted)}; got {got}.")
