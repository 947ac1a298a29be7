"""The commands that change no number."""

from __future__ import annotations

import re

from did.errors import DidError
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.syntax import Line

_SILENT = (
    "log cmdlog NOTEs FORMat compress VERSion cd pwd cls DIsplay which ssc net adopath "
    "sysdir timer pause discard about grstyle numlabel ERETurn RETurn estadd"
)
# These would show or write something, and a warning says that they did not.
_SKIPPED = (
    "List Describe codebook BRowse EDit Help tabstat table tab1 tab2 xtsum xtdescribe xtdes xttab "
    "CORrelate pwcorr ttest inspect misstable distinct unique assert isid GRaph TWoway SCatter "
    "line HISTogram kdensity xtline tsline binscatter panelview grc1leg grc1leg2 SAve saveold "
    "export outsheet outreg outreg2 putexcel putdocx translate mkdir regsave"
)


def silent(line: Line, data: Dataset) -> None:
    if line.command.startswith("eret") and not re.match(r"l|di", line.rest):
        raise DidError("Of ereturn's subcommands, only list and display are supported.")


def skipped(line: Line, data: Dataset) -> None:
    data.memory.returned = {}
    data.memory.skipped.append(line.command)


def label(line: Line, data: Dataset) -> None:
    """Only encode depends on a label."""
    if match := re.match(r"de\w*\s+(\w+)", line.rest):
        data.memory.labels.add(match[1])


def set_(line: Line, data: Dataset) -> None:
    if match := re.match(r"varabbrev\s+(on|off)", line.rest):
        data.memory.abbreviates = match[1] == "on"
    if re.match(r"l(?:e|ev|eve|evel)?\s+(?!95\b(?!\.)|\s)", line.rest):
        raise DidError("set level is not supported; give level() to each command.")
    if re.match(r"obs?\b", line.rest):
        raise DidError("set obs adds rows. Make the table in pandas.")


COMMANDS = (
    Command(name="LAbel", run=label, role="text"),
    Command(name="clear", aliases=tuple(_SILENT.split()), run=silent, role="text"),
    Command(name="ds", aliases=tuple(_SKIPPED.split()), run=skipped, role="text"),
    Command(name="SEt", run=set_, role="text"),
)
