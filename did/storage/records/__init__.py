"""The table of what can be stored: each record's lasting name, and today's class or function.

A class is a dataclass or a named tuple. A function is one that a ``functools.partial`` draws
with. Either may move or be renamed, but the name of its record never changes.
"""

from typing import Any

from did.storage.records import (
    att_gt,
    checks,
    deletions,
    downdating,
    inference,
    interop,
    numerics,
    projections,
    results,
    switchers,
    workflows,
)

ROOMS: tuple[Any, ...] = (
    att_gt,
    checks,
    deletions,
    downdating,
    inference,
    interop,
    numerics,
    projections,
    results,
    switchers,
    workflows,
)
RECORDS: dict[str, Any] = {name: kind for room in ROOMS for name, kind in room.RECORDS.items()}
NAMES: dict[Any, str] = {kind: name for name, kind in RECORDS.items()}

# Fields that only remember answers. They are not stored, and start again from their defaults.
CACHES = frozenset({"_aggregations"})
