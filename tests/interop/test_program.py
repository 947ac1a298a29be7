"""What the commands declare."""

import pkgutil

import pytest

from did.engines import METHODS
from did.interop import PROGRAMS
from did.interop.r import functions
from did.interop.stata import commands
from did.interop.stata.command import Command


def modules_in(package):
    return {module.name for module in pkgutil.iter_modules(package.__path__)}


def test_every_command_is_listed_once():
    declared = []
    for module in (getattr(commands, name) for name in modules_in(commands)):
        declared += getattr(module, "COMMANDS", ())
        declared += [each for each in vars(module).values() if isinstance(each, Command)]
    names = [name for command in commands.COMMANDS for name in (command.name, *command.aliases)]
    assert set(declared) <= set(commands.COMMANDS) and len(set(names)) == len(names)
    assert {function.name for function in functions.FUNCTIONS} <= modules_in(functions)


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_commands_name_methods_and_variances_that_exist(program):
    for command in program.counterparts:
        assert command.method is None or command.method in METHODS
        if command.write:
            assert all(METHODS[command.method].takes("vcov", vcov) for vcov in command.vcovs)
