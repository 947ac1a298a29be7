"""Read a data file into a pandas frame."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from did.data.files import binary, text
from did.errors import DidError, suggestion

_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    ".csv": text.read_text,
    ".tsv": text.read_text,
    ".txt": text.read_text,
    "": text.read_text,
    ".dta": binary.read_stata,
    ".xlsx": binary.read_excel,
    ".parquet": binary.read_parquet,
    ".feather": binary.read_feather,
    ".arrow": binary.read_feather,
    ".rds": binary.read_r,
    ".rda": binary.read_r,
    ".rdata": binary.read_r,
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
    """Read CSV or TSV (also gzipped), .dta, .xlsx, Parquet, Feather, .rds or .rda.

    >>> df = read("panel.csv")  # doctest: +SKIP

    A text file's encoding, delimiter, decimal mark and header row are detected. Where the file
    does not settle one, the message says which option to give.

    encoding, delimiter : of a text file.
    decimal : "." or ",", the decimal mark of numbers stored as text.
    name : the sheet of a workbook or the frame in an .rda file, if there are several.
    labels : True turns Stata's labelled numbers into their labels. By default they stay the
        numbers that Stata computes with, and ``attrs["value_labels"]`` holds the labels.
    """
    file = _existing(path)
    kind = Path(file.name.lower().removesuffix(".gz")).suffix
    if kind not in _READERS:
        known = ", ".join(filter(None, _READERS))
        raise DidError(f"Cannot read {kind} files ({file.name}). Save the data as one of {known}.")
    reader = _READERS[kind]
    accepted = inspect.signature(reader).parameters
    options = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "name": name,
        "labels": labels,
    }
    given = {option: value for option, value in options.items() if value is not None}
    refused = [option for option in given if option not in accepted]
    if refused:
        raise DidError(f"{refused[0]}= does not apply to {kind or 'text'} files.")
    if decimal not in (None, ".", ","):
        raise DidError(f"decimal must be '.' or ','; got {decimal!r}.")
    try:
        return reader(file, **given)
    except DidError as error:
        raise DidError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own ways to say that a file is damaged
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise DidError(f"Cannot read {file.name} as a {kind or 'text'} file: {detail}") from None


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
