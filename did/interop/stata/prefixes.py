"""What may come before a command: quietly, capture, by, xi and eststo."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from did.errors import DidError

_MUTED = re.compile(
    r"(?:qui(?:e(?:t(?:ly?)?)?)?|n(?:o(?:i(?:s(?:i(?:ly?)?)?)?)?)?)(?:\s*:\s*|\s+|$)"
)
_CAPTURE = re.compile(r"cap(?:t(?:u(?:re?)?)?)?(?:\s*:\s*|\s+|$)")
_VERSION = re.compile(r"version\s+[\d.]+\s*:\s*")
_XI = re.compile(r"xi(?:\s*,[^:]*)?\s*:\s*")
_ESTSTO = re.compile(r'_?eststo\b\s*([^\s:,]*)\s*(?:,(?:"[^"]*"|[^:"])*)?:\s*')
_BY = re.compile(r"by(?:s(?:o(?:rt?)?)?)?\s+([^:(,]*)(?:\(([^)]*)\))?\s*(?:,[^:]*)?:\s*")


@dataclass(frozen=True)
class Prefixes:
    """``by`` has the varlists of the groups and of the order within them. ``stored`` is the name
    that eststo gives, which may be empty.
    """

    is_captured: bool = False
    by: tuple[str, str] | None = None
    stored: str | None = None


def without_prefixes(text: str) -> tuple[Prefixes, str]:
    found = Prefixes()
    while True:
        if match := _CAPTURE.match(text):
            found = replace(found, is_captured=True)
        elif match := _ESTSTO.match(text):
            found = replace(found, stored=match[1])
        elif match := _BY.match(text):
            if found.by:
                raise DidError("A command takes one by prefix.")
            found = replace(found, by=(match[1], match[2] or ""))
        elif match := _XI.match(text):
            text = text[: match.end()] + _as_factor_variables(text[match.end() :])
        elif not (match := _MUTED.match(text) or _VERSION.match(text)):
            return found, text
        text = text[match.end() :]


def _as_factor_variables(text: str) -> str:
    """Respell xi's interactions, i.a*i.b, i.a*x and i.a|x. The model is the same."""
    text = re.sub(r"\b(i\.\w+)\*(i\.\w+)", r"\1##\2", text)
    text = re.sub(r"\b(i\.\w+)\*(\w+)", r"\1##c.\2", text)
    return re.sub(r"\b(i\.\w+)\|(\w+)", r"\2 \1#c.\2", text)
