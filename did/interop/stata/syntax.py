"""Cut a Stata command into its parts: ``command varlist [if] [in] [weight] [, options]``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from did.errors import DidError

MAX_NUMBERS = 2_500  # Stata's own limit on a list of numbers

_WEIGHT = re.compile(r"\[\s*([a-z]*)\s*=(?!=)(.+)\]")
_CLOSERS = {"(": ")", "[": "]"}


class StataError(DidError):
    """Stata would stop here too, so capture may swallow it. ``code`` then becomes _rc."""

    code = 111


class AlreadyDefined(StataError):
    code = 110


@dataclass(frozen=True)
class Line:
    """A command's parts, as typed. An option's argument is None if it has no brackets.

    ``rest`` is all that follows the command's name.
    """

    command: str
    main: str
    condition: str | None
    rows: str | None
    weight: tuple[str, str] | None
    options: tuple[tuple[str, str | None], ...]
    rest: str = ""


def outline(text: str) -> str:
    """Blank what lies inside quotes and brackets, so that a search sees only the top level."""
    awaited: list[str] = []
    characters, quoted = [], False
    for character in text:
        if not quoted and character in ")]" and (not awaited or awaited.pop() != character):
            raise DidError(f"A {character} closes nothing in: {text}")
        characters.append("_" if awaited or quoted else character)
        quoted ^= character == '"'
        if not quoted and character in _CLOSERS:
            awaited.append(_CLOSERS[character])
    if awaited or quoted:
        raise DidError(f"A bracket or quote is never closed in: {text}")
    return "".join(characters)


def pieces(text: str, pattern: str) -> list[str]:
    """Return the matches of a pattern at the top level."""
    return [text[slice(*match.span())] for match in re.finditer(pattern, outline(text))]


def cut(text: str, pattern: str) -> tuple[str, str | None]:
    match = re.search(pattern, outline(text))
    return (text[: match.start()], text[match.end() :]) if match else (text, None)


def command_of(text: str) -> tuple[str, str]:
    """Return the first word, and the rest."""
    match = re.fullmatch(r"(\w+|!)(.*)", text)
    if match is None:
        raise DidError(f"Expected a Stata command at the start of: {text}")
    return match[1], match[2].strip()


def line_of(text: str) -> Line:
    command, whole = command_of(text)
    rest, options = cut(f" {whole}", ",")
    # A second comma leads back from the options to an if, in or weight.
    if options and (later := re.search(r",\s*(if\b|in\s|\[)", outline(options))):
        qualifiers, further = cut(options[later.start() + 1 :], ",")
        rest, options = f"{rest} {qualifiers}", f"{options[: later.start()]} {further or ''}"
    weight = None
    for brackets in pieces(rest, r"\[_*\]"):
        if clause := _WEIGHT.fullmatch(brackets):
            weight = clause[1] or "weight", clause[2].strip()
            rest = rest.replace(brackets, " ", 1)
    rows = re.search(r"\sin\s+(\S+)", outline(rest))
    if rows:
        rest = rest.replace(rows[0], " ", 1)
    main, condition = cut(rest, r"(?<![\w.])if\b")
    return Line(
        command=command,
        main=main.strip(),
        condition=condition,
        rows=rows[1] if rows else None,
        weight=weight,
        options=options_of(options),
        rest=whole,
    )


def options_of(text: str | None) -> tuple[tuple[str, str | None], ...]:
    options = []
    for option in pieces(text or "", r"[^\s,(]+(?:\s*\(_*\))?|\(_*\)"):
        name, bracket, rest = option.partition("(")
        options.append((name.strip(), rest[:-1].strip() if bracket else None))
    return tuple(options)


def expand(word: str, spellings: Iterable[str]) -> str | None:
    """Find the name that a word abbreviates. Capitals mark the least that must be typed."""
    for spelling in spellings:
        capitals = [place for place, letter in enumerate(spelling, 1) if letter.isupper()]
        length = max(capitals, default=len(spelling))
        if len(word) >= length and spelling.lower().startswith(word):
            return spelling
    return None


def legal_name(name: str) -> str:
    """Spell a column's name as Stata can."""
    return re.sub(r"\W", "_", name)


def number(text: str) -> float:
    if not re.fullmatch(r"[-+]?(\d{1,15}\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text.strip()):
        raise DidError(f"expected a number, not {text!r}")
    return int(float(text)) if float(text) % 1 == 0 else float(text)


def number_as_text(value: float) -> str:
    return "." if math.isnan(value) else f"{value:.16g}"


def numlist(text: str) -> list[float]:
    """Read a list such as ``-3 0/4 6(2)10``."""
    values: list[float] = []
    for word in re.sub(r"\s*([/()])\s*", r"\1", text).replace(",", " ").split():
        if match := re.fullmatch(r"([^/(]+)(?:/|\((.+)\))(.+)", word):
            first, last = number(match[1]), number(match[3])
            step = number(match[2]) if match[2] else 1 if last >= first else -1
            count = min(math.floor((last - first) / step + 1e-9), MAX_NUMBERS) + 1 if step else 0
            values += [round(first + k * step, 12) for k in range(count)]
        else:
            values.append(number(word))
        if len(values) > MAX_NUMBERS:
            break
    if not 0 < len(values) <= MAX_NUMBERS:
        raise DidError(f"expected 1 to {MAX_NUMBERS:,} numbers, as in 0/5")
    return values
