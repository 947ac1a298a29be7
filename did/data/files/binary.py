"""Stata, Excel, Arrow and R files, through their established readers."""

from __future__ import annotations

import gzip
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from did.data.files.sheet import tabulate
from did.errors import DidError, listing, optional, unknown

Item = TypeVar("Item")

_READING = "reading this format"
# Stata counts from 1960; pandas' periods count from 1970.
_STATA_PERIODS = {"q": ("Q", 40), "m": ("M", 120)}


def contents(file: Path) -> io.BytesIO:
    content = file.read_bytes()
    return io.BytesIO(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)


def read_stata(file: Path, labels: bool = False) -> pd.DataFrame:
    options = {"convert_dates": False, "convert_categoricals": False}
    with pd.read_stata(contents(file), iterator=True, **options) as reader:
        frame = reader.read()
        # pandas has no public way to tell a variable's format or its label set.
        formats, label_sets, tables = reader._fmtlist, reader._lbllist, reader.value_labels()
    value_labels = {}
    for name, style, label_set in zip(list(frame), formats, label_sets, strict=True):
        if label_set in tables:
            value_labels[name] = {int(code): text for code, text in tables[label_set].items()}
            if labels:
                frame[name] = _labelled(frame[name], value_labels[name])
        elif frame[name].dtype.kind in "iuf":
            frame[name] = _stata_dates(frame[name], style)
        else:
            frame[name] = frame[name].where(frame[name] != "")
    frame.attrs["value_labels"] = value_labels
    return frame.copy()


def _labelled(column: pd.Series, labels: dict[int, str]) -> pd.Categorical:
    codes, values = pd.factorize(column, sort=True)
    names = [labels.get(value, f"{value:g}") for value in values]
    if len(set(names)) < len(names):  # codes that share a label stay apart
        names = [f"{name} ({value:g})" for name, value in zip(names, values, strict=True)]
    return pd.Categorical.from_codes(codes, names, ordered=True)


def _stata_dates(column: pd.Series, style: str) -> Any:
    match = re.match(r"%-?(?:t([cCdqm])|(d))", style)
    if not match:
        return column
    letter, values = (match[1] or match[2]).lower(), column.astype(float)
    if letter in _STATA_PERIODS:
        frequency, offset = _STATA_PERIODS[letter]
        ordinals = np.where(values.isna(), pd.NaT.value, values.fillna(0).astype(np.int64) - offset)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    return pd.to_datetime(values, unit="D" if letter == "d" else "ms", origin="1960-01-01")


def read_excel(file: Path, name: str | None = None, decimal: str | None = None) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = optional("openpyxl", _READING).load_workbook(
            contents(file), read_only=True, data_only=True
        )
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs record too small a range
    filled = {title: sheet for title, sheet in sheets.items() if any(map(any, sheet.values))}
    mark = decimal or "."
    rows = [
        [_cell_text(value, mark) for value in row] for row in _one(filled, name, "sheet").values
    ]
    width = max(map(len, rows))
    lines = [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, start=1)]
    return tabulate(lines, decimal, ".")


def _cell_text(value: Any, mark: str) -> str:
    if isinstance(value, float):  # the exponent keeps 1.234 from reading as a thousand
        text = repr(value).replace(".", mark)
        return text if "e" in text else f"{text}e0"
    return "" if value is None else str(value)


def read_parquet(file: Path) -> pd.DataFrame:
    table = optional("pyarrow.parquet", _READING).read_table(contents(file))
    frame = _from_arrow(table)
    lost = [name for name in declared_categorical(table.schema) if name in frame]
    return frame.assign(**{name: frame[name].astype("category") for name in lost})


def read_feather(file: Path) -> pd.DataFrame:
    return _from_arrow(optional("pyarrow.feather", _READING).read_table(contents(file)))


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = table.to_pandas(date_as_object=False, integer_object_nulls=True)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if pd.api.types.infer_dtype(frame[name]) == "integer":  # floats would merge large ids
            frame[name] = pd.array(frame[name].tolist())
    return frame


def read_r(file: Path, name: str | None = None) -> pd.DataFrame:
    rdata = optional("rdata", _READING)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_r_numbers(days), unit="D"),
        "POSIXct": _r_times,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble, that are frames too
        content = rdata.conversion.convert(rdata.parser.parse_file(file), classes)
    objects = content if isinstance(content, dict) else {file.stem: content}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _one(frames, name, "data frame").rename(columns=str).reset_index(drop=True)


def _r_numbers(values: Any) -> Any:
    numbers: Any = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    stamps = pd.to_datetime(_r_numbers(seconds), unit="s", utc=True)
    return stamps.tz_convert(str(next(iter(attributes.get("tzone", ())), "")) or "UTC")


def _one(items: Mapping[str, Item], name: str | None, what: str) -> Item:
    if not items:
        raise DidError(f"there is no {what} with data in it.")
    if name is None and len(items) > 1:
        raise DidError(f"choose a {what} with did.read(..., name=...): {listing(items, 12)}.")
    if name is not None and name not in items:
        raise unknown(what, name, items)
    return items[name or next(iter(items))]


def declared_categorical(schema: Any) -> list[str]:
    """Name the columns that pandas wrote as categories. Parquet keeps that only for text."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return [column["name"] for column in columns if column["pandas_type"] == "categorical"]
