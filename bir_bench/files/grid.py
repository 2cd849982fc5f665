"""The rows of a grid of cells, as text files and spreadsheets have them."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from bir_bench.files.table import block_rows
from bir_bench.messages import InputError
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
