"""A table of several models in each format. Whatever the user wrote stays text."""

from __future__ import annotations

import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from did.errors import DidError, optional
from did.report.page import STYLE

_LATEX = {mark: rf"\{mark}" for mark in "&%$#_{}"} | {mark: f"{{{mark}}}" for mark in "[]*"}
_LATEX |= {mark: f"${mark}$" for mark in "<>|"} | {"−": "$-$", "ℓ": r"$\ell$", "δ": r"$\delta$"}
_LATEX |= {"†": r"$\dagger$"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


class Entry(NamedTuple):
    text: str = ""
    stars: str = ""
    is_number: bool = False

    def split(self) -> tuple[str, str]:
        """Return what is aligned to the right, and what hangs beyond it."""
        hangs = self.is_number and self.text.endswith((")", "]"))
        return (self.text[:-1], self.text[-1]) if hangs else (self.text, self.stars)


Row = tuple[Entry, ...]


@dataclass(frozen=True)
class Layout:
    """Three blocks of rows, between rules: the heads, the estimates and the sample."""

    title: str
    blocks: tuple[tuple[Row, ...], ...]
    notes: str

    @property
    def rows(self) -> list[Row]:
        return [row for block in self.blocks for row in block]


def as_text(layout: Layout) -> str:
    split = [[entry.split() for entry in column] for column in zip(*layout.rows, strict=True)]
    room = max(len(tail) for column in split for _, tail in column)
    widths = [max(len(body) for body, _ in column) for column in split]

    def line(row: Row) -> str:
        pairs = zip(map(Entry.split, row[1:]), widths[1:], strict=True)
        cells = [body.rjust(width) + tail.ljust(room) for (body, tail), width in pairs]
        return "  ".join([row[0].text.ljust(widths[0]), *cells]).rstrip()

    width = sum(widths) + (2 + room) * (len(widths) - 1)
    body = f"\n{'-' * width}\n".join("\n".join(map(line, block)) for block in layout.blocks)
    return "\n".join(filter(None, [layout.title, "=" * width, body, "=" * width, layout.notes]))


def as_html(layout: Layout) -> str:
    def line(row: Row, tag: str) -> str:
        cells = [
            f'<{tag}>{escape(body)}<span class="did-stars">{tail}</span></{tag}>'
            for body, tail in map(Entry.split, row[1:])
        ]
        return f'<tr><{tag} class="did-left">{escape(row[0].text)}</{tag}>{"".join(cells)}</tr>'

    head, *others = layout.blocks
    groups = [f"<thead>{''.join(line(row, 'th') for row in head)}</thead>"]
    groups += [f"<tbody>{''.join(line(row, 'td') for row in block)}</tbody>" for block in others]
    lines = [
        '<div class="did-page tex2jax_ignore mathjax_ignore">',
        STYLE,
        f'<div class="did-heading">{escape(layout.title)}</div>',
        '<table class="did-numbers">',
        *groups,
        "</table>",
        f"<p>{escape(layout.notes)}</p></div>",
    ]
    return "\n".join(lines)


def as_markdown(layout: Layout) -> str:
    def text(words: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|$&~#!]", r"\\\g<0>", words)

    lines = [f"| {' | '.join(text(e.text + e.stars) for e in row)} |" for row in layout.rows]
    lines.insert(1, "| :-- |" + " :-: |" * (len(layout.rows[0]) - 1))
    title = f"**{text(layout.title)}**" if layout.title else ""
    return "\n\n".join(filter(None, [title, "\n".join(lines), text(layout.notes)]))


def as_latex(layout: Layout, label: str | None) -> str:
    def text(words: str) -> str:
        return "".join(_LATEX.get(letter, letter) for letter in words)

    def cell(entry: Entry) -> str:
        words = text(entry.text)
        words = words.replace("-", "$-$") if entry.is_number else words
        marks = entry.stars.replace("†", r"\dagger")
        return words + (rf"\rlap{{$^{{{marks}}}$}}" if marks else "")

    if label is not None and not (layout.title and re.fullmatch(r"[\w:.-]+", label, re.ASCII)):
        raise DidError("A LaTeX label needs a title, and only letters, digits and : . - _ in it.")
    blocks = ["\n".join(" & ".join(map(cell, row)) + r" \\" for row in b) for b in layout.blocks]
    columns = "l" + r"c@{\hspace{2.2em}}" * (len(layout.rows[0]) - 1)
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if layout.title:
        lines.append(rf"\caption{{{text(layout.title)}}}")
    if label:
        lines.append(rf"\label{{{label}}}")
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", "\n\\midrule\n".join(blocks)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if layout.notes:
        lines.append(rf"\par\smallskip{{\footnotesize {text(layout.notes)}\par}}")
    return "\n".join([*lines, r"\end{table}"])


def save_workbook(layout: Layout, path: Path) -> None:
    book = optional("openpyxl", "Writing .xlsx").Workbook()
    sheet = book.active
    if layout.title:
        sheet.append([layout.title])
    for row in layout.rows:
        sheet.append([entry.text + entry.stars for entry in row])
    sheet.append([layout.notes])
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.value:
                cell.data_type = "s"  # else a label that starts with = would be a formula
    book.save(path)


def as_csv(frame: pd.DataFrame) -> str:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""

    def inert(value: object) -> object:
        is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_risky else value

    safe = frame.astype(object).map(inert).rename(columns=inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))
