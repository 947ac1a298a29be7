"""Find the table among rows of text cells: its header, its body and nothing else."""

from __future__ import annotations

import re
import unicodedata
from itertools import zip_longest

import pandas as pd

from did.data.files.cells import LONGEST_NUMBER, typed_columns
from did.errors import DidError, counted, warn

Line = tuple[int, list[str]]

_NUMBER = re.compile(r"[-+−$€£(]*[\d.,' ]*\d[\d.,]*(e[-+]?\d+)?[%)]?", re.IGNORECASE)
_HEAD_ROWS = 200


def tabulate(rows: list[Line], decimal: str | None, usual_decimal: str | None) -> pd.DataFrame:
    """``usual_decimal`` is the mark to assume if neither ``decimal`` nor the numbers settle it."""
    rows = [row for row in rows if "".join(row[1]).strip()]
    if len(rows) < 2:
        raise DidError("there is no header with rows below it.")
    header_row = _header_position(rows[:_HEAD_ROWS])
    header = [unicodedata.normalize("NFC", cell.strip()) for cell in rows[header_row][1]]
    body = _without_footer([row for row in rows[header_row + 1 :] if row[1] != rows[header_row][1]])
    if not body:
        raise DidError("there is no header with rows below it.")
    if _has_row_names(header, body):
        header.insert(0, "")
    for line, cells in body:
        if len(cells) > len(header) and "".join(cells[len(header) :]).strip():
            raise DidError(
                f"line {line} has {len(cells)} cells but the header has {len(header)}. A value "
                "that contains the delimiter must be in quotes."
            )
    columns = [*zip_longest(*(cells for _, cells in body), fillvalue="")]
    columns += [("",) * len(body)] * (len(header) - len(columns))
    named = [
        (name or f"column_{position}", cells)
        for position, (name, cells) in enumerate(zip(header, columns, strict=False), start=1)
        if name or "".join(cells).strip()
    ]
    typed = typed_columns(named, [line for line, _ in body], decimal, usual_decimal)
    return pd.concat(typed, axis=1)


def _is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_NUMBER and bool(_NUMBER.fullmatch(cell))


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _header_position(rows: list[Line]) -> int:
    """Take the fullest row of words above the first full row that has a number."""
    filled = [_filled(cells) for _, cells in rows]
    widest = max(map(len, filled))
    full = [row for row, cells in enumerate(filled) if len(cells) > widest / 2]
    first_data = next((row for row in full if any(map(_is_number, filled[row]))), len(rows))
    worded = [row for row in full if row < first_data and not filled[row][0].startswith("#")]
    if worded:
        return max(worded, key=lambda row: len(filled[row]))
    if all(map(_is_number, filled[full[0]])):
        raise DidError(f"line {rows[full[0]][0]} should name the columns, but holds only numbers.")
    return full[0]


def _without_footer(body: list[Line]) -> list[Line]:
    """Leave out closing remarks, such as the source: last rows with one cell of words."""
    end = len(body)
    while end and _is_remark(body[end - 1][1]):
        end -= 1
    if 0 < end < len(body):
        remark = _filled(body[end][1])[0][:40]
        warn(f"Left out {counted(len(body) - end, 'line')} of text below the table: {remark!r}.")
    return body[:end]


def _is_remark(cells: list[str]) -> bool:
    filled = _filled(cells)
    return len(filled) == 1 and not _is_number(filled[0])


def _has_row_names(header: list[str], body: list[Line]) -> bool:
    """R's write.table starts each row with its name, and gives that column no heading."""
    if any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    names = {cells[0] for _, cells in body}
    return len(names) == len(body) and any(cells[-1].strip() for _, cells in body)
