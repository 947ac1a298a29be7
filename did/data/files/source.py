"""A file's bytes, taken out of whatever compression or archive holds them."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, TypeVar

from did.errors import DidError, listing, optional, unknown

Item = TypeVar("Item")

_COMPRESSIONS = {
    ".gz": (re.compile(rb"\x1f\x8b"), gzip.decompress),
    ".bz2": (re.compile(rb"BZh[1-9]1AY&SY"), bz2.decompress),
    ".xz": (re.compile(rb"\xfd7zXZ\0"), lzma.decompress),
}
# Text that archives put beside their data.
_PROSE = re.compile(r"(.*(read_?me|licen[cs]e|manifest|codebook|citation|changelog)[^.]*)(\.txt)?")


@dataclass(frozen=True)
class Source:
    """``prefix`` leads the ``name=`` of a sheet or frame, if that must also choose the file."""

    name: str
    content: bytes
    prefix: str = ""

    def stream(self) -> io.BytesIO:
        return io.BytesIO(self.content)

    def choose(self, items: Mapping[str, Item], name: str | None, what: str) -> Item:
        """Return the item that is named, or the only one."""
        names = [self.prefix + key for key in items]
        if not items:
            raise DidError(f"there is no {what} with data in it.")
        if name is None and len(items) > 1:
            raise DidError(f"choose a {what} with did.read(..., name=...): {listing(names, 12)}.")
        if name is not None and name not in items:
            raise unknown(what, f"{self.prefix}{name}", names)
        return items[name or next(iter(items))]


def library(module: str) -> Any:
    return optional(module, "reading this format")


def kind_of(name: str) -> str:
    """Return the extension that tells a file's format."""
    path = PurePosixPath(name.lower())
    return (path.with_suffix("") if path.suffix in _COMPRESSIONS else path).suffix


def decompressed(content: bytes) -> bytes:
    for signature, decompress in _COMPRESSIONS.values():
        if signature.match(content):
            return decompress(content)
    return content


def unzipped(source: Source, name: str | None, kinds: Collection[str]) -> tuple[Source, str | None]:
    """Take a table out of an archive. Also return the part of ``name`` that chooses within it."""
    with zipfile.ZipFile(source.stream()) as archive:
        files = [file for file in archive.namelist() if _is_file(file) and kind_of(file) in kinds]
        tables = [file for file in files if not _PROSE.fullmatch(PurePosixPath(file).name.lower())]
        tables = [file for file in tables if kind_of(file)] or tables
        if not tables:
            known = ", ".join(filter(None, kinds))
            raise DidError(f"there is no table in it. Save the data as one of {known}.")
        member, name = _member(name, files)
        if member is None and len(tables) == 1:
            return Source(tables[0], decompressed(archive.read(tables[0])), source.prefix), name
        member = member or source.choose({file: file for file in tables}, name, "file")
        prefix = f"{source.prefix}{member}/"
        return Source(member, decompressed(archive.read(member)), prefix), name


def _is_file(member: str) -> bool:
    """Pass over folders, and what macOS and Excel leave beside a file."""
    parts = PurePosixPath(member).parts
    is_hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in parts)
    return not (is_hidden or member.endswith("/"))


def _member(name: str | None, files: list[str]) -> tuple[str | None, str | None]:
    """Split ``data/book.xlsx/panel`` into the file and the rest. Its folders may be left out."""
    for spell in (str, lambda file: PurePosixPath(file).name):
        found = [file for file in files if name and f"{name}/".startswith(f"{spell(file)}/")]
        if name and len(found) == 1:
            return found[0], name[len(spell(found[0])) + 1 :] or None
    return None, name
