"""Recognise the data that are never read whole: Spark frames, and Parquet in bulk."""

from __future__ import annotations

import glob
import os
from pathlib import Path
from typing import Any

from did.errors import DidError, optional

LARGE_FILE_ROWS = 10_000_000
PARQUET_PURPOSE = "Working through a folder, a pattern or a large file of Parquet"
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")


def is_large(data: Any) -> bool:
    return is_spark_frame(data) or bool(parquet_files(data))


def is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "mapInArrow")


def parquet_files(data: Any) -> list[str]:
    """List the files of a folder, a pattern or a large file. Any other data have none."""
    if not isinstance(data, str | os.PathLike):
        return []
    path = os.path.expanduser(data)
    if os.path.isfile(path):
        return [path] if _is_large_file(path) else []
    if not (os.path.isdir(path) or glob.has_magic(path)):
        return []
    root = root_folder(path)
    pattern = os.path.join(glob.escape(path), "**/*") if os.path.isdir(path) else path
    matches = glob.glob(pattern, recursive=True)
    matches = [match for match in matches if not _is_bookkeeping(match, root)]
    _refuse_tables_with_logs(matches)
    files = sorted(filter(_is_parquet, matches))
    if not files:
        raise DidError(f"{path!r} has no Parquet file. In other formats, name one file.")
    return files


def root_folder(path: str) -> str:
    """Return the folder that holds whatever a path or a pattern names."""
    while not os.path.isdir(path or "."):
        path = os.path.dirname(path)
    return path or "."


def _refuse_tables_with_logs(paths: list[str]) -> None:
    for folder in {parent for path in paths for parent in Path(path).parents}:
        if any(glob.glob(log, root_dir=folder) for log in _TABLE_LOGS):
            raise DidError(
                f"{str(folder)!r} is a Delta, Hudi or Iceberg table, whose files also hold "
                "deleted rows. Read it through Spark."
            )


def _is_bookkeeping(path: str, root: str) -> bool:
    """Spot _SUCCESS, _metadata and _temporary/."""
    parts = Path(os.path.relpath(path, root)).parts
    return any(part.startswith("_") and "=" not in part for part in parts)


def _is_parquet(path: str) -> bool:
    """A damaged file counts, so that it is reported and not passed over."""
    if not os.path.isfile(path):
        return False
    if path.lower().endswith(".parquet"):
        return True
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _is_large_file(path: str) -> bool:
    if not path.lower().endswith(".parquet"):
        return False
    try:
        metadata = optional("pyarrow.parquet", PARQUET_PURPOSE).read_metadata(path)
    except (ValueError, OSError):  # reading it whole says what is wrong
        return False
    return bool(metadata.num_rows > LARGE_FILE_ROWS)
