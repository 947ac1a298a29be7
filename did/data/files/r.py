"""R's .rds and .rda files. rdata parses them, and only the chosen frame is converted.

A column is a vector with attributes, and these say what its numbers mean.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from did.data.files.coded import Labels, assembled, dates
from did.data.files.source import Source, library
from did.errors import DidError

_NUMERIC = {"LGL": "boolean", "INT": "Int32", "REAL": float}
_LATIN_1 = 4  # among the flags of a string
_DAYS = {"Date", "yearmonth", "yearquarter", "yearweek"}  # the last three are tsibble's


@dataclass(frozen=True)
class _Object:
    """A node of rdata's tree. ``encoding`` is that of the session which wrote the file."""

    node: Any
    encoding: str | None

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    def _child(self, node: Any) -> _Object:
        return _Object(node.referenced_object or node, self.encoding)

    def _pairs(self, node: Any) -> Iterator[tuple[str, _Object]]:
        while node is not None and node.info.type.name == "LIST":
            value, following = node.value
            if node.tag is not None:
                yield str(self._text(self._child(node.tag).node.value)), self._child(value)
            node = following

    @cached_property
    def attributes(self) -> dict[str, _Object]:
        return dict(self._pairs(self.node.attributes))

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].values().tolist() if name in self.attributes else []

    def items(self) -> list[tuple[str, _Object]]:
        """Name the elements of a list, or the objects of a workspace."""
        if self.type != "VEC":
            return list(self._pairs(self.node))
        names = self.attribute("names") or range(1, len(self.node.value) + 1)
        pairs = zip(names, self.node.value, strict=True)
        return [(str(name), self._child(node)) for name, node in pairs]

    def values(self) -> pd.Series:
        """Return the elements, whatever the attributes make of them."""
        value = self.node.value
        if self.type == "STR":
            return pd.Series([self._text(node) for node in value], dtype="string")
        if self.type == "VEC":
            cells = [self._child(node).values().tolist() for node in value]
            return pd.Series([cell[0] if len(cell) == 1 else cell or None for cell in cells])
        if self.type not in _NUMERIC:
            return pd.Series(value if isinstance(value, np.ndarray) else [], dtype=object)
        column = pd.Series(np.ma.getdata(value)).astype(_NUMERIC[self.type])
        # R's NA is a NaN on which arithmetic raises a flag, so it is replaced.
        return column.mask(np.ma.getmaskarray(value) | column.isna())

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if not node.info.gp & _LATIN_1:
            for codec in ("utf-8", self.encoding or "cp1252"):
                try:
                    return str(node.value.decode(codec))
                except (UnicodeDecodeError, LookupError):
                    continue
        return str(node.value.decode("latin-1"))

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.attribute("class")


def read_r(source: Source, name: str | None = None, labels: bool = False) -> pd.DataFrame:
    top = _parsed(source)
    objects = [(source.name.rpartition(".")[0], top)] if top.is_frame else top.items()
    frames = {key: value for key, value in objects if value.is_frame}
    frame = source.choose(frames, name, "data frame")
    columns = [column for key, vector in frame.items() for column in _columns(key, vector)]
    value_labels = {
        key: _value_labels(vector)
        for key, vector in frame.items()
        if {"haven_labelled", "labelled"} & set(vector.attribute("class"))
        and "labels" in vector.attributes
    }
    return assembled(columns, value_labels, labels)


def _parsed(source: Source) -> _Object:
    parser = library("rdata").parser
    compact_forms = dict(parser.DEFAULT_ALTREP_MAP)
    for form, mend in ((b"compact_intseq", _sequence), (b"deferred_string", _printed)):
        compact_forms[form] = partial(mend, compact_forms[form])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the extension
            parsed = parser.parse_data(source.content, altrep_constructor_dict=compact_forms)
    except (ValueError, KeyError, NotImplementedError):
        if not source.content.startswith((b"RD", b"X\n", b"A\n")):
            raise
        raise DidError(
            "it is damaged, or holds objects that only R can read, such as some functions. In R, "
            "save the data frame alone with saveRDS()."
        ) from None
    return _Object(parsed.object, parsed.extra.encoding)


def _sequence(expand: Any, state: Any) -> tuple[Any, Any]:
    """rdata drops the last two values of a falling sequence, such as 2010:2001."""
    length, start, step = map(int, state.value)
    return expand(state)[0], (start + step * np.arange(length)).astype(np.int32)


def _printed(expand: Any, state: Any) -> tuple[Any, Any]:
    """R stores as.character(x) as the numbers x, of which rdata prints NA as a word."""
    info, strings = expand(state)
    for string in strings:
        if string.value == b"nan":
            string.value = None
    return info, strings


def _columns(name: str, vector: _Object) -> list[pd.Series]:
    """A frame or a matrix within a frame gives columns such as x.1, which is how R prints them."""
    if vector.is_frame:
        return [
            column for key, part in vector.items() for column in _columns(f"{name}.{key}", part)
        ]
    column = _typed(vector, name)
    shape = vector.attribute("dim") or [len(column)]
    width = int(np.prod(shape[1:]))
    if width == 1:
        return [column]
    titles = []
    if len(shape) == 2 and "dimnames" in vector.attributes:
        titles = vector.attributes["dimnames"].items()[1][1].values().tolist()
    rows = shape[0]
    return [
        pd.Series(column.array[place * rows : (place + 1) * rows], name=f"{name}.{title}")
        for place, title in enumerate(titles or range(1, width + 1))
    ]


def _typed(vector: _Object, name: str) -> pd.Series:
    classes = set(vector.attribute("class"))
    if "integer64" in classes:
        return _integer64(vector).rename(name)
    if "POSIXlt" in classes:
        return _clock_times(vector).rename(name)
    column = vector.values().rename(name)
    if "haven_labelled_spss" in classes:
        column = column.mask(_is_declared_missing(column, vector))
    if "factor" in classes:
        return _factor(column, vector.attribute("levels"), "ordered" in classes)
    if classes & _DAYS and vector.type in _NUMERIC:
        return dates(column, "D", "1970-01-01")
    if "POSIXct" in classes:
        return _in_zone(dates(column, "s", "1970-01-01"), vector.attribute("tzone"))
    return column


def _integer64(vector: _Object) -> pd.Series:
    """bit64 keeps each integer in the bytes of a double, and the smallest one means NA."""
    integers = np.ma.getdata(vector.node.value).astype(np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))


def _is_declared_missing(column: pd.Series, vector: _Object) -> pd.Series:
    is_missing = column.isin(vector.attribute("na_values"))
    if limits := vector.attribute("na_range"):
        is_missing |= column.between(*limits).fillna(False)
    return is_missing


def _factor(codes: pd.Series, levels: list[Any], is_ordered: bool) -> pd.Series:
    places, categories = pd.factorize(np.array(levels, dtype=object))  # a level may be NA
    places = np.append(-1, places)[codes.fillna(0).to_numpy(dtype=int)]
    factor = pd.Categorical.from_codes(places, list(categories), ordered=is_ordered)
    return pd.Series(factor, name=codes.name)


def _in_zone(stamps: pd.Series, zones: list[str]) -> pd.Series:
    if stamps.dtype.kind != "M":
        return stamps
    universal = stamps.dt.tz_localize("UTC")
    try:
        return universal.dt.tz_convert(next(iter(zones), "") or "UTC")
    except (KeyError, ValueError):  # R, too, takes a zone that it does not know as UTC
        return universal


def _clock_times(vector: _Object) -> pd.Series:
    fields = {key: part.values() for key, part in vector.items()}
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min"}
    parts = pd.DataFrame({ours: fields[key].astype(float) for ours, key in names.items()})
    parts = parts.assign(year=parts.year + 1900, month=parts.month + 1, second=fields["sec"])
    return pd.to_datetime(parts.dropna()).reindex(parts.index)


def _value_labels(vector: _Object) -> Labels:
    table = vector.attributes["labels"]
    pairs = zip(table.values(), table.attribute("names"), strict=False)
    return {code: text for code, text in pairs if not pd.isna(code)}
