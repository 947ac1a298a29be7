"""rename, order, encode, destring and recode: commands that rename or recode variables."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from did.errors import DidError
from did.interop.stata import missing
from did.interop.stata.assignment import assignment_of
from did.interop.stata.command import Command
from did.interop.stata.dataset import Dataset
from did.interop.stata.functions import is_text
from did.interop.stata.options import COSMETIC, FLAG, Table, count, read, variable, words
from did.interop.stata.statements.egen import percentile
from did.interop.stata.syntax import Line, StataError, number, pieces
from did.numerics import Array


def rename(line: Line, data: Dataset) -> None:
    options = read(line.command, line.options, data, dict.fromkeys(("Lower", "Upper"), FLAG))
    sides = [side.strip("()") for side in pieces(line.main, r"\(_*\)|[^\s(]+")]
    if options:
        change = str.lower if "lower" in options else str.upper
        data.rename({name: change(name) for name in data.varlist(" ".join(sides))})
        return
    if len(sides) != 2:
        raise DidError("rename takes the old name and the new one, or two lists in brackets.")
    old, new = data.varlist(sides[0]), sides[1].split()
    if sides[0].count("*") == 1 == len(new) == sides[1].count("*") and " " not in sides[0]:
        head, tail = sides[0].split("*")
        new = [new[0].replace("*", name[len(head) : len(name) - len(tail)]) for name in old]
    if len(old) != len(new):
        raise DidError(f"rename has {len(old)} old names and {len(new)} new ones.")
    data.rename(dict(zip(old, new, strict=True)))


def order(line: Line, data: Dataset) -> None:
    """The order matters to ranges such as x1-x5, and to wildcards."""
    table: Table = {"first": FLAG, "last": FLAG, "Before": variable, "After": variable}
    options = read(line.command, line.options, data, table)
    moved = list(dict.fromkeys(data.varlist(line.main)))
    others = [name for name in data.names if name not in moved]
    at = len(others) if "last" in options else 0
    if (anchor := options.get("before") or options.get("after")) in others:
        at = others.index(anchor) + ("after" in options)
    data.order = [*others[:at], *moved, *others[at:]]


def encode(line: Line, data: Dataset) -> None:
    table: Table = {"Generate": words}
    new = " ".join(read(line.command, line.options, data, table, ("generate",))["generate"])
    if not new.isidentifier():
        raise DidError("encode's generate() takes one name.")
    if new in data.memory.labels:
        raise DidError(
            f"encode would take its codes from the label {new}. Write them with replace."
        )
    data.require_new(new)
    text = data.values(variable(data, line.main))
    if not is_text(text):
        raise StataError(f"encode takes text, and {line.main} holds numbers.")
    is_coded, codes = data.marked(line) & (text != ""), np.full(len(data), np.nan)
    codes[is_coded] = np.unique(text[is_coded], return_inverse=True)[1] + 1
    data[new] = codes


def xtile(line: Line, data: Dataset) -> None:
    """A value that equals a cut point goes to the group below it."""
    groups = read(line.command, line.options, data, {"Nquantiles": count}).get("nquantiles", 2)
    assignment = assignment_of(line, data, is_new=True)
    data.refuse_weight(line)
    if not 2 <= groups <= min(len(data) + 1, 1000):
        raise DidError("nquantiles() runs from 2 to 1,000, and needs as many rows.")
    values = np.where(data.marked(line), data.evaluate(assignment.expression), np.nan)
    cuts = [percentile(values, k, groups) for k in range(1, groups)]
    data[assignment.name] = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values) + 1)


def destring(line: Line, data: Dataset) -> None:
    table: Table = {"Generate": words, "replace": FLAG, "force": FLAG, "float": COSMETIC}
    options = read(line.command, line.options, data, table)
    names = data.varlist(line.main or "*")
    for old, new in _targets(data, names, options.get("generate")):
        values = data.values(old)
        if is_text(values):
            text = np.char.strip(values)
            values = pd.to_numeric(text, errors="coerce").astype(float)
            if "force" not in options and np.any(np.isnan(values) & ~np.isin(text, ("", "."))):
                continue  # as Stata leaves it
        data[new] = values


def _targets(data: Dataset, names: list[str], new: list[str] | None) -> list[tuple[str, str]]:
    if new and len(new) != len(names):
        raise DidError(f"generate() needs {len(names)} names.")
    for name in new or ():
        data.require_new(name)
    return list(zip(names, new or names, strict=True))


def recode(line: Line, data: Dataset) -> None:
    table: Table = {"Generate": words, "COPYrest": FLAG, "label": COSMETIC}
    options = read(line.command, line.options, data, table)
    if "(" in line.main:
        varlist = line.main.partition("(")[0]
        rules = [rule[1:-1] for rule in pieces(line.main, r"\(_*\)")]
    else:
        varlist, _, text = line.main.partition(" ")
        rules = re.findall(r"[^=]+=\s*\S+", text)
    marked = data.marked(line)
    for old, new in _targets(data, data.varlist(varlist), options.get("generate")):
        values = data.lettered(old)
        recoded = values.copy()
        for rule in reversed(rules):  # the first that applies wins
            match = re.fullmatch(r"([^=]+)=\s*(\S+)(\s.*)?", rule)
            if match is None:
                raise DidError(f"Expected a rule such as (1/3 = 1), not {rule}.")
            recoded[_matches(match[1], values)] = _level(match[2], values)
        data[new] = np.where(
            marked, recoded, values if old == new or "copyrest" in options else np.nan
        )


def _level(word: str, values: Array) -> float:
    if word in ("min", "max"):
        return float(np.nanmin(values) if word == "min" else np.nanmax(values))
    return (
        float(missing.of_rank(missing.rank_of(word)))
        if re.fullmatch(r"\.[a-z]?", word)
        else number(word)
    )


def _matches(text: str, values: Array) -> Array:
    marks, ordered = np.zeros(len(values), dtype=bool), missing.in_order(values)
    for word in re.sub(r"\s*/\s*", "/", text).replace(",", " ").split():
        if word in ("else", "*") or re.fullmatch(r"(non)?miss?(ing)?|nonm", word):
            marks |= np.isnan(values) == word.startswith("mis") if word[0] in "mn" else True
        else:
            ends = missing.in_order(np.array([_level(end, values) for end in word.split("/")]))
            marks |= (ordered >= ends[0]) & (ordered <= ends[-1])
    return marks


COMMANDS = (
    Command(name="REName", run=rename, role="statement"),
    Command(name="order", run=order, role="statement"),
    Command(name="ENcode", run=encode, role="statement"),
    Command(name="xtile", run=xtile, role="statement"),
    Command(name="destring", run=destring, role="statement"),
    Command(name="recode", run=recode, role="statement"),
)
