"""Open what earlier versions stored.

Release 0.1.0 pickled its classes by their paths. Its pickles count as version 0 of the format:
each old path answers with something that turns the old attributes into a record. A record of any
version then passes through the upgrades since, and is built as today's object.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from did.storage.fields import Record, build
from did.storage.old_paths import OLD_NAMES, TUPLE_FIELDS
from did.storage.records import CACHES

VERSION = 1

Upgrade = Callable[[dict[str, Any]], Any]
_UPGRADES: dict[tuple[str, int], Upgrade] = {}


def upgrade(name: str, version: int) -> Callable[[Upgrade], Upgrade]:
    """Register how a record of this version becomes one of the next.

    The function takes the record's fields, whose values are today's objects already. It returns a
    ``Record``, under this name or another, or else the value that takes the record's place::

        @upgrade("summed_influence", version=0)
        def _rename_root(fields: dict[str, Any]) -> Record:
            return Record("summed_influence", {"rows": fields["root"]})
    """

    def register(function: Upgrade) -> Upgrade:
        assert (name, version) not in _UPGRADES, f"{name} has an upgrade already"
        _UPGRADES[name, version] = function
        return function

    return register


def upgraded(record: Record, version: int) -> Any:
    """Return today's object for a record of this version."""
    for step in range(version, VERSION):
        if (record.name, step) in _UPGRADES:
            record = _UPGRADES[record.name, step](record.fields)
            if not isinstance(record, Record):
                return record
    return build(record)


@upgrade("call", version=0)
def _separate_the_request(fields: dict[str, Any]) -> Record:
    """What a command was asked to show used to lie among the fit's options."""
    options = dict(fields["options"])
    request = {
        "kind": options.pop("shown", None),
        "pointwise": options.pop("pointwise", False),
        "factor": options.pop("label", None),
        "labels": options.pop("labels", {}),
    }
    changes = {"options": options, "request": build(Record("request", request))}
    return Record("call", fields | changes)


# What 0.1.0 had worked out and stored, which is now worked out again.
_EFFECTS_CACHES = ("_columns", "_estimated", "critical_value")
_CACHED = {
    "effects": _EFFECTS_CACHES,
    "estimates": ("centres", "covariance", "df", "draws", "std_errors"),
    "regression": _EFFECTS_CACHES,
    "switcher_roles": ("_by_period", "independent"),
}


def renew(instance: Any, state: dict[str, Any]) -> None:
    """Turn the empty object that ``pickle`` has made from a path of 0.1.0 into today's."""
    name = OLD_NAMES[type(instance)]
    stale = CACHES.union(_CACHED.get(name, ()))
    fields = {key: _converted(value) for key, value in state.items() if key not in stale}
    value = upgraded(Record(name, fields), version=0)
    try:
        object.__setattr__(instance, "__class__", type(value))
    except TypeError:
        object.__setattr__(instance, "__class__", _Replaced)
        instance.value = value
    else:
        vars(instance).update(vars(value))


class _Replaced:
    """An old object that cannot become its successor in place, such as one that is now a tuple."""

    value: Any


def _converted(value: Any) -> Any:
    """Replace what could not change in place: named tuples, drawings and replaced objects."""
    kind = type(value)
    if kind is _Replaced:
        return value.value
    if kind in (tuple, list):
        return kind(map(_converted, value))
    if kind is dict:
        return {_converted(key): _converted(item) for key, item in value.items()}
    if kind is partial and value.func in OLD_NAMES:
        fields = {"args": value.args, "keywords": value.keywords}
        return upgraded(Record(OLD_NAMES[value.func], _converted(fields)), version=0)
    name = OLD_NAMES.get(kind)
    if name in TUPLE_FIELDS:
        # A tuple that is still at its old path may have gained fields with defaults.
        fields = dict(zip(TUPLE_FIELDS[name], map(_converted, value), strict=False))
        return upgraded(Record(name, fields), version=0)
    return value
