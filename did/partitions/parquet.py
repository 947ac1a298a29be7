"""Parquet through DuckDB, which sorts the rows into temporary files of whole units."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from did.data.files.binary import declared_categorical
from did.data.large import PARQUET_PURPOSE, root_folder
from did.errors import DidError, optional
from did.partitions.passes import Log, Work, in_order
from did.progress import track

_MAX_OPEN_FILES = 200  # macOS allows a process 256
_SETTINGS = {
    "memory_limit": "800MB",
    "preserve_insertion_order": False,
    "autoinstall_known_extensions": False,
    "threads": min(os.cpu_count() or 1, 4),
}
# Arrow's types, sorted into those that DuckDB joins without changing a value.
_FAMILIES = {
    "text": "string",
    "whole": "^u?int|values=u?int",
    "real": "float|double",
    "date": r"^date|^timestamp\[\w+\]",
    "decimal": "^decimal",
}


class Parquet:
    def __init__(self, path: str | os.PathLike[str], files: list[str]) -> None:
        self._path, self._files = os.path.expanduser(path), files
        # Folders such as year=2001 are columns only if the path does not itself name them.
        root = os.path.abspath(root_folder(self._path))
        self._has_keys = any("=" in os.path.relpath(Path(file).parent, root) for file in files)
        self._keys_above = {part.partition("=")[0] for part in Path(root).parts if "=" in part}
        with self._connected() as connection:
            self.names: list[str] = self._rows(connection).columns
            self._read_schemas()

    def _read_schemas(self) -> None:
        """DuckDB reads past what Arrow notes in a file: time zones, periods and categories."""
        open_file = optional("pyarrow.parquet", PARQUET_PURPOSE).ParquetFile
        self._fields: set[tuple[str, str]] = set()
        self._columns: dict[str, set[str]] = {}  # of each file that has rows
        for file in self._files:
            opened = open_file(file)
            schema = opened.schema_arrow
            self._fields |= {(field.name, str(field.type)) for field in schema}
            if opened.metadata.num_rows:
                self._columns[file] = set(schema.names)
        first = open_file(next(iter(self._columns), self._files[0]))
        self._types = {field.name: field.type for field in first.schema_arrow}
        declared = declared_categorical(first.schema_arrow)
        self.categories = {name: pd.CategoricalDtype([]) for name in declared}
        coded = [name for name, kind in self._types.items() if hasattr(kind, "index_type")]
        head = next(first.iter_batches(1, columns=coded), None) if coded else None
        if head:
            self.categories |= {name: head[name].to_pandas().dtype for name in coded}

    @contextmanager
    def _connected(self, **settings: str) -> Iterator[Any]:
        duckdb = optional("duckdb", PARQUET_PURPOSE)
        try:
            with duckdb.connect(config=_SETTINGS | settings) as connection:
                yield connection
        except (duckdb.Error, OSError) as error:
            detail = " ".join(str(error).split())[:300]
            raise DidError(f"Cannot work through {self._path!r}: {detail}") from None

    def _rows(self, connection: Any) -> Any:
        return connection.read_parquet(
            [glob.escape(os.path.abspath(file)) for file in self._files],
            hive_partitioning=self._has_keys,
            union_by_name=True,
        )

    def _require_one_meaning(self, name: str) -> None:
        """Refuse what DuckDB would silently overwrite, confuse or convert with a loss."""
        alike = sorted({stored for stored, _ in self._fields if stored.lower() == name.lower()})
        kinds = sorted({kind for stored, kind in self._fields if stored == name} - {"null"})
        families = {_family(kind) for kind in kinds}
        is_exact = families == {"whole", "real"} and not {"float", "halffloat"} & set(kinds)
        lacking = [file for file, names in self._columns.items() if name not in names]
        if len(alike) > 1:
            problem = f"the columns {' and '.join(alike)} differ only in case. Rename one"
        elif alike and self._has_keys and name in self._keys_above:
            problem = f"a folder above it, {name}=..., is named like a column. Rename the folder"
        elif 0 < len(lacking) < len(self._columns) and f"{os.sep}{name}=" not in lacking[0]:
            problem = f"{lacking[0]!r} has no column {name!r}. Write the files alike"
        elif len(families) > 1 and not is_exact:
            problem = f"{name!r} is stored as {' and as '.join(kinds)}. Write the files alike"
        else:
            return
        raise DidError(f"Cannot work through {self._path!r}: {problem}.")

    @contextmanager
    def split(self, columns: list[str], size: int) -> Iterator[_Files]:
        for name in columns:
            self._require_one_meaning(name)
        quoted = ['"' + name.replace('"', '""') + '"' for name in columns]
        chosen = ", ".join(f"{name} AS c{position}" for position, name in enumerate(quoted))
        with TemporaryDirectory(prefix="did-") as folder:
            with self._connected(temp_directory=os.path.join(folder, "spill")) as connection:
                rows = self._rows(connection).project(chosen)
                count = rows.aggregate("count(*)").fetchall()[0][0] // size + 1
                # With fewer open files than partitions, DuckDB writes many small ones, slowly.
                connection.execute(f"SET partitioned_write_max_open_files = {_MAX_OPEN_FILES}")
                rows.project(f"*, hash(c0) % {count} AS part").write_parquet(
                    os.path.join(folder, "rows"), partition_by=["part"], compression="lz4"
                )
            parts = [sorted(part.iterdir()) for part in sorted(Path(folder).glob("rows/*"))]
            yield _Files(parts, {name: self._types.get(name) for name in columns})


@dataclass(frozen=True)
class _Files:
    parts: list[list[Path]]
    types: dict[str, Any]

    def add(self, work: Work, label: str, only_first: bool = False) -> Log | None:
        parts = self.parts[:1] if only_first else self.parts
        return in_order(work(self._read(files)) for files in track(parts, label))

    def _read(self, files: list[Path]) -> Any:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        table = pa.concat_tables(ParquetFile(file).read() for file in files)
        columns = {}
        for position, (name, kind) in enumerate(self.types.items()):
            is_special = hasattr(kind, "unit") or isinstance(kind, pa.ExtensionType)
            columns[name] = (
                table[f"c{position}"].cast(kind) if is_special else table[f"c{position}"]
            )
        return pa.table(columns)


def _family(kind: str) -> str:
    return next((name for name, pattern in _FAMILIES.items() if re.search(pattern, kind)), kind)
