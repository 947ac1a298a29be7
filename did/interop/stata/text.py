"""Cut a do-file into numbered statements, and those into blocks. Nothing is expanded yet."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from did.errors import DidError

MAX_LENGTH = 100_000
MAX_DEPTH = 20

_PIECE = re.compile(
    r"""(?P<string>`"[^\n]*?"'|"[^"\n]*")
    |(?P<continuation>(?<!\S)///[^\n]*\n?)
    |(?P<block>/\*)
    |(?P<comment>(?<!\S)//[^\n]*)
    |(?P<plain>\w+|[ \t]+|.|\n)""",
    re.VERBOSE,
)
_DELIMIT = re.compile(r"#[ \t]*d(?:e(?:l(?:i(?:m(?:it?)?)?)?)?)?\b[ \t]*(;?)[^\n]*")


@dataclass(frozen=True)
class Statement:
    """``number`` is the line on which it starts. One that opens a brace has a ``body``."""

    number: int
    text: str
    body: tuple[Statement, ...] | None = None

    @property
    def size(self) -> int:
        return 1 + sum(statement.size for statement in self.body or ())


def statements_of(text: str) -> tuple[Statement, ...]:
    if not isinstance(text, str):
        raise DidError(f"The Stata command comes first and is text; got a {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise DidError(f"The text has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    blocks: list[list[Statement]] = [[]]
    for statement in _flat(text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")):
        if statement.text == "}":
            if len(blocks) == 1:
                raise DidError(f"Line {statement.number}: this brace closes nothing.")
            body = tuple(blocks.pop())
            blocks[-1][-1] = replace(blocks[-1][-1], body=body)
        elif statement.text.endswith("{"):
            if len(blocks) > MAX_DEPTH:
                raise DidError(f"Line {statement.number}: blocks nest at most {MAX_DEPTH} deep.")
            blocks[-1].append(replace(statement, text=statement.text[:-1].strip()))
            blocks.append([])
        else:
            blocks[-1].append(statement)
    if len(blocks) > 1:
        raise DidError(f"Line {blocks[-2][-1].number}: this brace is never closed.")
    return tuple(blocks[0])


def _flat(text: str) -> Iterator[Statement]:
    end, at, line, first, pieces = "\n", 0, 1, 1, list[str]()
    while at < len(text):
        start = at
        if not pieces and (directive := _DELIMIT.match(text, at)):
            end, at = directive[1] or "\n", directive.end()
            continue
        piece, at = _next_piece(text, at)
        if piece == end:
            yield from _statement(first, pieces)
            pieces = []
        elif pieces or piece.strip():
            first = first if pieces else line
            pieces.append(" " if piece.isspace() else piece)
        line += text.count("\n", start, at)
    yield from _statement(first, pieces)


def _next_piece(text: str, at: int) -> tuple[str, int]:
    """Return the next piece, with a space for a comment, and where it ends."""
    match = _PIECE.match(text, at)
    assert match is not None
    if match.lastgroup != "block":
        return match[0] if match.lastgroup in ("string", "plain") else " ", match.end()
    depth = 0  # these comments nest
    for mark in re.compile(r"/\*|\*/").finditer(text, at):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return " ", mark.end()
    return " ", len(text)


def _statement(number: int, pieces: list[str]) -> Iterator[Statement]:
    text = re.sub(r"^\.\s+", "", "".join(pieces).strip())  # a log puts a dot before each command
    if re.match(r"\}\s*else\b", text):
        yield Statement(number, "}")
        text = text[1:].strip()
    if text and not text.startswith(("*", "//")):
        yield Statement(number, text)
