"""Read columns of any supported frame, as numbers or as codes, without touching the frame."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from did.data.conversion import from_narwhals, from_pandas
from did.data.files import read
from did.data.large import is_large
from did.errors import DidError, listing, suggestion
from did.numerics import Array, across
from did.numerics.codes import renumber

_TRUTH = {"yes": 1, "no": 0, "y": 1, "n": 0, "true": 1, "false": 0, "t": 1, "f": 0}


class Table:
    """Named columns of a pandas frame (its index levels too), or of any frame narwhals reads."""

    def __init__(self, data: Any) -> None:
        if is_large(data):
            raise DidError(
                "Only did.fit, the methods' own functions and did.describe work through Spark "
                "frames and Parquet folders or large files. For this call, bring the data or a "
                "sample of its units into memory with pd.read_parquet(path) or frame.toPandas()."
            )
        if isinstance(data, str | os.PathLike):
            data = read(data)
        if isinstance(data, pd.DataFrame):
            self._frame = data
            levels = [name for name in data.index.names if name not in (None, *data.columns)]
            self._keys = {_composed(name): name for name in (*data.columns, *levels)}
        else:
            self._frame = _through_narwhals(data)
            self._keys = {_composed(name): name for name in self._frame.columns}
        self.names, self.n_rows = list(self._keys), len(self._frame)
        self._rows: Array | None = None
        self._converted: dict[str, pd.Series] = {}
        # From a number of periods to each row's earlier one, once the units and periods are read.
        self.earlier_rows: Callable[[int], Array] = no_earlier_rows
        if not self.n_rows:
            raise DidError("The data have no rows.")

    def __contains__(self, name: str) -> bool:
        return _composed(name) in self._keys

    def taken(self, rows: Array) -> Table:
        """Return the table of these rows. A column is taken only once it is read."""
        taken = copy(self)
        taken._rows = rows if self._rows is None else self._rows[rows]
        taken.n_rows, taken._converted = len(rows), {}
        return taken

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.column(name, "") for name in self.names}, copy=False)

    def types(self) -> dict[str, str]:
        """Call each column a "number", a "category" or "other", without reading its values."""
        if isinstance(self._frame, pd.DataFrame):
            index = self._frame.index
            dtypes = dict(index.dtypes.items()) if index.nlevels > 1 else {index.name: index.dtype}
            dtypes |= self._frame.dtypes.items()
            return {name: _pandas_type(dtypes[key]) for name, key in self._keys.items()}
        schema = self._frame.schema
        return {name: _narwhals_type(schema[key]) for name, key in self._keys.items()}

    def missing_column(self, name: str, role: str) -> DidError:
        hint = suggestion(name, self._keys) or f" The columns are {listing(self._keys, 12)}."
        return DidError(f"The data have no column {name!r} ({role}).{hint}")

    def column(self, name: str, role: str) -> pd.Series:
        if name not in self:
            raise self.missing_column(name, role)
        if name not in self._converted:
            column = self._convert(name)
            if self._rows is not None:
                column = pd.Series(column.array.take(self._rows), name=column.name, copy=False)
            self._converted[name] = column
        return self._converted[name].copy(deep=False)

    def _convert(self, name: str) -> pd.Series:
        key = self._keys[_composed(name)]
        if not isinstance(self._frame, pd.DataFrame):
            return from_narwhals(self._frame[key])
        if key not in self._frame.columns:
            return from_pandas(pd.Series(self._frame.index.get_level_values(key), name=name))
        column = self._frame[key]
        if column.ndim > 1:
            raise DidError(f"The data have several columns named {name!r}. Rename or drop one.")
        return from_pandas(pd.Series(column.array, name=name, copy=False))


def no_earlier_rows(periods: int) -> Array:
    raise DidError(
        "lag() and diff() follow a unit's one row in each period, which panel=False does not "
        "have. Compute the column first."
    )


def _composed(name: object) -> str:
    """An accent may be stored as part of its letter or after it; both are the same name."""
    return unicodedata.normalize("NFC", str(name))


def _pandas_type(dtype: Any) -> str:
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    return "number" if dtype.kind in "biuf" else "other"


def _narwhals_type(dtype: Any) -> str:
    import narwhals

    if dtype in (narwhals.Categorical, narwhals.Enum):
        return "category"
    return "number" if dtype.is_numeric() or dtype == narwhals.Boolean else "other"


def _through_narwhals(data: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True)
    except narwhals.exceptions.DuplicateError:
        raise DidError("The data have several columns of one name. Rename or drop one.") from None
    except TypeError:
        raise DidError(
            f"The data must be a pandas, polars or pyarrow table or a path, not a "
            f"{type(data).__name__}. Call .collect() on a lazy frame first."
        ) from None


def is_plain(column: pd.Series) -> bool:
    """Say whether the column is a NumPy array of numbers, which can be used without a copy."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes, -1 for missing, and their labels in ascending order where there is one."""
    if is_plain(column) and column.dtype.kind in "iu":
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values) and high < 2**63:
            codes, offsets = renumber(np.subtract(values, low, dtype=np.int64, casting="unsafe"))
            return codes, pd.Index(offsets + low)
        if np.all(values[1:] >= values[:-1]):
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            lengths = np.diff(starts, append=len(values))
            return np.repeat(np.arange(len(starts)), lengths), pd.Index(values[starts])
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DidError(f"{column.name!r} holds lists or other values that are no labels.") from None
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.astype(str).argsort()
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]


def levels(column: pd.Series) -> tuple[Array, pd.Index]:
    """``factorize``, with the labels of all partitions."""
    return across.numbered(*factorize(column), f"values of {column.name!r}")


def numbers(column: pd.Series, role: str) -> Array:
    """Return the column as numbers, NaN for missing. Yes/no and true/false are 1 and 0."""
    if is_plain(column):
        return np.asarray(column.to_numpy())
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    codes, labels = factorize(column)
    return np.array([*(_number(label, column, role) for label in labels), np.nan])[codes]


def _number(label: Any, column: pd.Series, role: str) -> float:
    if isinstance(label, str) and label.strip().lower() in _TRUTH:
        return _TRUTH[label.strip().lower()]
    try:
        return float(label)
    except (TypeError, ValueError):
        raise DidError(
            f"{column.name!r} ({role}) must hold numbers, or yes and no, but it has {label!r}."
        ) from None
