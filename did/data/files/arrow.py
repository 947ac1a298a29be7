"""Parquet and Feather files, read whole through pyarrow."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from did.data.conversion import from_arrow
from did.data.files.source import Source, library

_STREAM = b"\xff\xff\xff\xff"


def read_parquet(source: Source) -> pd.DataFrame:
    table = library("pyarrow.parquet").read_table(source.stream())
    frame = _as_frame(table)
    for name in set(declared_categorical(table.schema)) & set(frame):
        frame[name] = frame[name].astype("category")
    return frame


def read_feather(source: Source) -> pd.DataFrame:
    if source.content.startswith(_STREAM):  # Arrow's other layout, which has the same extension
        return _as_frame(library("pyarrow.ipc").open_stream(source.stream()).read_all())
    return _as_frame(library("pyarrow.feather").read_table(source.stream()))


def _as_frame(table: Any) -> pd.DataFrame:
    """Let Arrow restore the index and the types that pandas noted, where it does so exactly."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    places = [place for place, name in enumerate(table.column_names) if name not in index]
    ours = [place for place in places if _needs_care(table[place])]
    rest = table.select([place for place in range(table.num_columns) if place not in ours])
    frame = rest.to_pandas(date_as_object=False, integer_object_nulls=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)  # the copy mends that
        for place in ours:
            name = table.column_names[place]
            values = from_arrow(table[place], name).array
            frame.insert(places.index(place), name, values, allow_duplicates=True)
    return frame.copy() if ours else frame


def _needs_care(values: Any) -> bool:
    from pyarrow import types

    kind = values.type
    if types.is_integer(kind) or types.is_boolean(kind):
        return bool(values.null_count)
    return types.is_decimal(kind) or types.is_dictionary(kind) or types.is_run_end_encoded(kind)


def declared_categorical(schema: Any) -> list[str]:
    """Name the columns that pandas wrote as categories. Parquet keeps that only for text."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return [column["name"] for column in columns if column["pandas_type"] == "categorical"]
