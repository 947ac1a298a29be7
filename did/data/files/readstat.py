"""SPSS and SAS files, through pyreadstat.

The dates are converted here, because pyreadstat knows only some of the formats that make one.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from did.data.files.coded import assembled, blank_as_missing, dates
from did.data.files.source import Source, library
from did.errors import DidError, warn

# The formats that make a number a date, each with the unit and the origin of that number.
Calendars = list[tuple[str, str, str]]

_SPSS: Calendars = [("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "s", "1582-10-14")]
_SAS: Calendars = [
    (
        "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|EURDFDT|NLDATM[A-Z]*"
        "|(B|E|IS)8601(D[NTXZ]|LX)",
        "s",
        "1960-01-01",
    ),
    (
        "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|NENGO|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?"
        "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY"
        "|(YY)?WEEK[UVW]|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NLDATE[A-Z]*|(B|E|IS)8601DA",
        "D",
        "1960-01-01",
    ),
]
_RECORD = 80  # a transport file is a sequence of punched cards
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  )HEADER RECORD!{7}")


def read_spss(source: Source, encoding: str | None = None, labels: bool = False) -> pd.DataFrame:
    """The codes that a variable declares as missing are missing, as they are to SPSS."""
    return _table(*_parsed("read_sav", source, encoding), _SPSS, labels)


def read_sas(source: Source, encoding: str | None = None) -> pd.DataFrame:
    return _table(*_parsed("read_sas7bdat", source, encoding), _SAS)


def read_transport(
    source: Source, encoding: str | None = None, name: str | None = None
) -> pd.DataFrame:
    member = replace(source, content=source.choose(_members(source.content), name, "data set"))
    return _table(*_parsed("read_xport", member, encoding), _SAS)


def _members(content: bytes) -> dict[str, bytes]:
    """Make a file of each data set. pyreadstat would read the later ones as rows of the first."""
    if content.startswith(b"**COMPRESSED**"):
        raise DidError("only SAS reads the files of PROC CPORT. Save it as .sas7bdat.")
    headers = [match for match in _MEMBER.finditer(content) if match.start() % _RECORD == 0]
    if not headers:
        raise DidError("this is no transport file. Check that its extension matches its format.")
    if len(content) % _RECORD:
        raise DidError("the file is cut short or damaged. Download or copy it again.")
    starts = [header.start() for header in headers]
    members = {}
    for header, start, end in zip(headers, starts, [*starts[1:], len(content)], strict=True):
        description = content[start + 2 * _RECORD :][:_RECORD]
        title = description[8 : 40 if header[1].startswith(b"MEMBV8") else 16]
        members[title.decode("latin-1").strip(" \0")] = content[: starts[0]] + content[start:end]
    return members


def _parsed(function: str, source: Source, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    pyreadstat = library("pyreadstat")

    def parse(codec: str | None) -> tuple[pd.DataFrame, Any]:
        read = getattr(pyreadstat, function)
        return read(source.stream(), encoding=codec, disable_datetime_conversion=True)

    try:
        return parse(encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding:
            raise
        try:  # transport files and old SPSS files do not record their encoding
            parsed = parse("WINDOWS-1252")
        except (UnicodeDecodeError, pyreadstat.ReadstatError):
            raise error from None
    warn(
        f"The text in {source.name} was read as Windows-1252. If that is wrong, use "
        "did.read(..., encoding=...)."
    )
    return parsed


def _table(
    frame: pd.DataFrame, metadata: Any, calendars: Calendars, labels: bool = False
) -> pd.DataFrame:
    formats = metadata.original_variable_types
    columns = [_typed(frame[name], formats.get(name) or "", calendars) for name in frame]
    return assembled(columns, metadata.variable_value_labels, labels)


def _typed(column: pd.Series, style: str, calendars: Calendars) -> pd.Series:
    if column.dtype.kind not in "iuf":
        return blank_as_missing(column)
    for pattern, unit, origin in calendars:
        if re.fullmatch(rf"({pattern})[\d.]*", style.upper()):
            return dates(column, unit, origin)
    return column
