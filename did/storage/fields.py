"""Take one of our objects apart into a record, and build one from a record."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, NamedTuple

from did.errors import DidError, listing
from did.storage.records import CACHES, RECORDS


class Record(NamedTuple):
    """A drawing's fields are its ``args`` and ``keywords``."""

    name: str
    fields: dict[str, Any]


def too_new(what: str) -> DidError:
    return DidError(
        f"This object was stored by a newer version of did: it has {what}, which this version "
        "cannot read. Upgrade with pip install --upgrade did-formula."
    )


def field_names(kind: Any) -> list[str]:
    if issubclass(kind, tuple):
        return list(kind._fields)
    return [field.name for field in dataclasses.fields(kind) if field.name not in CACHES]


def defaults(kind: Any) -> dict[str, Any]:
    if issubclass(kind, tuple):
        return dict(kind._field_defaults)
    values = {}
    for field in dataclasses.fields(kind):
        if field.default is not dataclasses.MISSING:
            values[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            values[field.name] = field.default_factory()
    return values


def fields_of(stored: Any) -> dict[str, Any]:
    return {name: getattr(stored, name) for name in field_names(type(stored))}


def build(record: Record) -> Any:
    """Make today's object. A field that the record lacks takes its default."""
    if record.name not in RECORDS:
        raise too_new(f"a record {record.name!r}")
    kind = RECORDS[record.name]
    if not isinstance(kind, type):
        return partial(kind, *record.fields["args"], **record.fields["keywords"])
    names, values = field_names(kind), defaults(kind) | record.fields
    if unknown := [name for name in record.fields if name not in names]:
        raise too_new(f"{listing(unknown)} in its record {record.name!r}")
    if missing := [name for name in names if name not in values]:
        raise DidError(
            f"The stored record {record.name!r} lacks {listing(missing)}. Open it with the "
            "version of did that wrote it, or fit again."
        )
    if issubclass(kind, tuple):
        return kind(**values)
    # The fields were checked and completed when the object was first made.
    built: Any = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(built, name, value)
    return built
