"""Decode a delimited text file and cut it into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import pandas as pd

from did.data.files.sheet import Line, tabulate
from did.data.files.source import Source
from did.errors import DidError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference: commas also occur inside the numbers of a semicolon file.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 200
_LIMIT_LOCK = threading.Lock()


def read_text(
    source: Source,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    text = _decode(source.content, encoding, source.name).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise DidError("this is not a text file. Check that its extension matches its format.")
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
        raise DidError(f"delimiter must be one character; got {delimiter!r}.")
    with _fields_of_any_length():
        delimiter = delimiter or _detect_delimiter(text)
        rows = _rows(text, delimiter)
    return tabulate(rows, decimal, "." if delimiter in ", " else None)


@contextmanager
def _fields_of_any_length() -> Iterator[None]:
    """The limit belongs to the whole process, so it is put back."""
    with _LIMIT_LOCK:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


def _decode(content: bytes, encoding: str | None, name: str) -> str:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if not marked and head.count(0) > len(head) / 4:  # UTF-16 without its mark
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    codec = encoding or marked or "utf-8"
    try:
        return content.decode(codec)
    except LookupError:
        raise DidError(f"there is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise DidError(f"line {line} is not valid {codec}. Give the right encoding=.") from None
    # Latin-1 stands in for the five bytes that Windows-1252 leaves out, so no two labels merge.
    table = {n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 160)}
    text = content.decode("latin-1").translate(table)
    if "\0" not in text:
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
        warn(
            f"{name} is not UTF-8, so it was read as Windows-1252, which gives {word!r} on line "
            f"{line}. If that is wrong, use did.read(..., encoding=...)."
        )
    return text


def _reader(lines: io.StringIO, delimiter: str, **dialect: Any) -> Any:
    lines.seek(0)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **dialect)


def _detect_delimiter(text: str) -> str:
    """Choose the delimiter that cuts most rows into the same number of cells."""
    shares, lines = {}, io.StringIO(text, newline="")
    for delimiter in _DELIMITERS:
        try:
            rows = [row for row in islice(_reader(lines, delimiter), _SAMPLE_ROWS) if row]
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths and widths.total() > len(rows) / 2:
            shares[delimiter] = widths.most_common(1)[0][1] / len(rows)
    marks = {delimiter: share for delimiter, share in shares.items() if delimiter != " "}
    if not shares:
        raise DidError("found no table with several columns. If there is one, give delimiter=.")
    return max(marks or shares, key=lambda delimiter: shares[delimiter])


def _rows(text: str, delimiter: str) -> list[Line]:
    """Return each row with its line number."""
    if delimiter != " ":  # the strict reader allows nothing between a quote and the delimiter
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    try:
        return _split(text, delimiter)
    except DidError:
        if '\\"' in text:  # Dataverse and R's write.table put a backslash before a quote
            with suppress(DidError):
                return _split(re.sub(r"\\.", _unescaped, text), delimiter)
        raise


def _unescaped(match: re.Match[str]) -> str:
    return {'\\"': '""', "\\\\": "\\"}.get(match[0], match[0])


def _split(text: str, delimiter: str) -> list[Line]:
    reader, rows = _reader(io.StringIO(text, newline=""), delimiter, strict=True), []
    line = 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DidError(f"line {line} has a stray or unclosed quote ({error}).") from None
    return rows
