"""Other programs: we read their calls, write our fits as their code, and lay fits out as theirs."""

from __future__ import annotations

from did.errors import unknown
from did.interop.program import Program
from did.interop.r.functions import R
from did.interop.stata.commands import STATA
from did.report.page import Page
from did.results import Effects, Result
from did.results.call import Call

PROGRAMS = {"r": R, "stata": STATA}


def written_code(program: str, call: Call) -> str:
    return PROGRAMS[program].code(call)


def styled_summary(style: str, source: Result | Effects) -> Page:
    return _program_of(style).summary(source)


def _program_of(style: str) -> Program:
    if not isinstance(style, str) or style.lower() not in PROGRAMS:
        raise unknown("style", style, PROGRAMS)
    return PROGRAMS[style.lower()]
