"""Read a data file into a pandas frame."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from did.data.files import arrow, excel, r, readstat, stata, text
from did.data.files.source import Source, decompressed, kind_of, unzipped
from did.errors import DidError, DidWarning, suggestion

_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    ".csv": text.read_text,
    ".tsv": text.read_text,
    ".tab": text.read_text,
    ".txt": text.read_text,
    "": text.read_text,
    ".dta": stata.read_stata,
    ".sav": readstat.read_spss,
    ".zsav": readstat.read_spss,
    ".sas7bdat": readstat.read_sas,
    ".xpt": readstat.read_transport,
    ".xlsx": excel.read_excel,
    ".xlsm": excel.read_excel,
    ".xls": excel.read_xls,
    ".parquet": arrow.read_parquet,
    ".feather": arrow.read_feather,
    ".arrow": arrow.read_feather,
    ".rds": r.read_r,
    ".rda": r.read_r,
    ".rdata": r.read_r,
}


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    name: str | None = None,
    labels: bool | None = None,
) -> pd.DataFrame:
    """Read a table from text, Stata, SPSS, SAS, R, Excel, Parquet or Feather, also in a .zip.

    >>> df = read("panel.csv")  # doctest: +SKIP

    A text file's encoding, delimiter, decimal mark and header row are detected. Where the file
    does not settle one, the message says which option to give.

    encoding : of a text, SPSS or SAS file.
    delimiter : of a text file.
    decimal : "." or ",", the decimal mark of numbers stored as text.
    name : the sheet, the frame in an .rda file, the data set in an .xpt file or the file in a .zip,
        if there are several. "book.xlsx/panel" is a sheet of a file in a .zip.
    labels : True turns labelled numbers, from Stata, SPSS or R's haven, into their labels. By
        default they stay numbers, and ``attrs["value_labels"]`` holds the labels.
    """
    file = _existing(path)
    kind = kind_of(file.name)
    if kind not in (*_READERS, ".zip"):
        known = ", ".join(filter(None, _READERS))
        raise DidError(f"Cannot read {kind} files ({file.name}). Save the data as one of {known}.")
    if decimal not in (None, ".", ","):
        raise DidError(f"decimal must be '.' or ','; got {decimal!r}.")
    if not isinstance(name, str | None):
        raise DidError(f"name must be the title of a sheet, frame or file, as text; got {name!r}.")
    options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "labels": labels}
    with _explained(file.name, kind):
        source = Source(file.name, decompressed(file.read_bytes()))
        if kind == ".zip":
            source, name = unzipped(source, name, _READERS)
    title = f"{source.name} in {file.name}" if kind == ".zip" else file.name
    return _table(source, title, options | {"name": name})


def _table(source: Source, title: str, options: dict[str, Any]) -> pd.DataFrame:
    kind = kind_of(source.name)
    reader = _READERS[kind]
    given = {option: value for option, value in options.items() if value is not None}
    refused = [option for option in given if option not in inspect.signature(reader).parameters]
    if refused:
        raise DidError(f"{refused[0]}= does not apply to {kind or 'text'} files, such as {title}.")
    with _explained(title, kind):
        return reader(source, **given)


@contextmanager
def _explained(title: str, kind: str) -> Iterator[None]:
    try:
        yield
    except DidError as error:
        raise DidError(f"{title}: {error}") from None
    except DidWarning:  # the caller has made warnings errors
        raise
    except Exception as error:  # each library has its own ways to say that a file is damaged
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise DidError(f"Cannot read {title} as a {kind or 'text'} file: {detail}") from None


def _existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DidError(f"Give the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise DidError(f"{str(path)!r} is a folder; name a file in it.")
    if not os.path.exists(file):
        beside = os.listdir(file.parent) if os.access(file.parent, os.R_OK | os.X_OK) else []
        raise DidError(f"There is no file {str(path)!r}.{suggestion(file.name, beside)}")
    return file
