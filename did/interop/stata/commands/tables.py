"""eststo and estimates keep fits, and esttab puts them in a ``did.table``."""

from __future__ import annotations

import fnmatch
import re
from typing import Any

from did.errors import DidError, listing
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.macros import UNDEFINED, words_of
from did.interop.stata.memory import Memory
from did.interop.stata.options import not_written
from did.interop.stata.syntax import Line, cut, expand, line_of
from did.workflows.table import PublicationTable, table

_BELOW = {"se": "std_error", "ci": "interval", "p": "p_value", "t": "statistic"}


def eststo(line: Line, data: Dataset) -> None:
    word, _, rest = line.main.partition(" ")
    if word in ("clear", "drop"):
        _forget(data.memory, rest or "*")
    elif word != "dir":
        data.memory.store(word)


def _forget(memory: Memory, patterns: str) -> None:
    for pattern in patterns.replace("_all", "*").split():
        for name in fnmatch.filter(list(memory.stored), pattern):
            del memory.stored[name]
    memory.listed = [name for name in memory.listed if name in memory.stored]


def estimates(line: Line, data: Dataset) -> Any:
    memory, (word, _, rest) = data.memory, line.main.partition(" ")
    match expand(word, ("STOre", "RESTore", "clear", "drop", "TABle", "dir", "REPlay", "save")):
        case "STOre":
            memory.stored[rest.strip()] = memory.estimates("estimates store")
        case "RESTore":
            memory.active, memory.shown = memory.estimates("restore", rest.strip()), None
            return memory.active.output
        case "clear" | "drop":
            _forget(memory, rest or "*")
        case "TABle":
            return esttab(line_of(f"esttab {line.rest.removeprefix(word)}"), data)
        case None:
            raise DidError(f"estimates {word} is not supported.")
        case _:
            memory.skipped.append(f"estimates {word}")
    return None


def stored_outputs(memory: Memory, command: str, names: list[str]) -> dict[str, Any]:
    """Return the outputs that names and wildcards stand for."""
    names = [each for name in names for each in fnmatch.filter(memory.stored, name) or [name]]
    return {name: memory.estimates(command, name).output for name in names}


def esttab(line: Line, data: Dataset) -> PublicationTable:
    """The options that choose the numbers are applied; the layout is ours, and a note says so."""
    names, file = cut(f" {line.main}", r"\susing\b")
    memory, given = data.memory, dict(line.options)
    models = stored_outputs(memory, line.command, names.split() or memory.listed or ["."])
    titles = words_of(_take(given, "MTItles") or "")
    below = next((ours for name, ours in _BELOW.items() if name in given), "statistic")
    digits = re.search(r"%-?\d*\.(\d+)f|^(\d+)$", _take(given, "b") or "")
    starring = _take(given, "star") or _take(given, "starlevels") or ""
    stars = re.findall(r"\d*\.\d+", starring)
    options: dict[str, Any] = {
        "below": below if line.command == "esttab" else "std_error",
        "digits": int(digits[1] or digits[2]) if digits else 3,
        "stars": None if "nostar" in given else tuple(map(float, stars)) or (0.05, 0.01, 0.001),
        "title": (_take(given, "TItle") or "").strip('"').replace(UNDEFINED, ""),
    }
    outputs = list(models.values())
    columns = (
        dict(zip(titles, outputs, strict=False)) if len(set(titles)) == len(models) else outputs
    )
    kept, dropped = ((_take(given, name) or "").split() for name in ("Keep", "Drop"))
    if kept or dropped:
        terms = list(dict.fromkeys(table(columns).tidy()["term"]))
        chosen = [term for pattern in kept or ["*"] for term in fnmatch.filter(terms, pattern)]
        chosen = [t for t in chosen if not any(fnmatch.fnmatchcase(t, each) for each in dropped)]
        if not chosen:
            raise DidError(f"keep() and drop() leave none of {listing(terms, 8)}.")
        options["keep"] = tuple(dict.fromkeys(chosen))
    unused = [name for name in given if name not in (*_BELOW, "nostar", "replace", "append")]
    if starring.split()[::2] != ["*" * (k + 1) for k in range(len(stars))]:
        unused.append("star()'s symbols")
    notes = [not_written("using").message + " The table has save()."] if file is not None else []
    notes += (
        [f"These options of {line.command} were not applied: {', '.join(unused)}."]
        if unused
        else []
    )
    return table(columns, notes=" ".join(notes), **options)


def _take(given: dict[str, str | None], spelling: str) -> str | None:
    return next((given.pop(word) for word in list(given) if expand(word, [spelling])), None)


COMMANDS = (
    Command(name="eststo", aliases=("_eststo",), run=eststo, role="report"),
    Command(name="ESTimates", run=estimates, role="report"),
    Command(name="esttab", aliases=("estout",), run=esttab, role="report"),
)
