"""Locals and globals.

Stata reads an undefined macro as empty, so a forgotten ``$controls`` would silently change the
model. Here it leaves a mark, and a line that computes anything with that mark is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from did.errors import DidError

MAX_LENGTH = 100_000
MAX_EXPANSIONS = 2_000  # in one line
UNDEFINED = "\ue000"

# An innermost macro. A compound quote, `"…"', is none.
_MACRO = re.compile(r"""`(?!")([^`'$]*)'|\$\{([^${}`]*)\}|\$([^\W\d]\w*+)(?!`)""")
_WORD = re.compile(r"""`"(.*?)"'|"([^"]*)"|(\S+)""")
_STEP = re.compile(r"(\+\+|--)?(\w+)(\+\+|--)?")


def words_of(text: str) -> list[str]:
    """Split at spaces, but keep what is quoted together."""
    return [match[match.lastindex or 0] for match in _WORD.finditer(text)]


def unquoted(text: str) -> str:
    match = re.fullmatch(r"""`"(.*)"'|"(.*)\"""", text.strip())
    return match[match.lastindex or 0] if match else text.strip()


def require_defined(text: str) -> None:
    if match := re.search(f"{UNDEFINED}(.*?){UNDEFINED}", text):
        raise DidError(
            f"The macro {match[1]} is not defined in this text, and Stata would read it as empty. "
            "Define it on an earlier line, or write out what it stands for."
        )


@dataclass
class Macros:
    """``value`` turns an expression into text, and ``variables`` a varlist into names."""

    value: Callable[[str], str]
    variables: Callable[[str], list[str]]
    locals: dict[str, str] = field(default_factory=dict)
    globals: dict[str, str] = field(default_factory=dict)

    def expanded(self, text: str) -> str:
        own = re.match(r"(?:loc|gl)\w*\s+(\w+)\b", text)  # a list may be built up from nothing
        for _ in range(MAX_EXPANSIONS):
            match = _MACRO.search(text)
            if match is None:
                return text
            name = match[match.lastindex or 0].strip()
            value = self._local(name) if match.lastindex == 1 else self.globals.get(name)
            if value is None:
                value = "" if own and own[1] == name else f"{UNDEFINED}{name}{UNDEFINED}"
            text = text[: match.start()] + value + text[match.end() :]
            if len(text) > MAX_LENGTH:
                raise DidError(f"The macros make this line longer than {MAX_LENGTH:,} characters.")
        raise DidError(f"A line may expand at most {MAX_EXPANSIONS:,} macros.")

    def _local(self, name: str) -> str | None:
        if name in self.locals or name.isidentifier() or name.isdigit():
            return self.locals.get(name)
        if (step := _STEP.fullmatch(name)) and step[2] in self.locals:
            before, after = self.locals[step[2]], self._step(step[2], step[1] or step[3])
            return after if step[1] else before
        try:
            return self.function(name[1:]) if name.startswith(":") else self.value(name.lstrip("="))
        except DidError:  # which matters only if a line that computes something uses it
            return None

    def _step(self, name: str, sign: str) -> str:
        self.locals[name] = self.value(f"{self.locals[name]} {sign[0]} 1")
        return self.locals[name]

    def define(self, text: str, is_global: bool) -> None:
        """Read what follows local or global."""
        if (step := _STEP.fullmatch(text)) and (step[1] or step[3]) and step[2] in self.locals:
            self._step(step[2], step[1] or step[3])
            return
        match = re.fullmatch(r"(\w+)\s*([=:]?)(.*)", text)
        if match is None:
            raise DidError("local and global are followed by a name, and then by its text.")
        name, sign, rest = match.groups()
        value: str | None = unquoted(rest)
        if sign:
            value = self._local(sign + rest)
        value = f"{UNDEFINED}{name}{UNDEFINED}" if value is None else value
        (self.globals if is_global else self.locals)[name] = value

    def function(self, text: str) -> str:
        """Give the extended macro functions that build lists."""
        require_defined(text)
        if match := re.fullmatch(r"\s*word\s+count\b(.*)", text):
            return str(len(words_of(match[1])))
        if match := re.fullmatch(r"\s*word\s+([1-9]\d{0,8})\s+of\b(.*)", text):
            return "".join(words_of(match[2])[int(match[1]) - 1 :][:1])
        if match := re.fullmatch(r"\s*list\s+sizeof\s+(\w+)\s*", text):
            return str(len(words_of(self.expanded(f"`{match[1]}'"))))
        if match := re.fullmatch(r"\s*list\s+(\w+)\s*-\s*(\w+)\s*", text):
            left, right = (self.expanded(f"`{name}'") for name in match.groups())
            require_defined(left + right)
            return " ".join(word for word in left.split() if word not in right.split())
        raise DidError(f"The macro function {text.strip()} is not supported.")
