"""Parquet through DuckDB, which streams the rows of all the files as one table."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import pandas as pd

from did.data.conversion import from_arrow
from did.data.files.arrow import declared_categorical
from did.data.large import PARQUET_PURPOSE, root_folder
from did.errors import DidError, optional
from did.numerics.threads import streamed_on_all_cores
from did.partitions.passes import Log, Work, in_order
from did.partitions.shuffle import shuffled
from did.progress import track

_NARROW = (("TINYINT", 7), ("SMALLINT", 15), ("INTEGER", 31))
_SETTINGS = {
    "memory_limit": "800MB",
    "preserve_insertion_order": False,
    "autoinstall_known_extensions": False,
    "threads": min(os.cpu_count() or 1, 4),
}
_MAX_DIGITS = 38  # of DuckDB's decimals
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
# As programs print a double. Codes such as 01 and 2.10 do not match.
_DOUBLE = re.compile(r"-?((0|[1-9]\d*)(\.(0|\d*[1-9]))?(e[-+]\d+)?|[1-9]\.\d+e\d+|inf(inity)?|nan)")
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
        self._keys = _folder_keys(files, root)
        self._keys_above = {part.partition("=")[0] for part in Path(root).parts if "=" in part}
        with self._connected() as connection:
            rows = self._rows(connection)
            self.names: list[str] = rows.columns
            self._joined_types = dict(zip(rows.columns, map(str, rows.types), strict=True))
            self._read_schemas()

    def _read_schemas(self) -> None:
        """DuckDB reads past what Arrow notes in a file: time zones, periods and categories."""
        open_file = optional("pyarrow.parquet", PARQUET_PURPOSE).ParquetFile
        self._fields: set[tuple[str, str]] = set()
        self._columns: dict[str, set[str]] = {}  # of each file that has rows
        self._n_rows = 0
        for file in self._files:
            opened = open_file(file)
            self._n_rows += opened.metadata.num_rows
            schema = opened.schema_arrow
            self._fields |= {(field.name, str(field.type)) for field in schema}
            if opened.metadata.num_rows:
                self._columns[file] = set(schema.names)
        first = open_file(next(iter(self._columns), self._files[0]))
        self._types = {field.name: field.type for field in first.schema_arrow}
        self._texts = _declared_text(first.schema_arrow)
        declared = declared_categorical(first.schema_arrow)
        self.categories = {name: pd.CategoricalDtype([]) for name in declared}
        coded = [name for name, kind in self._types.items() if hasattr(kind, "index_type")]
        head = next(first.iter_batches(1, columns=coded), None) if coded else None
        if head:
            self.categories |= {name: _declared(head[name], name) for name in coded}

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
            hive_partitioning=bool(self._keys),
            union_by_name=True,
        )

    def _require_one_meaning(self, name: str) -> None:
        """Refuse what DuckDB would silently overwrite, confuse or convert with a loss."""
        alike = sorted({stored for stored, _ in self._fields if stored.lower() == name.lower()})
        kinds = sorted({kind for stored, kind in self._fields if stored == name} - {"null"})
        lacking = [file for file, names in self._columns.items() if name not in names]
        if len(alike) > 1:
            problem = f"the columns {' and '.join(alike)} differ only in case. Rename one"
        elif alike and self._keys and name in self._keys_above:
            problem = f"a folder above it, {name}=..., is named like a column. Rename the folder"
        elif 0 < len(lacking) < len(self._columns) and f"{os.sep}{name}=" not in lacking[0]:
            problem = f"{lacking[0]!r} has no column {name!r}. Write the files alike"
        elif not _join_exactly(kinds):
            problem = f"{name!r} is stored as {' and as '.join(kinds)}. Write the files alike"
        elif any(_digits(kind)[0] > _MAX_DIGITS for kind in kinds):
            problem = f"{name!r} has decimals of over {_MAX_DIGITS} digits. Write it as a double"
        else:
            return
        raise DidError(f"Cannot work through {self._path!r}: {problem}.")

    def _value(self, name: str) -> str:
        """Write the column in SQL, in a type that keeps its values and their meaning."""
        quoted = '"' + name.replace('"', '""') + '"'
        if self._joined_types[name] == "HUGEINT":  # signed beside unsigned; written as a double
            return f"CAST({quoted} AS DECIMAL({_MAX_DIGITS}, 0))"
        if self._joined_types[name] == "VARCHAR" and name in self._keys.keys() - self._texts:
            return f"CAST(NULLIF({quoted}, '{_NO_KEY}') AS {_key_type(self._keys[name])})"
        return quoted

    def _chosen(self, connection: Any, columns: list[str]) -> Any:
        for name in columns:
            self._require_one_meaning(name)
        chosen = ", ".join(f"{self._value(name)} AS c{at}" for at, name in enumerate(columns))
        return self._rows(connection).project(chosen)

    def _restoring(self, rows: Any, columns: list[str]) -> Callable[[Any], Any]:
        noted = {name: self._types.get(name) for name in columns}
        return partial(_restored, noted, _batches(rows.limit(0), 1).schema)

    @contextmanager
    def split(self, columns: list[str], size: int) -> Iterator[_Parts]:
        with TemporaryDirectory(prefix="did-") as folder:
            with self._connected(temp_directory=os.path.join(folder, "spill")) as connection:
                rows = self._chosen(connection, columns)
                restore, count = self._restoring(rows, columns), self._n_rows // size + 1
                narrow = rows.project(f"{_narrowed(rows)}, (hash(c0) % {count})::INTEGER")
                # Larger runs keep the pieces of many partitions from becoming tiny.
                batches = _batches(narrow, size * min(1 + count // 200, 4))
                stored = shuffled(batches, count, Path(folder))
            yield _Parts(lambda: range(stored.count), lambda at: restore(stored.read(at)))

    @contextmanager
    def chunks(self, columns: list[str], size: int) -> Iterator[_Parts]:
        with self._connected(preserve_insertion_order="true") as connection:
            rows = self._chosen(connection, columns)
            restore = self._restoring(rows, columns)
            yield _Parts(lambda: _Stream(rows, size, -(-self._n_rows // size)), restore)


@dataclass(frozen=True)
class _Stream:
    rows: Any
    size: int
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        import pyarrow as pa

        return (pa.Table.from_batches([batch]) for batch in _batches(self.rows, self.size))


@dataclass(frozen=True)
class _Parts:
    """``listed`` gives whatever ``read`` turns into a table, once for each part."""

    listed: Callable[[], Any]
    read: Callable[[Any], Any]

    def add(self, work: Work, label: str, only_first: bool = False) -> Log | None:
        parts = islice(self.listed(), 1) if only_first else track(self.listed(), label)
        return in_order(streamed_on_all_cores(lambda part: work(self.read(part)), parts))


def _batches(rows: Any, size: int) -> Any:
    read = getattr(rows, "to_arrow_reader", None) or rows.fetch_arrow_reader  # before DuckDB 1.5
    return read(size)


def _narrowed(rows: Any) -> str:
    """List the columns in SQL, whole numbers in the smallest type that holds them."""
    kinds = dict(zip(rows.columns, map(str, rows.types), strict=True))
    wide = [name for name, kind in kinds.items() if kind in ("INTEGER", "BIGINT")]
    extremes = ", ".join(f"[min({name}), max({name})]" for name in wide)
    ends = rows.aggregate(extremes).fetchall()[0] if wide else ()
    for name, (low, high) in zip(wide, ends, strict=True):
        largest = max(-(low or 0), high or 0)
        kinds[name] = next((kind for kind, bits in _NARROW if largest < 2**bits), "BIGINT")
    return ", ".join(f"{c}::{kinds[c]} AS {c}" if c in wide else c for c in kinds)


def _restored(noted: dict[str, Any], schema: Any, table: Any) -> Any:
    """Give the columns their names, their widths, and what DuckDB read past."""
    import pyarrow as pa

    columns = {}
    for (name, kind), values in zip(noted.items(), table.cast(schema).columns, strict=True):
        is_special = hasattr(kind, "unit") or isinstance(kind, pa.ExtensionType)
        if isinstance(kind, pa.TimestampType) and isinstance(values.type, pa.TimestampType):
            kind = pa.timestamp(values.type.unit, kind.tz)  # a later file may be finer
        columns[name] = values.cast(kind) if is_special else values
    return pa.table(columns)


def _family(kind: str) -> str:
    return next((name for name, pattern in _FAMILIES.items() if re.search(pattern, kind)), kind)


def _join_exactly(kinds: list[str]) -> bool:
    families = {_family(kind) for kind in kinds}
    if families == {"decimal"} and len(kinds) > 1:
        sizes = [_digits(kind) for kind in kinds]
        before_point = max(precision - scale for precision, scale in sizes)
        return before_point + max(scale for _, scale in sizes) <= _MAX_DIGITS
    if families == {"whole", "real"}:
        return not {"float", "halffloat"} & set(kinds)
    return len(families) < 2


def _digits(kind: str) -> tuple[int, int]:
    """Return a decimal's precision and scale. Other types have neither."""
    match = re.match(r"decimal\d+\((\d+), (-?\d+)\)", kind)
    return (int(match[1]), int(match[2])) if match else (0, 0)


def _declared(values: Any, name: str) -> pd.CategoricalDtype:
    import pyarrow as pa

    return from_arrow(pa.chunked_array([values]), name).dtype


def _declared_text(schema: Any) -> set[str]:
    """Name the columns that are known to be text. pandas also notes those that became folders."""
    noted = (schema.pandas_metadata or {}).get("columns", ())
    texts = {column["name"] for column in noted if column["pandas_type"] == "unicode"}
    texts |= {column["name"] for column in noted if column["numpy_type"] in ("str", "string")}
    return texts | {field.name for field in schema if _family(str(field.type)) == "text"}


def _folder_keys(files: list[str], root: str) -> dict[str, set[str]]:
    """Gather the values of each key from folders such as year=2001."""
    keys: dict[str, set[str]] = {}
    for folder in {Path(file).parent for file in files}:
        for part in Path(os.path.relpath(folder, root)).parts:
            name, equals, value = part.partition("=")
            if equals:
                keys.setdefault(unquote(name), set()).add(unquote(value))
    return keys


def _key_type(values: set[str]) -> str:
    """Tell the type of a key that DuckDB leaves as text: it knows only integers and dates."""
    texts = {value.lower() for value in values - {_NO_KEY}}
    if texts <= {"true", "false"}:
        return "BOOLEAN"
    is_long_code = any(text.lstrip("-").isdigit() and len(text) > 15 for text in texts)
    return "DOUBLE" if all(map(_DOUBLE.fullmatch, texts)) and not is_long_code else "VARCHAR"
