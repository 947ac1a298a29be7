"""A page of facts, tables and notes, which prints as text and displays as HTML."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from html import escape

from did.errors import Note

WIDTH = 88

# Colours derive from the text's own, so the page suits light and dark themes.
STYLE = """<style>
.did-page { max-width: 58em; font-size: 0.95em; line-height: 1.35; }
.did-page table { border-collapse: collapse; margin: 0 0 0.7em 0; width: auto; table-layout: auto; }
.did-page table { color: inherit; font-size: inherit; }
.did-page table tr, .did-page table tr:nth-child(odd) { background: none; }
.did-page table th, .did-page table td { padding: 0.15em 0.7em; text-align: right; border: none; }
.did-page .did-numbers tr { font-variant-numeric: tabular-nums; white-space: nowrap; }
.did-page .did-numbers { border-top: 1.5px solid; border-bottom: 1.5px solid; }
.did-page .did-numbers thead { border-bottom: 1px solid; }
.did-page .did-numbers tbody + tbody { border-top: 1px solid; }
.did-page .did-stars { display: inline-block; width: 2em; text-align: left; }
.did-page table .did-left, .did-page .did-facts th, .did-page .did-facts td { text-align: left; }
.did-page .did-facts th { font-weight: normal; opacity: 0.7; padding-left: 0; white-space: nowrap; }
.did-page .did-facts th, .did-page .did-facts td { vertical-align: top; }
.did-page .did-heading { font-weight: bold; margin: 0.9em 0 0.3em 0; }
.did-page p, .did-page ul { margin: 0.2em 0; }
</style>"""


@dataclass(frozen=True)
class Section:
    """A heading, a table of text whose first ``n_labels`` columns are labels, and remarks."""

    heading: str
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()
    remarks: tuple[str, ...] = ()
    n_labels: int = 1


@dataclass(frozen=True)
class Page:
    """What ``summary()`` returns. ``as_text()`` and ``as_html()`` give it as a string."""

    _title: str
    _facts: dict[str, str]
    _sections: tuple[Section, ...]
    _notes: tuple[Note, ...] = ()

    def as_text(self) -> str:
        """Return the page as plain text."""
        tables = [_text_table(section) for section in self._sections]
        width = max([WIDTH, *(len(line) for table in tables for line in table)])
        indent = max(map(len, self._facts), default=0) + 2
        lines = [self._title, "=" * width] if self._title else []
        for name, fact in self._facts.items():
            lines += _wrapped(fact, name.ljust(indent), width)
        for section, table in zip(self._sections, tables, strict=True):
            if section.heading:
                lines += ["", section.heading, "-" * width]
            lines += table
            for remark in section.remarks:
                lines += _wrapped(remark, "", width)
        if self._notes:
            lines += ["", "Notes", "-" * width]
            lines += [line for note in self._notes for line in _wrapped(str(note), "- ", width)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the page as a fragment of HTML with its own styles."""
        facts = "".join(
            f"<tr><th>{_escaped(name)}</th><td>{_escaped(fact)}</td></tr>"
            for name, fact in self._facts.items()
        )
        pieces = [_heading(self._title), f'<table class="did-facts">{facts}</table>']
        for section in self._sections:
            pieces += [_heading(section.heading), _html_table(section)]
            pieces += [f"<p>{_escaped(remark)}</p>" for remark in section.remarks]
        if self._notes:
            items = "".join(f"<li>{_escaped(str(note))}</li>" for note in self._notes)
            pieces += [_heading("Notes"), f"<ul>{items}</ul>"]
        # The second and third classes keep MathJax off any dollar signs in the user's labels.
        opening = '<div class="did-page tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, STYLE, *pieces, "</div>"])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Displayed:
    """Shows an object as its summary, in a terminal and in Jupyter."""

    def summary(self) -> Page:
        raise TypeError(f"{type(self).__name__} has no summary")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _wrapped(text: str, prefix: str, width: int) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=prefix,
        subsequent_indent=" " * len(prefix),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _text_table(section: Section) -> list[str]:
    if not section.rows:
        return []
    table = [section.header, *section.rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]

    def line(row: tuple[str, ...]) -> str:
        cells = [
            cell.ljust(width) if column < section.n_labels else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        return "  ".join(cells).rstrip()

    return [line(row) for row in table]


def _escaped(text: str) -> str:
    return escape(text, quote=False)


def _heading(text: str) -> str:
    return f'<div class="did-heading">{_escaped(text)}</div>' if text else ""


def _html_table(section: Section) -> str:
    if not section.rows:
        return ""

    def line(cells: tuple[str, ...], tag: str) -> str:
        pieces = []
        for column, cell in enumerate(cells):
            style = ' class="did-left"' if column < section.n_labels else ""
            pieces.append(f"<{tag}{style}>{_escaped(cell)}</{tag}>")
        return f"<tr>{''.join(pieces)}</tr>"

    body = "\n".join(line(row, "td") for row in section.rows)
    head = line(section.header, "th")
    return f'<table class="did-numbers"><thead>{head}</thead><tbody>{body}</tbody></table>'
