"""List the public interface, a fact to a line. Run this file to write interface.txt."""

import inspect
import json
import re
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pandas as pd
from specimens import specimens, tables

import did
from did import cli

FILE = Path(__file__).with_suffix(".txt")


def entries(name, member):
    """Give each argument and each choice its own line, so that a new one changes no old line."""
    if not (inspect.isfunction(member) or inspect.ismethod(member)):
        yield name
        return
    yield f"{name}()"
    parameters = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
    for at, own in enumerate(parameters):
        place = f"{at}: " if own.kind == own.POSITIONAL_OR_KEYWORD else ""
        literals = "".join(re.findall(r"Literal\[.*?\]", str(own.annotation)))
        yield f"{name}({place}{own.replace(annotation=own.empty)})"
        for choice in re.findall(r"'(.*?)'", literals):
            yield f"{name}({own.name}) takes {choice}"


def functions():
    for prefix, module in (("", did), ("r.", did.r), ("datasets.", did.datasets)):
        for name in module.__all__:
            yield from entries(prefix + name, getattr(module, name))


def attributes():
    """Classes outside ``did.__all__`` go by the call that returns them."""
    seen = {pd.DataFrame}
    for call, specimen in specimens().items():
        if (kind := type(specimen)) not in seen:
            seen.add(kind)
            owner = kind.__name__ if kind.__name__ in did.__all__ else f"<{call}>"
            for name in (name for name in dir(specimen) if name[0] != "_"):
                yield from entries(f"{owner}.{name}", getattr(kind, name, None))


def columns():
    installed = ("castle", "organ_donations", "union_wages")
    data_sets = {f"datasets.{name}": getattr(did.datasets, name)() for name in installed}
    for call, specimen in (specimens() | data_sets).items():
        for name, frame in tables(specimen).items():
            yield f"<{call}>.{name}: {' '.join(frame.columns)}"


def command_line():
    for action in cli._parser()._actions:
        flag = " ".join(action.option_strings) or action.metavar
        yield f"$ did {flag} {' | '.join(action.choices or ())}".strip()
    with redirect_stdout(StringIO()) as printed:
        cli.main(
            [
                "l_homicide ~ post | sid + year",
                "castle",
                "--format",
                "json",
                "--aggregate",
                "cohort",
            ]
        )
    for key, value in json.loads(printed.getvalue()).items():
        record = value[0] if isinstance(value, list) and value else value
        yield " ".join(["JSON:", key, *(record if isinstance(record, dict) else ())])


def lines():
    return [*functions(), *attributes(), *columns(), *command_line()]


if __name__ == "__main__":
    FILE.write_text("\n".join(lines()) + "\n", "utf-8")
