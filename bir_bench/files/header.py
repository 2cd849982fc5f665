"""Finding a table's header among the first rows of a grid, or that it has none."""

from collections import Counter
from collections.abc import Collection, Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import Any

from bir_bench.files.cells import MISSING, as_name, is_number, parse_number
from bir_bench.files.grid import FRACTION, Record, filled_width, is_filled, names_any
from bir_bench.files.table import check_width
from bir_bench.messages import InputError, notice

#: So many columns at either side of a table are asked whether its first row is a header.
SIDE_COLUMNS = 20
#: A row is data if that many columns say so for each one that does not. A rare value looks like a name.
CLEAR_MAJORITY = 4
#: So many numbers rise by chance in under 1% of rows.
LEAST_RISING = 5


class Header(Enum):
    """What a reader knows of a file's header before it looks."""

    #: The columns must be found by name, so a file without one is refused.
    REQUIRED = auto()
    #: Scores may stand alone, and a first row of them is then no header.
    OPTIONAL = auto()
    #: The caller finds out for itself, and gets every line of text as a row.
    UNREAD = auto()
    #: Of a data set: the rows must show it, or the user has said.
    UNKNOWN = auto()
    PRESENT = auto()
    ABSENT = auto()

    @property
    def is_of_data_set(self) -> bool:
        """Whether columns without a header are called 1, 2, 3 and so on."""
        return self in (Header.UNKNOWN, Header.PRESENT, Header.ABSENT)

    def sure_names(self, expected: Collection[str]) -> list[str]:
        """The expected names that the file must hold, as they cannot stand for a column's position."""
        may_lack_header = self in (Header.UNKNOWN, Header.ABSENT)
        return [name for name in expected if not (may_lack_header and name.isdecimal())]


class Kind(Enum):
    """What the first row or one of its cells looks like, beside those below it."""

    NAME = auto()
    VALUE = auto()
    EITHER = auto()


def find_header(
    name: str, head: list[Record], expected: Collection[str], header: Header
) -> tuple[int, list[str]]:
    """The header's line and column names. Without a header, the line of the first row and no names.

    `head` holds the first rows that are not blank. The header is the first that spans the table and has an
    `expected` name, or else just spans it. What stands above is a title.
    """
    check_width(name, max(len(cells) for _, cells in head))
    spanning = _spanning_rows(head)
    place = _header_place(head, spanning, expected, header)
    if header == Header.ABSENT or not _holds_names(name, head[place:], expected, header):
        first = next((row for row in range(spanning[0]) if _has_a_value(head[row:])), spanning[0])
        line = head[first][0]
        if first:
            notice(f"{name}: the rows start on line {line}, and what is above it is taken as a title.")
        return line, []
    line, cells = head[place]
    if place:
        notice(f"{name}: the header is on line {line}, and what is above it is taken as a title.")
    width = max(filled_width(row) for _, row in head[place:])
    return line, ["" if cell is None else str(cell) for cell in cells[:width]]


def _header_place(head: list[Record], spanning: list[int], expected: Collection[str], header: Header) -> int:
    """The row that is the header, if any is. An expected name counts only above the table's rows."""
    names, width = header.sure_names(expected), filled_width(head[spanning[0]][1])
    with_gaps = [place for place in range(spanning[0]) if filled_width(head[place][1]) >= width]
    named = next((place for place in with_gaps + spanning if names_any(head[place][1], names)), spanning[0])
    if named > spanning[0] and header != Header.OPTIONAL:
        kinds = (_first_row(head[place:], expected) for place in (spanning[0], named))
        if Kind.VALUE in kinds:
            return spanning[0]
    return named


def _spanning_rows(head: list[Record]) -> list[int]:
    """A header may leave the row numbers' column nameless. A title fills only the first cell or two."""
    filled = [sum(map(is_filled, cells)) for _, cells in head]
    counts = Counter(filled[len(filled) // 2 :])
    usual = max(counts, key=lambda count: (counts[count], count))
    return [
        place
        for place, (_, cells) in enumerate(head)
        if filled[place] >= usual
        or filled[place] > max(2, usual // 2)
        or (filled[place] == usual - 1 and len(cells) >= usual and not is_filled(cells[0]))
    ]


def _holds_names(name: str, rows: list[Record], expected: Collection[str], header: Header) -> bool:
    """Whether the first of these rows is the header. A refusal if the reader cannot go on."""
    line, cells = rows[0]
    if header == Header.REQUIRED:
        if _are_scores(cells, expected) or _first_row(rows, expected) == Kind.VALUE:
            raise InputError(f"{name}, line {line}: these are values, not column names; add a header line")
    elif header == Header.OPTIONAL:
        if sorted(cells) == ["0", "1"] and not names_any(cells, expected):
            notice(f"{name}: line {line} is taken as the header. If it holds data, add a header above it.")
        return not _are_scores(cells, expected)
    elif header == Header.UNKNOWN:
        kind = _first_row(rows, expected)
        if kind == Kind.EITHER:
            raise InputError(f"{name}, line {line} may be a header or a row; pass --header or --no-header")
        if kind == Kind.VALUE:
            notice(
                f"{name} has no header, as line {line} is like the rows below it, so its columns are called "
                "1, 2, 3 and so on. --no-header confirms that, and --header overrules it."
            )
        elif all(map(is_number, cells)):
            notice(f"{name}: line {line} is taken as the header. If it is a row, pass --no-header.")
        return kind == Kind.NAME
    return True


def _are_scores(row: Sequence[Any], expected: Collection[str]) -> bool:
    """Whether a row by itself is plainly one of scores. Whole numbers may name classes, each once."""
    cells = [str(cell).strip() for cell in row]
    fractions = sum(bool(FRACTION.fullmatch(cell)) for cell in cells)
    only_numbers = fractions + sum(cell.removeprefix("-").isdecimal() for cell in cells) == len(cells)
    if only_numbers and len(set(cells)) < len(cells):
        return True
    looks_like_data = 2 * fractions >= len(cells) or (only_numbers and fractions > 0)
    return looks_like_data and not names_any(cells, expected)


def _first_row(rows: list[Record], expected: Collection[str]) -> Kind:
    """Whether the first row holds names or values, by a vote of its cells. With no sign at all, names."""
    top = rows[0][1]
    named = {column: _cell(rows, column) for column, cell in enumerate(top) if names_any([cell], expected)}
    has_new_word = any(kind != Kind.VALUE and not is_number(top[column]) for column, kind in named.items())
    if has_new_word or _counts_the_columns(top) or (named and _numbers_the_columns(rows)):
        return Kind.NAME
    votes = Counter(_cell(rows, column) for column in _side_columns(top))
    if votes[Kind.VALUE] >= max(1, CLEAR_MAJORITY * votes[Kind.NAME]):
        return Kind.VALUE
    # With `--target 6`, a 6 in the first row must be sure to be a name.
    may_be_position = any(kind == Kind.VALUE and is_number(top[column]) for column, kind in named.items())
    return Kind.NAME if votes[Kind.NAME] >= votes[Kind.VALUE] and not may_be_position else Kind.EITHER


def _has_a_value(rows: list[Record]) -> bool:
    """Whether the first of these rows is one with many blanks, and no title."""
    top = rows[0][1]
    return filled_width(top) > 1 and any(_cell(rows, column) == Kind.VALUE for column in _side_columns(top))


def _side_columns(row: Sequence[Any]) -> set[int]:
    columns = range(len(row))
    return {*columns[:SIDE_COLUMNS], *columns[-SIDE_COLUMNS:]}


def _counts_the_columns(row: Sequence[Any]) -> bool:
    """As pandas names columns: 0, 1, 2 and so on, or from 1."""
    names = [str(cell).strip() for cell in row if is_filled(cell)]
    counts = ([str(first + place) for place in range(len(names))] for first in (0, 1))
    return len(names) > 1 and names in counts


def _numbers_the_columns(rows: list[Record]) -> bool:
    """Whether whole numbers rise along the first row, as years do, and along hardly any other."""

    def rises(row: Sequence[Any]) -> bool:
        numbers = [
            int(text) for text in map(as_name, row[:SIDE_COLUMNS]) if text.isdecimal() and len(text) < 10
        ]
        return len(numbers) >= LEAST_RISING and all(a < b for a, b in pairwise(numbers))

    return rises(rows[0][1]) and sum(rises(row) for _, row in rows[1:]) <= len(rows) / 50


def _cell(rows: list[Record], column: int) -> Kind:
    """A value recurs below, or is a number near those below. A name is new among numbers or few levels."""
    (_, first), *others = rows
    top = as_name(first[column])
    # Files that were joined repeat their header.
    cells = [as_name(row[column]) for _, row in others if column < len(row) and row != first]
    below = [cell for cell in cells if cell.casefold() not in MISSING]
    if top and top in cells:
        return Kind.VALUE
    if top.casefold() in MISSING or not below:
        return Kind.EITHER
    distinct = set(below)
    if not all(map(is_number, distinct)):
        return Kind.NAME if len(distinct) <= len(below) / 2 else Kind.EITHER
    if not is_number(top) or len(distinct) <= len(below) / 10:
        return Kind.NAME
    low, high = min(map(_number, distinct)), max(map(_number, distinct))
    return Kind.VALUE if 2 * low - high <= _number(top) <= 2 * high - low else Kind.EITHER


def _number(text: str) -> float:
    try:
        return parse_number(text, None)
    except ValueError:  # such as 1,234, whose decimal mark is not known yet
        return parse_number(text, ",")
