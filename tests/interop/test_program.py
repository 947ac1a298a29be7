"""What the commands declare."""

import pkgutil

import pytest

import did
from did.engines import METHODS
from did.interop import PROGRAMS
from did.interop.r import functions
from did.interop.stata import commands


def modules_in(package):
    return {module.name for module in pkgutil.iter_modules(package.__path__)}


def test_every_module_is_listed_once():
    declared = [getattr(commands, name).COMMAND.name for name in modules_in(commands)]
    assert sorted(declared) == sorted(command.name for command in commands.COMMANDS)
    listed = {function.name for function in functions.FUNCTIONS}
    assert listed | set(did.r.__all__) == modules_in(functions)


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_commands_name_methods_and_variances_that_exist(program):
    for command in program.counterparts:
        assert command.method is None or command.method in METHODS
        if command.write:
            assert all(METHODS[command.method].takes("vcov", vcov) for vcov in command.vcovs)
