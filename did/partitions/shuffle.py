"""Sort a stream of rows into partitions of whole units, through two temporary files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from did.numerics import Array
from did.numerics.codes import group_members
from did.numerics.threads import streamed_on_all_cores
from did.progress import track


@dataclass(frozen=True)
class Stored:
    """An Arrow file with one batch for each partition."""

    path: Path
    count: int

    def read(self, number: int) -> Any:
        import pyarrow as pa

        with _opened(self.path) as file:
            return pa.Table.from_batches([file.get_batch(number)])


def shuffled(batches: Iterable[Any], count: int, folder: Path) -> Stored:
    """The batches' first column is the unit, and their last a partition below ``count``."""
    scattered, gathered = folder / "scattered.arrow", folder / "gathered.arrow"
    places: dict[int, list[int]] = {}

    def pieces() -> Iterator[Any]:
        position = 0
        for by_partition in streamed_on_all_cores(lambda batch: _cut(batch, count), batches):
            for number, piece in by_partition.items():
                places.setdefault(number, []).append(position)
                position += 1
                yield piece

    if not _write(scattered, pieces()):
        return Stored(gathered, 0)
    partitions = track([places[number] for number in sorted(places)], "Sorting by unit")
    with _opened(scattered) as file:
        parts = ([file.get_batch(position) for position in part] for part in partitions)
        stored = Stored(gathered, _write(gathered, streamed_on_all_cores(_by_unit, parts)))
    scattered.unlink()
    return stored


def _cut(batch: Any, count: int) -> dict[int, Any]:
    members = group_members(batch.columns[-1].to_numpy(), count)
    rows = batch.remove_column(batch.num_columns - 1).take(np.concatenate(members))
    ends = np.cumsum([len(positions) for positions in members])
    return {
        number: rows[end - len(positions) : end]
        for number, (positions, end) in enumerate(zip(members, ends, strict=True))
        if len(positions)
    }


def _by_unit(pieces: list[Any]) -> Any:
    """Bring each unit's rows together, which makes every pass over them quicker."""
    import pyarrow as pa

    (rows,) = pa.Table.from_batches(pieces).combine_chunks().to_batches()
    unit = rows.columns[0]
    if not pa.types.is_integer(unit.type) or unit.null_count:
        return rows
    return rows.take(_order(unit.to_numpy()))


def _order(units: Array) -> Array:
    if int(units.max()) - int(units.min()) >= 2**31 or units.dtype == np.uint64:
        return np.argsort(units)
    # Sorting numbers that carry their position is several times faster than sorting positions.
    packed = (units.astype(np.int64) - int(units.min())) << 32 | np.arange(len(units))
    packed.sort()
    return np.asarray(packed & (2**32 - 1))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow as pa

    with pa.OSFile(str(path)) as file:
        yield pa.ipc.open_file(file)


def _write(path: Path, batches: Iterable[Any]) -> int:
    import pyarrow as pa

    count = 0
    with ExitStack() as stack:
        for count, batch in enumerate(batches, start=1):
            if count == 1:
                file = stack.enter_context(pa.OSFile(str(path), "wb"))
                writer = stack.enter_context(pa.ipc.new_file(file, batch.schema))
            writer.write_batch(batch)
    return count
