"""A Spark frame, shuffled once by unit and kept on the executors between passes."""

from __future__ import annotations

import math
import pickle
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from did.partitions.passes import Log, Work, in_order

FAN_IN = 64  # logs added up in one place, the driver included
_LOGS = "place long, log binary"


class Spark:
    def __init__(self, frame: Any) -> None:
        self._frame, self.names = frame, list(frame.columns)
        self.categories: dict[str, pd.CategoricalDtype] = {}

    def split(self, columns: list[str], size: int) -> AbstractContextManager[_Shuffled]:
        return self._shuffled(columns, size, by=[f"c{self.names.index(columns[0])}"])

    def chunks(self, columns: list[str], size: int) -> AbstractContextManager[_Shuffled]:
        return self._shuffled(columns, size, by=[])  # its own partitions may be of any size

    @contextmanager
    def _shuffled(self, columns: list[str], size: int, by: list[str]) -> Iterator[_Shuffled]:
        rows = self._frame.toDF(*(f"c{position}" for position in range(len(self.names))))
        rows = rows.select(*(f"c{self.names.index(name)}" for name in columns))
        count = rows.count() // size + 1
        rows = rows.repartition(count, *by).persist()
        zone = _arrow_zone(rows.sparkSession.conf.get("spark.sql.session.timeZone"))
        try:
            yield _Shuffled(rows, count, partial(_map, columns, zone))
        finally:
            rows.unpersist()


@dataclass(frozen=True)
class _Shuffled:
    rows: Any
    count: int
    map: Any

    def add(self, work: Work, label: str, only_first: bool = False) -> Log | None:
        rows, count = self.rows, self.count
        if only_first:
            rows, count = rows.where("spark_partition_id() = 0"), 1
        logs = rows.mapInArrow(partial(self.map, work), _LOGS)
        while count > FAN_IN:
            logs = logs.groupBy((logs.place / FAN_IN).cast("long"))
            logs = logs.applyInPandas(partial(_reduce, FAN_IN), _LOGS)
            count = math.ceil(count / FAN_IN)
        return in_order(pickle.loads(row.log) for row in sorted(logs.collect()))


def _arrow_zone(zone: str) -> str:
    """Respell Java's offsets, such as GMT+9, as Arrow's."""
    offset = re.fullmatch(r"(?:GMT|UTC?)?([-+])(\d\d?):?(\d\d)?", zone)
    if not offset:
        return zone
    sign, hours, minutes = offset.groups()
    return f"{sign}{int(hours):02}:{minutes or '00'}"


def _map(columns: list[str], zone: str, work: Work, batches: Iterator[Any]) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow.compute import local_timestamp
    from pyspark import TaskContext

    filled = [batch for batch in batches if len(batch)]
    if not filled:
        return
    table = pa.Table.from_batches(filled).rename_columns(columns)
    for position, field in enumerate(table.schema):
        if getattr(field.type, "tz", None):  # on the session's clock, as toPandas gives it
            stamps = table[position].cast(pa.timestamp(field.type.unit, zone))
            table = table.set_column(position, field.name, local_timestamp(stamps))
    place = TaskContext.get().partitionId()  # type: ignore[union-attr]
    yield pa.record_batch({"place": [place], "log": [pickle.dumps(work(table))]})


def _reduce(fan_in: int, logs):  # type: ignore[no-untyped-def]  # Spark reads hints as orders
    total = in_order(map(pickle.loads, logs.sort_values("place").log))
    return pd.DataFrame({"place": [logs.place.min() // fan_in], "log": [pickle.dumps(total)]})
