"""Turn columns of text into numbers, dates or labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from did.errors import DidError, warn
from did.numerics import Array

LONGEST_NUMBER = 400  # characters: any double, written without an exponent

_BLANK = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT"}
# Among words these could be labels; among numbers they can only mean missing.
_NO_NUMBER = re.compile(r"\.[a-z]|\.\.|[-–—]|n\.?a\.?|none|#.*[!?]", re.IGNORECASE)
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{mark}]\d*)?"
        rf"|[-+]?(\d+([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
        r"|[-+]?inf(inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_DECORATED = re.compile(r"(-?)[$€£¥]? ?(.*?) ?[$€£¥]?")
_MONTH_DOT_YEAR = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")
_ISO_DATE = re.compile(r"(1[89]|2[01])\d\d-\d\d-\d\d([ T]\d\d:\d\d:\d\d)?")
_CODE = re.compile(r"\d+(\.\d+)?([eE]\d{1,9})?")
_TRUTH = {"true": True, "false": False}


class Text(str):
    """A cell that its workbook marks as text."""


class Number(str):
    """A workbook's fraction, with an exponent that keeps 1.234 from reading as a thousand."""

    @classmethod
    def of(cls, value: float, mark: str) -> Number:
        text = repr(value).replace(".", mark)
        return cls(text if "e" in text else f"{text}e0")


@dataclass(frozen=True)
class _Column:
    """Distinct ``labels``; and, if all are numbers, their bare ``digits`` ("" for missing) and
    the decimal ``marks`` under which they can be read.
    """

    name: str
    codes: Array
    labels: list[str]
    digits: list[str]
    marks: list[str]

    @property
    def is_ambiguous(self) -> bool:
        return len(self.marks) == 2 and any("." in text or "," in text for text in self.digits)

    def shows(self, mark: str) -> bool:
        """Say whether the column has numbers with this decimal mark."""
        return mark in self.marks and mark in "".join(self.digits)


def typed_columns(
    columns: Sequence[tuple[str, Sequence[str]]],
    lines: Sequence[int],
    decimal: str | None,
    usual_decimal: str | None,
) -> list[pd.Series]:
    examined = [_examine(name, cells) for name, cells in columns]
    evident = {column.marks[0] for column in examined if len(column.marks) == 1}
    # One column that only looks like decimals, such as "1,2", must not rescale another.
    evident |= {usual_decimal} if usual_decimal else set()
    mark = decimal or (evident.pop() if len(evident) == 1 else None)
    is_used = decimal is not None and any(column.shows(decimal) for column in examined)
    typed = []
    for column in examined:
        if column.is_ambiguous and mark is None:
            raise _ambiguity(column, lines)
        is_text = decimal is not None and bool(column.marks) and decimal not in column.marks
        if is_text and not is_used:
            raise DidError(f"column {column.name!r} is not written with decimal={decimal!r}.")
        if is_text:
            warn(f"Column {column.name!r} is not written with decimal={decimal!r}, so it is text.")
        if column.marks and not is_text:
            values = _numbers(column, mark if mark in column.marks else column.marks[0])
        else:
            values = _words(column.labels)
        typed.append(pd.Series(values.take(column.codes), name=column.name))
    return typed


def _ambiguity(column: _Column, lines: Sequence[int]) -> DidError:
    code = next(code for code, text in enumerate(column.digits) if "." in text or "," in text)
    line = lines[int(np.argmax(column.codes == code))]
    return DidError(
        f"{column.labels[code]!r} in column {column.name!r}, line {line}, could have a decimal "
        "mark or a thousands separator. Give decimal='.' or decimal=','."
    )


def _examine(name: str, cells: Sequence[str]) -> _Column:
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    labels = [label.replace("\xa0", " ").strip() for label in distinct]
    digits, marks = [], list(_SPELLINGS)
    for label in labels:
        text = _digits(label)
        digits.append(text)
        if len(text) > LONGEST_NUMBER:
            marks = []
        if text:
            marks = [mark for mark in marks if _SPELLINGS[mark].fullmatch(text)]
        if not marks:
            break
    if any(digits) and all(_MONTH_DOT_YEAR.fullmatch(text) for text in digits if text):
        marks = []
    if marks and _alike({cell.strip() for cell in distinct if isinstance(cell, Text)}):
        marks = []
    elif marks and (pair := _padded_pair(labels)):
        warn(
            f"Column {name!r} has both {pair[0]} and {pair[1]}, which were read as one number. If "
            f"they are two codes, read the file with pandas and dtype={{{name!r}: str}}."
        )
    if not marks:
        for code, cell in enumerate(distinct):
            if isinstance(cell, Number):
                labels[code] = cell.removesuffix("e0")
    return _Column(name, codes, labels, digits, marks)


def _alike(texts: set[str]) -> bool:
    """Say whether two codes, such as 01 and 1 or 1.1 and 1.10, would be the same number."""
    values = [Decimal(text) for text in texts if _CODE.fullmatch(text)]
    return len(set(values)) < len(values)


def _padded_pair(labels: list[str]) -> tuple[str, str] | None:
    """Find a whole number that is written both with and without a leading zero."""
    padded = {label for label in labels if label.startswith("0") and label.isdigit()} - {"0"}
    if not padded:
        return None
    first: dict[str, str] = {}
    for label in filter(str.isdigit, labels):
        if (other := first.setdefault(label.lstrip("0"), label)) != label:
            return other, label
    return None


def _digits(label: str) -> str:
    """Strip a number of currency and percent signs, and of accountants' brackets."""
    if label[-1:].isdigit() and label.isascii() and "$" not in label:
        return label
    if label in _BLANK or _NO_NUMBER.fullmatch(label):
        return ""
    text = label.translate(_PLAIN).removesuffix("%").strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _DECORATED.fullmatch(text)
    bare = match[1] + match[2] if match else ""
    return bare or label


def _numbers(column: _Column, mark: str) -> pd.Index:
    plain = str.maketrans({",": None, ".": None, " ": None, "'": None} | {mark: "."})
    texts = [text.translate(plain) for text in column.digits]
    percent = np.array([label.endswith("%") for label in column.labels])
    values = np.array([float(text or "nan") for text in texts]) / np.where(percent, 100, 1)
    if percent.any() or not all(text.lstrip("+-").isdigit() for text in texts if text):
        return pd.Index(values)
    largest = np.nanmax(np.abs(values), initial=0)
    if largest < 2**53:
        return pd.Index(values.astype(np.int64) if all(texts) else values)
    # Ids this long would merge as floats.
    whole = [int(text) if text else None for text in texts]
    return pd.Index(whole, dtype="Int64" if largest < 2**63 - 1024 else object)


def _words(labels: list[str]) -> pd.Index:
    blank = _BLANK
    if all(re.fullmatch(r"[A-Z]{2}|", label) for label in labels):
        blank = blank - {"NA"}  # Namibia, or North America
    words = [None if label in blank else label for label in labels]
    if any(words) and all(word.lower() in _TRUTH for word in words if word):
        truths = [_TRUTH[word.lower()] if word else None for word in words]
        return pd.Index(truths, dtype=bool if all(words) else "boolean")
    if all(_ISO_DATE.fullmatch(word) for word in words if word):
        dates = pd.to_datetime(pd.Index(words), format="ISO8601", errors="coerce")
        if dates.isna().sum() == words.count(None):
            return dates
    return pd.Index(words)
