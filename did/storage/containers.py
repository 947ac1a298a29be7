"""Records for Python's containers, SciPy's sparse matrices and pandas' objects.

Those libraries' own pickles name private modules, and need not open under another of their
versions. What a record would not give back exactly is left to them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from did.numerics import Array
from did.storage.fields import Record

_COMPRESSED = {
    sparse.csr_array: "csr_array",
    sparse.csc_array: "csc_array",
    sparse.csr_matrix: "csr_matrix",
    sparse.csc_matrix: "csc_matrix",
}
_MASKED = pd.arrays.BooleanArray, pd.arrays.IntegerArray


def record_of(value: Any) -> Record | None:
    if type(value) in _COMPRESSED:
        names = "data", "indices", "indptr", "shape"
        return Record(_COMPRESSED[type(value)], {name: getattr(value, name) for name in names})
    if type(value).__module__.partition(".")[0] == "pandas":
        return _table(value) or _index(value) or _column(value) or _label(value)
    return _builtin(value)


def _builtin(value: Any) -> Record | None:
    if type(value) in (list, set, frozenset):
        return Record(type(value).__name__, {"items": tuple(value)})
    if type(value) is dict:
        return Record("dict", {"items": tuple(value.items())})
    if type(value) is MethodType:
        return Record("method", {"owner": value.__self__, "name": value.__name__})
    if type(value) is np.ndarray and value.dtype == object:
        return Record("objects", {"items": tuple(value.flat), "shape": value.shape})
    return None


def _table(value: Any) -> Record | None:
    if type(value) not in (pd.Series, pd.DataFrame) or value.attrs:
        return None
    if type(value) is pd.Series:
        return Record(
            "series", {"values": _values(value), "index": value.index, "name": value.name}
        )
    columns = tuple(_values(column) for _, column in value.items())
    return Record("frame", {"columns": columns, "index": value.index, "names": value.columns})


def _index(value: Any) -> Record | None:
    if isinstance(value, pd.RangeIndex):
        steps = value.start, value.stop, value.step
        return Record("range_index", {"steps": steps, "name": value.name})
    if isinstance(value, pd.MultiIndex):
        parts = {name: tuple(getattr(value, name)) for name in ("levels", "codes", "names")}
        return Record("multi_index", parts)
    if not isinstance(value, pd.Index):
        return None
    # A frequency may be a calendar of the user's own.
    if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) and value.freq is not None:
        return None
    return Record("index", {"values": _values(value), "name": value.name})


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _column(value: Any) -> Record | None:
    if isinstance(value, pd.Categorical):
        names = "codes", "categories", "ordered"
        return Record("categorical", {name: getattr(value, name) for name in names})
    if isinstance(value, pd.arrays.PeriodArray):
        return Record("periods", {"ordinals": value.asi8, "dtype": str(value.dtype)})
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return Record("zoned_times", {"utc": value.tz_convert(None).to_numpy(), "zone": value.tz})
    if isinstance(value, _MASKED) or _is_text(value):
        items = tuple(value.to_numpy(dtype=object, na_value=None))
        return Record("nullable", {"items": items, "dtype": str(value.dtype)})
    return None


def _is_text(value: Any) -> bool:
    """Say whether it is a column of text whose type's name tells all about the type."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, pd.StringDtype) and dtype == pd.api.types.pandas_dtype(str(dtype))


def _label(value: Any) -> Record | None:
    if isinstance(value, pd.Timestamp):
        return Record("timestamp", {"utc": value.to_datetime64(), "zone": value.tz})
    if isinstance(value, pd.Period):
        return Record("period", {"ordinal": value.ordinal, "frequency": value.freqstr})
    return None


def _compressed(kind: Any, data: Array, indices: Array, indptr: Array, shape: Any) -> Any:
    return kind((data, indices, indptr), shape=shape)


def _objects(items: tuple[Any, ...], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name, copy=True)


def _frame(columns: tuple[Any, ...], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, names
    return frame


def _nullable(items: tuple[Any, ...], dtype: str) -> Any:
    # Before pandas 3, "str" is NumPy's type, and text is held as objects.
    if dtype == "str" and isinstance(pd.api.types.pandas_dtype(dtype), np.dtype):
        return _objects(items, (len(items),))
    return pd.array(list(items), dtype=dtype)


def _timestamp(utc: np.datetime64, zone: Any) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc, tz="UTC").tz_convert(zone)


BUILDERS: dict[str, Callable[..., Any]] = {
    "list": lambda items: list(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "dict": lambda items: dict(items),
    "method": lambda owner, name: getattr(owner, name),
    "objects": _objects,
    **{name: partial(_compressed, kind) for kind, name in _COMPRESSED.items()},
    "series": _series,
    "frame": _frame,
    "range_index": lambda steps, name: pd.RangeIndex(*steps, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)),
    "zoned_times": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "nullable": _nullable,
    "timestamp": _timestamp,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
}
