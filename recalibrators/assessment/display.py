"""Tables as plain data, and drawing them as text."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

WIDTH = 80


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


def printable(text: str) -> str:
    """Text without line breaks and terminal control codes."""
    return "".join(char if char.isprintable() else " " for char in text)


def as_text(document: Document, bold: Callable[[str], str] = str) -> str:
    """For a terminal of 80 columns. Marked cells have a star, and they and the titles pass through `bold`."""
    notes = [
        textwrap.fill(printable(note).replace("Marked:", "*"), WIDTH, break_on_hyphens=False)
        for note in document.notes
    ]
    grids = [_text_grid(grid, bold) for grid in document.grids]
    return "\n\n".join([*grids, *filter(None, ["\n".join(notes)])]) + "\n"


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
