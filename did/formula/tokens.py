"""Cut a formula into tokens, with brackets nested, and point at a character that is wrong."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from did.errors import DidError

MAX_LENGTH = 100_000
MAX_NESTING = 30

NAME = r"[^\W\d][\w.\u0300-\u036f]*"  # with combining accents
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>{NAME})
      | (?P<quoted>`(?:[^`]|``)+`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>\*\*|%in%|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A name, number, string or symbol, or a bracket group with its ``inner`` tokens."""

    kind: str
    source: str
    start: int
    end: int
    inner: tuple[Token, ...] = ()

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")

    @property
    def name(self) -> str:
        return self.text[1:-1].replace("``", "`") if self.kind == "quoted" else self.text

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols

    def error(self, message: str) -> DidError:
        return syntax_error(self.source, self.start, message)


@dataclass(frozen=True)
class Run:
    """Consecutive tokens. ``start`` says where they are even when there are none."""

    source: str
    start: int
    tokens: tuple[Token, ...]

    @classmethod
    def inside(cls, group: Token) -> Run:
        return cls(group.source, group.start + 1, group.inner)

    @property
    def text(self) -> str:
        return self.source[self.tokens[0].start : self.tokens[-1].end] if self.tokens else ""

    def split(self, *separators: str) -> list[Run]:
        runs, start, first = [], self.start, 0
        for position, token in enumerate(self.tokens):
            if token.is_symbol(*separators):
                runs.append(Run(self.source, start, self.tokens[first:position]))
                start, first = token.end, position + 1
        return [*runs, Run(self.source, start, self.tokens[first:])]

    def error(self, message: str) -> DidError:
        position = self.tokens[0].start if self.tokens else self.start
        return syntax_error(self.source, position, message)

    def error_after(self, message: str) -> DidError:
        position = self.tokens[-1].end if self.tokens else self.start
        return syntax_error(self.source, position, message)


def syntax_error(source: str, position: int, message: str) -> DidError:
    first = max(0, position - 70)
    excerpt = re.sub(r"\s", " ", source[first : position + 70])
    return DidError(f"{message}\n    {excerpt}\n    {' ' * (position - first)}^")


@lru_cache(maxsize=256)  # a fit reads its terms several times
def tokenize(source: str) -> Run:
    if len(source) > MAX_LENGTH:
        raise DidError(f"The formula has {len(source):,} characters; the limit is {MAX_LENGTH:,}.")
    open_brackets: list[Token] = []
    levels: list[list[Token]] = [[]]
    for match in _TOKEN.finditer(source):
        token = Token(str(match.lastgroup), source, *match.span())
        if token.is_symbol("`", '"', "'"):
            raise token.error("This quote is never closed.")
        if token.is_symbol(*_CLOSERS):
            if len(open_brackets) == MAX_NESTING:
                raise token.error(f"Brackets may nest at most {MAX_NESTING} deep.")
            open_brackets.append(token)
            levels.append([])
        elif token.is_symbol(*_CLOSERS.values()):
            if not open_brackets or _CLOSERS[open_brackets[-1].text] != token.text:
                raise token.error("This bracket closes nothing.")
            opener, inner = open_brackets.pop(), tuple(levels.pop())
            levels[-1].append(Token(opener.text, source, opener.start, token.end, inner))
        elif token.kind != "space":
            levels[-1].append(token)
    if open_brackets:
        raise open_brackets[-1].error("This bracket is never closed.")
    return Run(source, 0, tuple(levels[0]))


def quote(name: str) -> str:
    """Spell a column name so that the formula reads it back unchanged."""
    return name if re.fullmatch(NAME, name) else f"`{name.replace('`', '``')}`"
