"""egen, which makes a variable from groups of rows or from several variables."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from did.errors import DidError, suggestion
from did.interop.stata.assignment import assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.missing import as_dots
from did.interop.stata.options import COSMETIC, FLAG, Table, number, read, variable
from did.interop.stata.syntax import Line, StataError
from did.numerics import Array
from did.numerics.codes import crossed, first_positions

_OF_GROUPS = {name: name for name in ("min", "max", "mean", "median", "count")}
_OF_GROUPS |= {"total": "sum", "sum": "sum", "sd": "std"}
_OF_ROWS: dict[str, Callable[[pd.DataFrame], Any]] = {
    **dict.fromkeys(("rowtotal", "rsum"), lambda values: values.sum(axis=1)),
    **dict.fromkeys(("rowmean", "rmean"), lambda values: values.mean(axis=1)),
    "rowmin": lambda values: values.min(axis=1),
    "rowmax": lambda values: values.max(axis=1),
    "rowsd": lambda values: values.std(axis=1),
    "rowmiss": lambda values: values.isna().sum(axis=1),
    "rownonmiss": lambda values: values.notna().sum(axis=1),
}
_OTHERS = ("group", "tag", "std", "pctile", "csgvar", "seq")
_OPTIONS: dict[str, Table] = {
    "group": {"Missing": FLAG, **dict.fromkeys(("Label", "lname"), COSMETIC)},
    "tag": {"Missing": FLAG},
    "csgvar": {"tvar": variable, "ivar": variable},
    "pctile": {"by": Dataset.varlist, "p": number},
    "seq": {"by": Dataset.varlist, **dict.fromkeys(("From", "To", "Block"), number)},
    "rowtotal": {"Missing": FLAG},
    "total": {"by": Dataset.varlist, "Missing": FLAG},
}


def run(line: Line, data: Dataset) -> None:
    assignment = assignment_of(line, data, is_new=line.command != "ereplace")
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", assignment.expression)
    known = [*_OF_GROUPS, *_OF_ROWS, *_OTHERS]
    if not match or match[1] not in known:
        hint = suggestion(match[1], known) if match else ""
        raise DidError(f"Of egen's functions, these are supported: {', '.join(known)}.{hint}")
    function, argument = match.groups()
    if bool(argument.strip()) == (function == "seq"):
        raise DidError("seq() takes no argument, and every other function of egen needs one.")
    data.refuse_weight(line)
    usual: Table = {} if function in _OF_ROWS else {"by": Dataset.varlist}
    options = read(line.command, line.options, data, _OPTIONS.get(function, usual))
    marked = data.marked(line)
    if data.groups is not None and function in (*_OF_ROWS, "group", "tag", "csgvar"):
        raise StataError(f"egen's {function}() may not be combined with by.")
    if function in ("group", "tag"):
        values = _numbered(data, data.varlist(argument), marked, function, "missing" in options)
    elif function == "seq":
        values = _sequence(data, marked, options)
    elif function == "csgvar":
        values = first_treated(data, data.evaluate(argument), marked, options)
    elif function in _OF_ROWS:
        rows = pd.DataFrame({k: data.numbers(v) for k, v in enumerate(data.varlist(argument))})
        is_kept = marked & (rows.notna().any(axis=1) | ("missing" not in options))
        values = np.where(is_kept, _OF_ROWS[function](rows), np.nan)
    else:
        values = _statistic(data, function, argument, marked, options)
    if line.command == "ereplace" and not marked.all():
        raise DidError("ereplace is supported without if and in.")
    data[assignment.name] = assignment.stored(as_dots(values))


def _numbered(
    data: Dataset, names: list[str], marked: Array, function: str, keeps_missing: bool
) -> Array:
    if not keeps_missing:
        marked = marked & np.all([data[name].notna() for name in names], axis=0)
    rows, values = (
        np.flatnonzero(marked),
        np.full(len(data), np.nan if function == "group" else 0.0),
    )
    if len(rows):
        codes = crossed(*(data.order_of(name)[rows] for name in names))
        if function == "group":
            values[rows] = codes + 1
        else:
            values[rows[first_positions(codes)]] = 1
    return values


def first_treated(data: Dataset, treatment: Array, marked: Array, options: dict[str, Any]) -> Array:
    """Give each unit its first treated period, or 0, as csgvar does."""
    if not options.keys() >= {"tvar", "ivar"}:
        raise DidError("csgvar needs the options tvar() and ivar().")
    time = data.numbers(options["tvar"])
    marked = marked & np.isfinite(treatment + time) & data[options["ivar"]].notna().to_numpy()
    if not np.isin(treatment[marked], (0, 1)).all():
        raise DidError("csgvar takes a treatment that is 0 or 1.")
    dates = pd.Series(np.where(marked & (treatment == 1), time, np.nan))
    first = dates.groupby(data.order_of(options["ivar"])).transform("min")
    return np.where(marked, first.fillna(0), np.nan)


def _groups(data: Dataset, marked: Array, options: dict[str, Any]) -> list[Array]:
    keys = [marked, *map(data.order_of, options.get("by", []))]
    return keys if data.groups is None else [*keys, data.groups]


def _sequence(data: Dataset, marked: Array, options: dict[str, Any]) -> Array:
    groups = pd.Series(marked).groupby(_groups(data, marked, options))
    first, block = options.get("from", 1), options.get("block", 1)
    span = np.asarray(options.get("to", groups.transform("size"))) - first
    if first != 1 and "to" not in options:
        raise DidError("seq()'s from() is supported together with to().")
    if block < 1:
        raise DidError("block() is 1 or more.")
    steps = groups.cumcount().to_numpy() // block % (np.abs(span) + 1)
    return np.where(marked, first + np.sign(span) * steps, np.nan)


def percentile(values: Array, part: float, whole: int = 100) -> float:
    """The value above that share of the rows, or the mean of two where the share is exact."""
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return np.nan
    below, remainder = divmod(part * len(values), whole)
    return float(
        values[int(below)] if remainder else values[int(below) - 1 : int(below) + 1].mean()
    )


def _statistic(
    data: Dataset, function: str, expression: str, marked: Array, options: dict[str, Any]
) -> Array:
    if function == "count":
        expression = f"cond(missing({expression}), ., 1)"
    if "by" in options and re.search(r"\b_[nN]\b|\[", expression):
        raise DidError("With _n, _N or subscripts, write the groups as a by prefix.")
    values = pd.Series(data.evaluate(expression)).where(marked)
    groups = values.groupby(_groups(data, marked, options))
    if function == "std":
        found = (values - groups.transform("mean")) / groups.transform("std")
    elif function == "pctile":
        if not 0 < options.get("p", 50) < 100:
            raise DidError("p() lies between 0 and 100.")
        found = groups.transform(lambda rows: percentile(rows.to_numpy(), options.get("p", 50)))
    else:
        found = groups.transform(_OF_GROUPS[function])
    if "missing" in options:
        found = found.where(groups.transform("count") > 0)
    return np.where(marked, found, np.nan)


COMMAND = Command(
    name="egen", aliases=("gegen", "ereplace"), run=run, role="statement", takes_by=True
)
