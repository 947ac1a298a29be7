"""Excel's workbooks, through openpyxl and, for the older .xls, xlrd."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from did.data.files.cells import Number, Text
from did.data.files.sheet import tabulate
from did.data.files.source import Source, library
from did.data.files.text import read_text
from did.errors import DidError, counted, warn

Grid = list[list[Any]]
Merged = tuple[int, int, int, int]  # first row, row after the last, and likewise for columns
Sheets = dict[str, Callable[[], tuple[Grid, list[Merged]]]]

_OLD_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"\x09\x00", b"\x09\x02", b"\x09\x04", b"\x09\x08")
_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
# A formula whose result is empty text has the type "str".
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_ZERO_DATE = datetime.datetime(1899, 12, 30)


def read_excel(source: Source, name: str | None = None, decimal: str | None = None) -> pd.DataFrame:
    is_old = source.content.startswith(_OLD_SIGNATURES)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles
        sheets, hidden = _old_sheets(source) if is_old else _sheets(source)
        shown = {title: sheet for title, sheet in sheets.items() if title not in hidden}
        grid, merged = source.choose(sheets if name else shown or sheets, name, "sheet")()
    width = max(map(len, grid))
    grid = [row + [None] * (width - len(row)) for row in grid]
    for block in merged:
        _spread(grid, block)
    rows = [[_cell(value, decimal or ".") for value in row] for row in grid]
    return tabulate(list(enumerate(rows, start=1)), decimal, ".")


def read_xls(source: Source, name: str | None = None, decimal: str | None = None) -> pd.DataFrame:
    """Many programs give this name to text, or to a web page, so that Excel opens it."""
    if source.content.startswith((*_OLD_SIGNATURES, b"PK")):
        return read_excel(source, name, decimal)
    if source.content.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise DidError("this is a web page or XML. Open it in Excel and save it as .xlsx.")
    if name is not None:
        raise DidError("this is a text file, which has no sheets. Leave out name=.")
    return read_text(source, decimal=decimal)


def _spread(grid: Grid, block: Merged) -> None:
    """Give a merged cell's value to all of its rows. Across columns, text is a title."""
    top, bottom, left, right = block
    if top >= len(grid) or left >= len(grid[top]):
        return
    value = grid[top][left]
    right = left + 1 if isinstance(value, str) else min(right, len(grid[top]))
    for row in grid[top:bottom]:
        row[left:right] = [value] * (right - left)


def _cell(value: Any, mark: str) -> str:
    if isinstance(value, str):
        return Text(value)
    if isinstance(value, float):
        return Number.of(value, mark)
    if value == datetime.time(0):  # the number 0, in a column of dates
        return str(_ZERO_DATE)
    return "" if value is None else str(value)


def _sheets(source: Source) -> tuple[Sheets, set[str]]:
    """Return the sheets that hold something, and the titles of the hidden ones."""
    book = library("openpyxl").load_workbook(source.stream(), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record too small a range
    filled = [sheet for sheet in book.worksheets if any(map(any, sheet.values))]
    hidden = {sheet.title for sheet in filled if sheet.sheet_state != "visible"}
    return {sheet.title: partial(_contents, sheet) for sheet in filled}, hidden


def _contents(sheet: Any) -> tuple[Grid, list[Merged]]:
    from openpyxl.utils import range_boundaries

    # openpyxl tells of merged cells only if it builds an object for every cell in the book.
    with sheet._get_source() as stream:
        xml = stream.read()
    if formulas := _UNCALCULATED.findall(xml):
        warn(
            f"Sheet {sheet.title!r} has {counted(len(formulas), 'formula')} with no stored result, "
            f"read as missing; the first is in {formulas[0].decode()}. Open the workbook in Excel "
            "and save it."
        )
    corners = [range_boundaries(reference.decode()) for reference in _MERGE.findall(xml)]
    grid = [[None if cell.data_type == "e" else cell.value for cell in row] for row in sheet.rows]
    return grid, [(top - 1, bottom, left - 1, right) for left, top, right, bottom in corners]


def _old_sheets(source: Source) -> tuple[Sheets, set[str]]:
    book = library("xlrd").open_workbook(
        file_contents=source.content, formatting_info=True, logfile=io.StringIO()
    )
    filled = [
        sheet
        for sheet in book.sheets()
        if any(any(sheet.row_values(row)) for row in range(sheet.nrows))
    ]
    hidden = {sheet.name for sheet in filled if sheet.visibility}
    return {sheet.name: partial(_old_contents, sheet) for sheet in filled}, hidden


def _old_contents(sheet: Any) -> tuple[Grid, list[Merged]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value == 0:
            return _ZERO_DATE
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value <= 2_958_465:  # the last day of 9999
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return int(cell.value) if float(cell.value).is_integer() else cell.value
        return cell.value if cell.ctype == xlrd.XL_CELL_TEXT else None

    return [[value(cell) for cell in row] for row in sheet.get_rows()], sheet.merged_cells
