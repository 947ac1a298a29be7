"""Run the statements of a Stata text in turn."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from did.errors import DidError, listing, suggestion, warn
from did.interop.stata.command import Command
from did.interop.stata.commands import COMMANDS
from did.interop.stata.dataset import Dataset
from did.interop.stata.loops import loop_of
from did.interop.stata.macros import UNDEFINED, require_defined
from did.interop.stata.memory import Estimation
from did.interop.stata.prefixes import Prefixes, without_prefixes
from did.interop.stata.refusals import refusal
from did.interop.stata.syntax import Line, StataError, command_of, expand, line_of, pieces
from did.interop.stata.text import Statement, statements_of
from did.results import Result

MAX_STATEMENTS = 20_000  # counting each pass of a loop
_BY_NAME = {name: command for command in COMMANDS for name in (command.name, *command.aliases)}


def stata(command: str, data: Any) -> Any:
    """Run Stata's commands on a table, with their own defaults.

    >>> import did
    >>> castle = did.datasets.castle()
    >>> res = did.stata("csdid l_homicide, ivar(sid) time(year) gvar(first_post)", castle)
    >>> round(res.att.estimate, 6)
    0.110383
    >>> fit = did.stata("reghdfe l_homicide post if year > 2001, a(sid year) cl(sid)", castle)
    >>> list(fit.params.index)
    ['post', '_cons']

    command : one line, or part of a do-file with its macros, loops and preparation. The manual's
        page for Stata users lists the commands. The text is parsed, never executed, and no file
        is read or written. What is not supported is refused by name, with its line's number.
    data : a table or a file's path. It is not changed.

    The last output is returned: a fit, a test, esttab's table or a plot's axes. A fit's
    ``summary(style="stata")`` has Stata's layout.
    """
    statements = statements_of(command)
    session = Session(Dataset.of(data), numbers_lines=sum(s.size for s in statements) > 1)
    session.check(statements)
    session.run(statements)
    if session.output is None:
        raise DidError("The text has no command that estimates anything.")
    if skipped := session.data.memory.skipped:
        warn(f"Nothing was shown or written for {listing(list(dict.fromkeys(skipped)), 8)}.")
    return session.output


class Session:
    def __init__(self, data: Dataset, numbers_lines: bool = True) -> None:
        self.data, self.output = data, None
        self._numbers_lines = numbers_lines
        self._n_run = 0

    def check(self, statements: Sequence[Statement]) -> None:
        """Refuse an unknown command before anything is estimated."""
        for statement in statements:
            with self._locating(statement):
                text = without_prefixes(statement.text)[1]
                is_literal = re.match(r"(\w+|!)(?![\w`$])", text)
                if statement.body is None and is_literal and is_literal[1] not in ("if", "else"):
                    _command_named(*command_of(text))
            self.check(statement.body or ())

    def run(self, statements: Sequence[Statement], passes: int = 1) -> None:
        """``passes`` is how often the enclosing loops will run these."""
        was_true = None  # the last condition, while an else may follow
        for statement in statements:
            with self._locating(statement):
                self._n_run += 1
                self._require_few(self._n_run)
                was_true = self._run_one(statement, passes, was_true)

    @contextmanager
    def _locating(self, statement: Statement) -> Iterator[None]:
        try:
            yield
        except DidError as error:
            is_refused = refusal(statement.text.partition(" ")[0])
            if not hasattr(error, "line") and (self._numbers_lines or is_refused):
                error.args = (f"Line {statement.number}: {error}".replace(UNDEFINED, ""),)
                error.line = statement.number  # type: ignore[attr-defined]
            raise

    def _require_few(self, count: int) -> None:
        if count > MAX_STATEMENTS:
            raise DidError(f"With its loops, the text would run over {MAX_STATEMENTS:,} commands.")

    def _run_one(self, statement: Statement, passes: int, was_true: bool | None) -> bool | None:
        text = statement.text
        if match := re.match(r"else\b\s*", text):
            if was_true is None:
                raise DidError("This else follows no if.")
            if was_true:
                return True
            text = text[match.end() :]
        prefixes, text = without_prefixes(self.data.memory.macros.expanded(text))
        memory = self.data.memory
        n_skipped = len(memory.skipped)
        try:
            holds = self._run_plain(replace(statement, text=text), prefixes, passes)
        except StataError as error:
            if not prefixes.is_captured:
                raise
            memory.scalars["_rc"] = error.code
            return None
        if prefixes.is_captured:  # a command that was skipped, such as assert, might have failed
            memory.scalars["_rc"] = 0 if len(memory.skipped) == n_skipped else None
        return holds

    def _run_plain(self, statement: Statement, prefixes: Prefixes, passes: int) -> bool | None:
        """Return whether the condition held, if the statement has one."""
        text, body = statement.text, statement.body
        if match := re.match(r"if\b(.*)", text):
            condition, command = (match[1], "") if body is not None else _condition_first(match[1])
            holds = bool(self.data.scalar(condition) != 0)
            if holds:
                self.run(body if body is not None else [replace(statement, text=command)], passes)
            return holds
        if body is None:
            if text:
                self._command(text, prefixes)
        elif loop := loop_of(text, self.data.memory.macros):
            name, values = loop
            self._require_few(passes * len(values) * max(statement.size - 1, 1))
            for value in values:
                self.data.memory.macros.locals[name] = value
                self.run(body, passes * len(values))
        elif text:
            raise DidError(refusal(command_of(text)[0]) or "Only loops and if open a block.")
        else:
            self.run(body, passes)
        return None

    def _command(self, text: str, prefixes: Prefixes) -> None:
        data, (word, rest) = self.data, command_of(text)
        if UNDEFINED in rest[:1]:
            require_defined(rest)
        command = _command_named(word, rest)
        if command.role == "text":
            output = command.run(Line(word, rest, None, None, None, (), rest), data)
        else:
            line = line_of(text)
            if command.role != "report":
                require_defined(f"{line.main} {line.condition} {line.weight} {prefixes.by}")
            if prefixes.by and not command.takes_by:
                raise DidError(f"{word} takes no by prefix here. Loop over the groups with if.")
            with data.grouped(prefixes.by):
                output = self._dispatch(command, line)
        if prefixes.stored is not None:
            data.memory.store(prefixes.stored)
        if output is not None:
            self.output = output

    def _dispatch(self, command: Command, line: Line) -> Any:
        data = self.data
        if command.role == "postestimation" and (line.condition or line.rows or line.weight):
            raise DidError(f"{line.command} takes no if, in or weight.")
        if command.role != "estimation":
            return command.run(line, data)
        sample = data.sample(line)
        output = command.run(line, sample)
        made = output if isinstance(output, Estimation) else Estimation.of(output)
        if isinstance(made.output, Result):
            made = replace(made, output=_with_origins(made.output, sample))
        data.memory.active = replace(made, command=command.name.lower(), rows=np.copy(sample.rows))
        data.memory.returned, data.memory.shown = {}, None
        return made.output


def _condition_first(text: str) -> tuple[str, str]:
    """Split the one-line ``if condition command`` at the first word that is a command."""
    words = pieces(text, r"\S+")
    for at in range(1, len(words)):
        is_operand = re.search(r"[=<>&|+*/!^-]$", words[at - 1])
        if not is_operand and re.fullmatch(r"[a-z_]\w*", words[at]):
            return " ".join(words[:at]), " ".join(words[at:])
    raise DidError("if needs a command, or a brace at the end of its line.")


def _with_origins(result: Result, sample: Dataset) -> Result:
    """Record which variables are not the table's own, so that no code is written on them."""
    call = result._call
    types = call.stored.types | dict.fromkeys(sample.assigned, "derived")
    return replace(result, _call=replace(call, stored=replace(call.stored, types=types)))


def _command_named(word: str, rest: str) -> Command:
    if spelling := expand(word, _BY_NAME):
        return _BY_NAME[spelling]
    if expand(word, ["PRogram"]) and rest.startswith("drop"):
        return _BY_NAME["discard"]
    names = [name.lower() for name in _BY_NAME]
    estimators = [command.name.lower() for command in COMMANDS if command.role == "estimation"]
    raise DidError(
        refusal(word)
        or f"The Stata command {word} is not supported.{suggestion(word, names)} "
        f"These estimate: {', '.join(estimators)}."
    )
