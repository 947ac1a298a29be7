"""Run the lines of a Stata text in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from did.errors import DidError, suggestion
from did.interop.stata.command import Command
from did.interop.stata.commands import COMMANDS
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import Line, expand, lines_of
from did.results import Result


def stata(command: str, data: Any) -> Any:
    """Run a Stata command on a table, with that command's defaults.

    >>> import did
    >>> castle = did.datasets.castle()
    >>> res = did.stata("csdid l_homicide, ivar(sid) time(year) gvar(first_post)", castle)
    >>> round(res.att.estimate, 6)
    0.110383
    >>> fit = did.stata("reghdfe l_homicide post if year > 2001, a(sid year) cl(sid)", castle)
    >>> list(fit.params.index)
    ['post', '_cons']

    command : csdid (as of 1.8x), did_imputation, did2s, did_multiplegt_dyn, did_multiplegt_stat,
        eventstudyinteract, twowayfeweights, bacondecomp, did_had, stute_test, sdid, jwdid, lpdid,
        regress, areg, reghdfe or xtreg. It may follow lines of xtset, generate, replace, egen,
        keep or drop, and be followed by estat, test or testparm. The text is parsed, never
        executed; an option that is not supported is refused by name.
    data : a table or a file's path. It is not changed.

    The last command's output is returned, and its ``summary(style="stata")`` has Stata's layout.
    """
    lines, dataset = lines_of(command), Dataset.of(data)
    # An unknown command is refused before anything is estimated.
    commands = [_command_named(line.command) for line in lines]
    output = None
    for line, known in zip(lines, commands, strict=True):
        if known.role == "statement":
            known.run(line, dataset)
        elif known.role == "postestimation":
            output = _follow(known, line, dataset)
        else:
            output = _estimate(known, line, dataset)
    if output is None:
        raise DidError("The text has no command that estimates anything.")
    return output


def _estimate(command: Command, line: Line, dataset: Dataset) -> Any:
    sample = dataset.sample(line)
    sample.fit = None  # a command sets this if it prints something other than its estimates
    output = command.run(line, sample)
    dataset.fit = output if sample.fit is None else sample.fit
    dataset.average = command.average
    return _with_origins(output, sample) if isinstance(output, Result) else output


def _with_origins(result: Result, sample: Dataset) -> Result:
    """Record which variables are not the table's own, so that no code is written on them."""
    call = result._call
    types = call.stored.types | dict.fromkeys(sample.assigned, "derived")
    return replace(result, _call=replace(call, stored=replace(call.stored, types=types)))


def _follow(command: Command, line: Line, dataset: Dataset) -> Any:
    if line.condition or line.rows or line.weight:
        raise DidError(f"{line.command} takes no if, in or weight.")
    return command.run(line, dataset)


def _command_named(word: str) -> Command:
    commands = {name: command for command in COMMANDS for name in (command.name, *command.aliases)}
    spelling = expand(word, commands)
    if spelling is None:
        names = [name.lower() for name in commands]
        raise DidError(
            f"The Stata command {word} is not supported.{suggestion(word, names)} "
            f"These are: {', '.join(names)}."
        )
    return commands[spelling]
