"""local, global, scalar, matrix and their kin, which give names to text and numbers."""

from __future__ import annotations

import contextlib
import fnmatch
import re

import numpy as np

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.macros import words_of
from did.interop.stata.syntax import Line, StataError, expand, pieces

_UPKEEP = r"(?:drop|dir|l|li|lis|list)\b"


def define(line: Line, data: Dataset) -> None:
    data.memory.macros.define(line.rest, is_global=line.command.startswith("gl"))


def macro(line: Line, data: Dataset) -> None:
    macros, (word, _, rest) = data.memory.macros, line.rest.partition(" ")
    subcommand = expand(word, ("DEfine", "drop", "DIr", "List"))
    if subcommand is None:
        raise DidError("Of macro's subcommands, define, drop, dir and list are supported.")
    if subcommand == "DEfine":
        macros.define(rest.strip(), is_global=True)
    for pattern in rest.split() if subcommand == "drop" else ():
        pattern = "*" if pattern == "_all" else pattern
        for names, prefix in ((macros.globals, ""), (macros.locals, "_")):
            names |= {name: "" for name in names if fnmatch.fnmatchcase(prefix + name, pattern)}


def temporary(line: Line, data: Dataset) -> None:
    names = data.memory.macros.locals
    for name in line.rest.split():
        taken = {*names.values(), *data.names}
        names[name] = next(f"__{k:06}" for k in range(len(taken) + 1) if f"__{k:06}" not in taken)


def tokenize(line: Line, data: Dataset) -> None:
    if re.search(r",\s*p\w*\(", line.rest):
        raise DidError("tokenize is supported without parse().")
    names = data.memory.macros.locals
    names |= {name: "" for name in names if name.isdigit()}
    words = words_of(line.rest)
    words = words_of(words[0]) if len(words) == 1 else words
    names |= {str(k): word for k, word in enumerate([*words, ""], start=1)}


def unab(line: Line, data: Dataset) -> None:
    name, _, varlist = line.rest.partition(":")
    data.memory.macros.locals[name.strip()] = " ".join(data.varlist(varlist))


def scalar(line: Line, data: Dataset) -> None:
    """One that cannot be worked out stays undefined, which matters only to a line that uses it."""
    if match := re.fullmatch(r"(?:def\w*\s+)?(\w+)\s*=(.+)", line.rest):
        scalars = data.memory.scalars
        try:
            scalars[match[1]] = data.scalar(match[2])
        except DidError:
            scalars[match[1]] = None
            data.memory.skipped.append("scalar")
    elif not re.match(_UPKEEP, line.rest):
        raise DidError("scalar is followed by name = expression.")


def matrix(line: Line, data: Dataset) -> None:
    """Only a list of numbers, e(b) and e(V) are kept, for honestdid."""
    memory = data.memory
    match = re.fullmatch(r"(?:(?:def\w*|input)\s+)?(\w+)\s*(\[.*?\])?\s*=(.+)", line.rest)
    if match is None:
        return
    name, text = match[1], match[3].strip()
    memory.matrices[name] = None
    if match[2]:
        return
    if re.fullmatch(r"e\((b|V|b_iw|V_iw)\)", text):
        memory.matrices[name] = memory.active
        return
    with contextlib.suppress(DidError):
        text = text[1:-1] if len(pieces(text, r"^\(_*\)$")) == 1 else text
        memory.matrices[name] = np.array([data.scalar(entry) for entry in pieces(text, r"[^,\\]+")])


def confirm(line: Line, data: Dataset) -> None:
    match = re.fullmatch(r"(new\s+)?(\w+)\s+(.+)", line.rest)
    if match is None or not expand(match[2], ["Variable"]):
        raise DidError("Of confirm's forms, only confirm [new] variable is supported.")
    names, _, option = match[3].partition(",")
    if match[1]:
        for name in names.split():
            data.require_new(name)
    elif data.varlist(names) != names.split() and option.strip():
        raise StataError(f"No variable is called exactly {names}.")


COMMANDS = (
    Command(name="LOCal", aliases=("GLobal",), run=define, role="text"),
    Command(name="MAcro", run=macro, role="text"),
    Command(name="tempvar", aliases=("tempname", "tempfile"), run=temporary, role="text"),
    Command(name="tokenize", run=tokenize, role="text"),
    Command(name="unab", run=unab, role="text"),
    Command(name="SCAlar", run=scalar, role="text"),
    Command(name="MATrix", run=matrix, role="text"),
    Command(name="CONFirm", run=confirm, role="text"),
)
