"""Tables as plain data, and drawing them as text and as HTML."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

WIDTH = 80
#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


class Entry(NamedTuple):
    """One cell of a table."""

    text: str
    bold: bool = False


Line = tuple[str, list[Entry]]


@dataclass(frozen=True)
class Grid:
    """A title, column heads (the first is over the row labels), and sections of labelled lines."""

    title: str
    heads: list[str]
    sections: list[list[Line]]


@dataclass(frozen=True)
class Document:
    """Tables, and the notes that go under them."""

    grids: list[Grid]
    notes: list[str] = field(default_factory=list)


class Printed(ABC):
    """A result that shows as its tables, in a terminal and in a notebook."""

    @abstractmethod
    def documents(self) -> list[Document]:
        """Lay out the result, for printing.

        Returns
        -------
        list of Document
            The tables and notes, in order.
        """

    def __repr__(self) -> str:
        return "\n".join(map(as_text, self.documents())).rstrip()

    def _repr_html_(self) -> str:
        return "\n".join(map(as_html, self.documents()))


def counted(number: int, noun: str) -> str:
    """Such as "1 row" and "1,500 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Text without line breaks and terminal control codes."""
    return "".join(char if char.isprintable() else " " for char in text)


def as_text(document: Document, bold: Callable[[str], str] = str) -> str:
    """For a terminal of 80 columns. Marked cells have a star, and they and the titles pass through `bold`."""
    notes = [
        textwrap.fill(printable(note).replace("Marked:", "*"), WIDTH, break_on_hyphens=False)
        for note in document.notes
    ]
    parts = [_text_grid(grid, bold) for grid in document.grids]
    if notes:
        parts.append("\n".join(notes))
    return "\n\n".join(parts) + "\n"


def _text_grid(grid: Grid, bold: Callable[[str], str]) -> str:
    lines = [line for section in grid.sections for line in section]
    widths = [
        max(len(head), *(len(entries[i].text) for _, entries in lines))
        for i, head in enumerate(grid.heads[1:])
    ]
    body = sum(widths) + 2 * len(widths) + 1
    first = min(max(len(grid.heads[0]), *(len(label) for label, _ in lines)), max(WIDTH - body, 10))

    def draw(label: str, entries: Iterable[Entry]) -> str:
        label = printable(label)
        cells = [
            bold(f"{entry.text:>{width + 1}}*") if entry.bold else f"{printable(entry.text):>{width + 1}} "
            for entry, width in zip(entries, widths, strict=True)
        ]
        start = label.ljust(first) if len(label) <= first else f"{label}\n{'':{first}}"
        return f"{start} {''.join(cells)}".rstrip()

    rule = "-" * (first + body)
    sections = ("\n".join(draw(*line) for line in section) for section in grid.sections)
    heads = draw(grid.heads[0], map(Entry, grid.heads[1:]))
    return f"\n{rule}\n".join([f"{bold(printable(grid.title))}\n{heads}", *sections])


def as_html(document: Document) -> str:
    """Bare tables and paragraphs, which a notebook styles."""
    notes = (f"<p>{html.escape(note).replace('Marked:', 'Bold:')}</p>" for note in document.notes)
    return "\n".join([*map(_html_grid, document.grids), *notes])


def _html_grid(grid: Grid) -> str:
    def cell(tag: str, text: str, bold: bool = False) -> str:
        text = html.escape(text.strip())
        return f"<{tag}>{f'<b>{text}</b>' if bold else text}</{tag}>"

    def line(label: str, entries: list[Entry]) -> str:
        return f"<tr>{cell('th', label)}{''.join(cell('td', *entry) for entry in entries)}</tr>"

    heads = "".join(cell("th", head) for head in grid.heads)
    bodies = "".join(
        f"<tbody>{''.join(line(*each) for each in section)}</tbody>" for section in grid.sections
    )
    return f"<table>{cell('caption', grid.title)}<thead><tr>{heads}</tr></thead>{bodies}</table>"
