"""csdid_plot, event_plot and coefplot give our own plot. Of their options, the titles are used."""

from __future__ import annotations

import fnmatch
import re
from typing import Any

import numpy as np

from did.errors import DidError
from did.interop.shared.plots import as_event_study, rows_of
from did.interop.stata.command import Command
from did.interop.stata.commands.tables import stored_outputs
from did.interop.stata.dataset import Dataset
from did.interop.stata.macros import UNDEFINED, words_of
from did.interop.stata.memory import Estimation
from did.interop.stata.syntax import Line, cut, expand, pieces
from did.results import Effects, Result
from did.results.regression import Regression
from did.workflows.plot import plot

_TITLES = {"TItle": "title", "XTItle": "xlabel", "YTItle": "ylabel"}


def _titles(line: Line) -> dict[str, str]:
    return {
        _TITLES[spelling]: " ".join(words_of(cut(text, ",")[0])).replace(UNDEFINED, "")
        for name, text in line.options
        if text and (spelling := expand(name, _TITLES))
    }


def csdid_plot(line: Line, data: Dataset) -> Any:
    memory = data.memory
    output = (memory.shown or memory.estimates(line.command)).output
    if isinstance(output, Result):
        output = output.aggregate("cell")
    if (cohort := dict(line.options).get("group")) and output.kind == "cell":
        output = rows_of(output, np.asarray(output._rows.keys["cohort"]) == float(cohort))
    return output.plot(**_titles(line))


def event_plot(line: Line, data: Dataset) -> Any:
    given, memory = dict(line.options), data.memory
    names = line.main.split() or ["."]
    stubs = [
        str(given.get(key) or default).split()
        for key, default in (("stub_lag", "tau#"), ("stub_lead", "pre#"))
    ]
    series = {}
    for number, name in enumerate(names):
        source = name.partition("#")[0]  # of b#V
        found = memory.matrices.get(source)
        if not isinstance(found, Estimation):
            found = memory.estimates("event_plot", "." if "(" in source else source)
        output = found.output
        if isinstance(output, Regression):
            output = _event_study(output, *(each[min(number, len(each) - 1)] for each in stubs))
        series[source if len(names) > 1 else ""] = output
    first, last = (given.get(key) for key in ("trimlead", "trimlag"))
    window = -float(first.split()[0]) if first else None, float(last.split()[0]) if last else None
    return plot(series, window=window, **_titles(line))


def _event_study(fit: Regression, lag: str, lead: str) -> Effects:
    """Read a regression's dummies by their stubs, in which # stands for the event time."""
    events = {}
    for name in fit.params.index:
        for stub, sign in ((lag, 1), (lead, -1)):
            if match := re.fullmatch(re.escape(stub).replace("\\#", r"(\d+)"), name):
                events[name] = sign * int(match[1])
    if not events:
        raise DidError(
            f"No coefficient is named as in {lag} or {lead}; give stub_lag() and stub_lead()."
        )
    return as_event_study(fit, events)


def coefplot(line: Line, data: Dataset) -> Any:
    names = [
        re.split(r"[,\s]", word.strip("() "))[0] for word in pieces(line.main, r"\(_*\)|[^\s(|]+")
    ]
    outputs = stored_outputs(data.memory, "coefplot", names or ["."])
    if not all(isinstance(output, Regression) for output in outputs.values()):
        return plot(outputs, **_titles(line))
    kept, dropped = (str(dict(line.options).get(key) or "").split() for key in ("keep", "drop"))
    axes = None
    for name, fit in outputs.items():
        is_drawn = [
            _matches(t, kept or ["*"]) and not _matches(t, dropped) for t in fit._rows.keys["term"]
        ]
        label = name if len(outputs) > 1 else None
        axes = rows_of(fit, np.array(is_drawn)).plot(ax=axes, label=label, **_titles(line))
    return axes


def _matches(term: str, patterns: list[str]) -> bool:
    return any(fnmatch.fnmatchcase(term, pattern) for pattern in patterns)


COMMANDS = (
    Command(name="csdid_plot", aliases=("jwdid_plot",), run=csdid_plot, role="report"),
    Command(name="event_plot", run=event_plot, role="report"),
    Command(name="coefplot", run=coefplot, role="report"),
)
