"""Other programs: their calls are read, our fits are written as their code, and laid out as theirs.

Importing this package plugs ``to_r``, ``to_stata`` and ``summary(style=...)`` into the results.
"""

from __future__ import annotations

from did.errors import unknown
from did.interop import maketables
from did.interop.program import Program
from did.interop.r.functions import R
from did.interop.stata.commands import STATA
from did.report.page import Page
from did.results import Effects, Result, extensions
from did.results.call import Call

PROGRAMS = {"r": R, "stata": STATA}

maketables.register_when_imported()


@extensions.written_code.provide
def written_code(program: str, call: Call) -> str:
    return PROGRAMS[program].code(call)


@extensions.styled_summary.provide
def styled_summary(style: str, source: Result | Effects) -> Page:
    return _program_of(style).summary(source)


def _program_of(style: str) -> Program:
    if not isinstance(style, str) or style.lower() not in PROGRAMS:
        raise unknown("style", style, PROGRAMS)
    return PROGRAMS[style.lower()]
