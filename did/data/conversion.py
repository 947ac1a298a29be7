"""Give a column the same pandas type, whichever library, file or partition it comes from.

Arrow has many ways to store one meaning. Past this module there are only NumPy's and pandas' own
types, and no decimals.
"""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from did.errors import DidError
from did.numerics import across


def from_pandas(column: pd.Series) -> pd.Series:
    """Convert Arrow's types and decimals. Any other column is returned as it is."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return _with_sorted_levels(from_arrow(column.array.__arrow_array__(), column.name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = pd.Series(column.cat.categories, name=column.name)
        converted = from_pandas(categories)
        return column if converted is categories else column.cat.rename_categories(converted.array)
    if isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):  # these hold NaN beside NA
        return pd.Series(column.to_numpy(column.dtype.type, na_value=np.nan), name=column.name)
    if column.dtype == np.float16:
        return column.astype(float)
    if column.dtype == object and _holds_decimals(column):
        return _from_decimals(column)
    return column


def _holds_decimals(column: pd.Series) -> bool:
    """Database drivers give decimals, and ``fillna(0)`` mixes other numbers among them."""
    if pd.api.types.infer_dtype(column) not in ("decimal", "mixed", "mixed-integer"):
        return False
    types = set(map(type, column.dropna()))
    return Decimal in types and types <= {Decimal, int, float}


def _from_decimals(column: pd.Series) -> pd.Series:
    """Whole numbers become integers, because floats would merge long ids."""
    codes, values = pd.factorize(column)
    floats = np.array(values, dtype=float)
    is_whole = np.isfinite(floats).all() and all(value == int(value) for value in values)
    if not is_whole:
        return pd.Series(np.append(floats, np.nan)[codes], name=column.name)
    integers = [int(value) for value in values]
    if any(abs(value) >= 2**63 for value in integers):
        return pd.Series(np.array([*integers, None], dtype=object)[codes], name=column.name)
    whole = pd.Series(np.array([*integers, 0], dtype=np.int64)[codes], name=column.name)
    return whole.astype("Int64").mask(codes < 0) if (codes < 0).any() else whole


def from_narwhals(column: Any) -> pd.Series:
    import narwhals

    dtype = column.dtype
    if column.implementation.is_pyarrow():
        return _with_sorted_levels(from_arrow(column.to_native(), column.name))
    if dtype in (narwhals.Int128, narwhals.UInt128):
        return _from_decimals(pd.Series(column.to_list(), dtype=object, name=column.name))
    if dtype.is_integer() and column.null_count():  # floats would merge large ids
        nulls = column.is_null().to_numpy()
        values = pd.arrays.IntegerArray(np.array(column.fill_null(0).to_numpy()), np.array(nulls))
    elif dtype == narwhals.Enum:
        values = pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    elif dtype == narwhals.Datetime and dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.DatetimeIndex(universal).tz_localize("UTC").tz_convert(dtype.time_zone)
    elif dtype == narwhals.Categorical:
        values = column.cast(narwhals.String).to_numpy()
    elif dtype.is_nested():
        values = column.to_list()
    else:
        values = column.to_numpy()
    return from_pandas(pd.Series(values, name=column.name, copy=False))


def _with_sorted_levels(column: pd.Series) -> pd.Series:
    """A dictionary lists its words as they came, so its first must not become the base level."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def from_arrow(values: Any, name: str) -> pd.Series:
    """Convert a chunked array. In a partition, it gets the type that the whole column would."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = values.type
    if pa.types.is_dictionary(kind):
        return _from_dictionary(values, name)
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(pc.run_end_decode(values), name)
    if pa.types.is_decimal(kind):
        return _from_arrow_decimals(values, name)
    if str(kind) == "string_view":
        values = values.cast(pa.large_string())
    if pa.types.is_integer(kind) and across.anywhere(values.null_count):
        whole = pd.UInt64Dtype() if pa.types.is_uint64(kind) else pd.Int64Dtype()
        column = values.to_pandas(types_mapper={kind: whole}.get)  # floats would merge ids
    elif pa.types.is_boolean(kind) and across.anywhere(values.null_count):
        column = values.to_pandas(types_mapper={kind: pd.BooleanDtype()}.get)
    else:
        column = values.to_pandas(date_as_object=False)
    return (column.astype(float) if column.dtype == np.float16 else column).rename(name)


def _from_arrow_decimals(values: Any, name: str) -> pd.Series:
    """Go through text, since Arrow's own cast can miss the nearest double and turn 1.1 into
    1.1000000000000001.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    wide = values.cast(pa.decimal256(76, values.type.scale))
    floats = wide.cast(pa.string()).cast(pa.float64())
    if across.anywhere(pc.any(pc.not_equal(wide, pc.trunc(wide))).as_py()):
        return from_arrow(floats, name)
    if across.anywhere(pc.any(pc.greater_equal(pc.abs(floats), 2.0**63)).as_py()):
        integers = [None if value is None else int(value) for value in values.to_pylist()]
        return pd.Series(integers, dtype=object, name=name)
    return from_arrow(wide.cast(pa.int64()), name)


def _from_dictionary(values: Any, name: str) -> pd.Series:
    """Each chunk has its own dictionary, whose values may repeat or be null."""
    import pyarrow as pa

    chunks, kind = values.chunks, values.type
    entries = pa.chunked_array([chunk.dictionary for chunk in chunks], kind.value_type)
    places, categories = pd.factorize(from_arrow(entries, name))
    codes, start = [np.empty(0, dtype=np.intp)], 0
    for chunk in chunks:
        place = places[start : start + len(chunk.dictionary)]
        start += len(place)
        ranks = pd.unique(place[place >= 0])
        if kind.ordered and not np.array_equal(ranks, np.arange(len(ranks))):
            raise DidError(
                f"The parts of {name!r} declare different ordered categories. Give every part all "
                "the categories, in one order."
            )
        indices = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        codes.append(np.append(place, -1)[indices])
    factor = pd.Categorical.from_codes(np.concatenate(codes), categories, ordered=kind.ordered)
    return pd.Series(factor, name=name)
