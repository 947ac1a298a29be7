"""Cut Stata text into commands: ``command varlist [if] [in] [weight] [, options]``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from did.errors import DidError

MAX_LENGTH = 100_000
MAX_NUMBERS = 2_500  # Stata's own limit on a list of numbers

# A string, which stays; a continuation, a block comment, and a comment to the end of the line.
_COMMENT = re.compile(r'("[^"\n]*")|(?<!\S)///.*\n?|/\*(?s:.*?)\*/|(?<!\S)//.*')
_PREFIX = re.compile(
    r"(?:\.\s+|(?:qui|quie|quiet|quietl|quietly|noi|noisily)\b[\s:]*|(?:xi|eststo\b[\w ]*)\s*:\s*)*"
)
_WEIGHT = re.compile(r"\[\s*([a-z]+)\s*=(?!=)(.+)\]")
_CLOSERS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Line:
    """A command's parts, as typed. An option's argument is None if it has no brackets."""

    command: str
    main: str
    condition: str | None
    rows: str | None
    weight: tuple[str, str] | None
    options: tuple[tuple[str, str | None], ...]


def lines_of(text: str) -> list[Line]:
    if not isinstance(text, str):
        raise DidError(f"The Stata command comes first and is text; got a {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise DidError(f"The text has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    plain = _COMMENT.sub(lambda match: match[1] or " ", text.replace("\r", ""))
    commands = [line.replace("\t", " ").strip() for line in plain.split("\n")]
    return [_line(command) for command in commands if command and not command.startswith("*")]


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


def _cut(text: str, pattern: str) -> tuple[str, str | None]:
    match = re.search(pattern, outline(text))
    return (text[: match.start()], text[match.end() :]) if match else (text, None)


def _line(text: str) -> Line:
    if macro := re.search(r"`[^'\s]*'?|\$\{?\w+", re.sub(r'"[^"]*"', "", text)):
        raise DidError(f"Macros such as {macro[0]} are not expanded; write out what it stands for.")
    match = re.fullmatch(rf"{_PREFIX.pattern}(\w+)(.*)", text)
    if match is None:
        raise DidError(f"Expected a Stata command at the start of: {text}")
    rest, options = _cut(match[2], ",")
    weight = None
    for brackets in pieces(rest, r"\[_*\]"):
        if clause := _WEIGHT.fullmatch(brackets):
            weight = clause[1], clause[2].strip()
            rest = rest.replace(brackets, " ", 1)
    rows = re.search(r"\sin\s+(\S+)", outline(rest))
    if rows:
        rest = rest.replace(rows[0], " ", 1)
    main, condition = _cut(rest, r"(?<![\w.])if\b")
    return Line(
        command=match[1],
        main=main.strip(),
        condition=condition,
        rows=rows[1] if rows else None,
        weight=weight,
        options=options_of(options),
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


def numlist(text: str) -> list[float]:
    """Read a list such as ``-3 0/4 6(2)10``."""
    values: list[float] = []
    for word in re.sub(r"\s*/\s*", "/", text).replace(",", " ").split():
        if match := re.fullmatch(r"(-?\d+)(?:/|\((-?[1-9]\d*)\))(-?\d+)", word):
            first, last = int(match[1]), int(match[3])
            step = int(match[2] or (1 if last >= first else -1))
            values += range(first, last + (1 if step > 0 else -1), step)[: MAX_NUMBERS + 1]
        else:
            values.append(number(word))
    if not 0 < len(values) <= MAX_NUMBERS:
        raise DidError(f"expected 1 to {MAX_NUMBERS:,} numbers, as in 0/5")
    return values
