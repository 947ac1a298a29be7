"""Read the head of a foreach or forvalues loop."""

from __future__ import annotations

import re

from did.errors import DidError
from did.interop.stata.macros import Macros, require_defined, words_of
from did.interop.stata.syntax import MAX_NUMBERS, expand, number_as_text, numlist

_FORVALUES = re.compile(r"forv(?:a(?:l(?:u(?:es?)?)?)?)?\s+(\w+)\s*=(.+)")
_FOREACH = re.compile(r"foreach\s+(\w+)\s+(?:in\b|of\s+(\w+))(.*)")
_SOURCES = ("LOCal", "GLObal", "VARlist", "NEWlist", "NUMlist")


def loop_of(head: str, macros: Macros) -> tuple[str, list[str]] | None:
    """Return the local's name and its values, or None if this is no loop."""
    if match := _FORVALUES.fullmatch(head):
        require_defined(head)
        return match[1], _counted(match[2])
    match = _FOREACH.fullmatch(head)
    if match is None:
        return None
    name, kind, text = match[1], match[2] and expand(match[2], _SOURCES), match[3].strip()
    if match[2] and not kind:
        raise DidError(f"foreach takes a local, global, varlist or numlist, not {match[2]}.")
    if kind in ("LOCal", "GLObal"):
        text = macros.expanded(f"`{text}'" if kind == "LOCal" else f"${text}")
    require_defined(text)
    if kind == "NUMlist":
        return name, list(map(number_as_text, numlist(text)))
    values = macros.variables(text) if kind == "VARlist" else words_of(text)
    if len(values) > MAX_NUMBERS:
        raise DidError(f"A loop takes at most {MAX_NUMBERS:,} values.")
    return name, values


def _counted(text: str) -> list[str]:
    """Unlike a numlist, 5/1 counts nothing."""
    ends = re.fullmatch(r"\s*(-?\d+)\s*/\s*(-?\d+)\s*", text)
    return [] if ends and int(ends[1]) > int(ends[2]) else list(map(number_as_text, numlist(text)))
