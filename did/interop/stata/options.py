"""Read a line's options by a table of their spellings and readers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from did.errors import DidError, Note, suggestion
from did.interop.stata import syntax
from did.interop.stata.dataset import Dataset
from did.interop.stata.macros import require_defined

Reader = Callable[[Dataset, str], Any]
# An option is a flag, changes no number, takes an argument, or takes one if it likes.
FLAG, COSMETIC, OPTIONAL = "flag", "cosmetic", "optional"
WRITES = "writes"  # a file or variables, which a note says were not written
Table = Mapping[str, Reader | str]

DISPLAY: Table = dict.fromkeys(
    (
        "NOHEader",
        "NOTABle",
        "NOOMITted",
        "vsquish",
        "NOEMPTYcells",
        "BASElevels",
        "cformat",
        "ALLBASElevels",
        "pformat",
        "sformat",
        "NOLSTRETCH",
        "COEFLegend",
        "NOLOg",
        "NOCI",
        "NOPValues",
        "NOFVLABel",
    ),
    COSMETIC,
)


def read(
    command: str,
    given: tuple[tuple[str, str | None], ...],
    data: Dataset,
    table: Table,
    required: tuple[str, ...] = (),
) -> dict[str, Any]:
    """Return the options by their full names. In the table, capitals mark the abbreviation."""
    options: dict[str, Any] = {}
    names = [spelling.lower() for spelling in table]
    for word, argument in given:
        require_defined(word)
        spelling = syntax.expand(word, table)
        if spelling is None:
            raise DidError(
                f"{command}'s option {word or f'({argument})'} is not supported."
                f"{suggestion(word, names)} These are: {', '.join(names) or 'none'}."
            )
        name, reader = spelling.lower(), table[spelling]
        try:
            if name in options and reader != COSMETIC and given.count((word, argument)) < 2:
                raise DidError("it is given twice")
            if reader == WRITES:
                data.notes += (not_written(f"{name}()" if argument else name),)
            options[name] = _value(reader, argument, data)
        except DidError as error:
            raise type(error)(f"In {command}'s option {name}: {error}") from None
    for name in required:
        if name not in options:
            raise DidError(f"{command} needs the option {name}().")
    return options


def not_written(what: str) -> Note:
    return Note("not written", f"Nothing was written for {what}; no file is ever touched.")


def refuse_options(line: syntax.Line, data: Dataset) -> None:
    """Refuse any weight or option, for a command that takes none."""
    data.refuse_weight(line)
    read(line.command, line.options, data, {})


def _value(reader: Reader | str, argument: str | None, data: Dataset) -> Any:
    if isinstance(reader, str):
        if reader == FLAG and argument is not None:
            raise DidError("it takes no argument")
        return argument or True
    if argument == "" and getattr(reader, "__name__", "").endswith(("varlist", "terms_of")):
        return []  # as from an empty macro
    if not argument:
        raise DidError("it needs an argument in brackets")
    require_defined(argument)
    return reader(data, argument)


def variable(data: Dataset, text: str) -> str:
    names = data.varlist(text)
    if len(names) != 1:
        raise DidError(f"expected one variable, not {len(names)}")
    return names[0]


def number(data: Dataset, text: str) -> float:
    return syntax.number(text)


def count(data: Dataset, text: str) -> int:
    value = syntax.number(text)
    if value % 1 or value < 0:
        raise DidError(f"expected a whole number, not {text}")
    return int(value)


def numlist(data: Dataset, text: str) -> list[float]:
    return syntax.numlist(text)


def one_of(*words: str, **renamed: Any) -> Reader:
    """Read one of some words, as itself or as what it stands for."""
    choices = {word: word for word in words} | renamed

    def reader(data: Dataset, text: str) -> Any:
        word = text.strip('"')
        if word not in choices:
            raise DidError(f"{text} is not supported; choose from {', '.join(choices)}")
        return choices[word]

    return reader


def positional(command: str, data: Dataset, text: str, roles: str) -> list[str]:
    """Read the variables that ``roles`` spells out, as in "Y G T D [D0]"."""
    names, most = data.varlist(text), len(roles.split())
    if not most - roles.count("[") <= len(names) <= most:
        raise DidError(f"{command} takes the variables {roles}; got {len(names)}.")
    return names


def words(data: Dataset, text: str) -> list[str]:
    return text.split()
