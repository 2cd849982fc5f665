"""Finding the table in a grid of cells, as text files and spreadsheets have them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from bir_bench.files.table import block_rows, check_width
from bir_bench.messages import InputError, notice
from recalibrators.validation import name_key

#: A row's number in the file, and its cells.
Record = tuple[int, Sequence[Any]]
HEAD_RECORDS = 200
FRACTION = re.compile(r"\s*-?(\d*[.,]\d+(e[-+]?\d+)?|\d+e-\d+|inf)\s*", re.IGNORECASE)


def is_filled(cell: Any) -> bool:
    """Whether a cell holds more than spaces."""
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def filled_width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is filled."""
    return max((index + 1 for index, cell in enumerate(cells) if is_filled(cell)), default=0)


def names_any(cells: Sequence[Any], expected: Collection[str]) -> bool:
    """Whether one of the cells is one of the expected column names."""
    keys = {name_key(name) for name in expected}
    return any(is_filled(cell) and name_key(str(cell)) in keys for cell in cells)


def find_header(
    name: str, head: list[Record], expected: Collection[str], optional: bool = False
) -> tuple[int, list[str]]:
    """The header's line and column names: the first row that spans the table, or that and an expected name.

    `head` holds the first rows that are not blank. What stands above the header is a title. If a header is
    `optional` and that row holds numbers, there are no names.
    """
    check_width(name, max(len(cells) for _, cells in head))
    filled = [sum(map(is_filled, cells)) for _, cells in head]
    counts = Counter(filled[len(filled) // 2 :])
    usual = max(counts, key=lambda count: (counts[count], count))
    # A header may leave the row numbers' column nameless. A title fills only the first cell or two.
    spanning = [
        place
        for place, (_, cells) in enumerate(head)
        if filled[place] >= usual
        or filled[place] > max(2, usual // 2)
        or (filled[place] == usual - 1 and len(cells) >= usual and not is_filled(cells[0]))
    ]
    place = next((place for place in spanning if names_any(head[place][1], expected)), spanning[0])
    line, cells = head[place]
    if _is_data([str(cell).strip() for cell in cells], expected):
        if not optional:
            raise InputError(f"{name}, line {line}: these are numbers, not column names; add a header line")
        if place:
            notice(f"{name}: the numbers start on line {line}; the {place} above it are taken as a title.")
        return line, []
    if place:
        notice(f"{name}: the header is on line {line}; the {place} above it are taken as a title.")
    if optional and sorted(cells) == ["0", "1"] and not names_any(cells, expected):
        notice(f"{name}: line {line} is taken as the header. If it holds data, add a header above it.")
    width = max(filled_width(row) for _, row in head[place:])
    return line, ["" if cell is None else str(cell) for cell in cells[:width]]


def _is_data(cells: list[str], expected: Collection[str]) -> bool:
    """Whether a row is no header. Whole numbers may name classes, but only once each."""
    fractions = sum(bool(FRACTION.fullmatch(cell)) for cell in cells)
    only_numbers = fractions + sum(cell.removeprefix("-").isdecimal() for cell in cells) == len(cells)
    if only_numbers and len(set(cells)) < len(cells):
        return True
    looks_like_data = 2 * fractions >= len(cells) or (only_numbers and fractions > 0)
    return looks_like_data and not names_any(cells, expected)


def record_blocks(
    name: str, records: Iterable[Record], width: int, n_values: int = 0
) -> Iterator[pd.DataFrame]:
    """The rows, in blocks. A row of another width is an error. With lists in it, it has more `n_values`."""
    lines: list[int] = []
    rows: list[Sequence[Any]] = []
    size = block_rows(max(width, n_values))
    for line, cells in records:
        if len(cells) != width:
            if len(cells) < width or any(map(is_filled, cells[width:])):
                raise InputError(f"{name}, line {line}: {len(cells)} cells, but the header has {width}")
            cells = cells[:width]
        lines.append(line)
        rows.append(cells)
        if len(rows) >= size:
            yield pd.DataFrame(rows, index=lines, dtype=object)
            lines, rows = [], []
    if rows:
        yield pd.DataFrame(rows, index=lines, dtype=object)
