"""What the quotes of delimited text mean.

By CSV's rule (RFC 4180), a quoted cell starts and ends with a quote, and doubles those within it. Any other
quote is *stray*: it is part of its cell's text. Python's and Arrow's readers let a stray quote open a cell
too, and then join all lines up to the next quote. So we check each reading in which a quote took part.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bir_bench.files.cells import MISSING, is_number

QUOTED = r'"(?:[^"]++|"")*+"'
#: In a column of unquoted prose, no writer of CSV would put quotes around mere words.
PROSE = re.compile(r'[^\W\d][^"]* [^\W\d][^"]*$')
NEEDLESSLY_QUOTED = re.compile(r'"[^\W\d][^",;]*"')
#: A cell may quote a few lines of a table, but hardly so many.
MANY_ROWS = 10


@dataclass(frozen=True)
class Quoting:
    """CSV's rule for one delimiter. In padded text, spaces may stand before an opening quote."""

    delimiter: str
    is_padded: bool = False

    @cached_property
    def _quoted_cell(self) -> str:
        before = " *+" if self.is_padded else ""
        after = "" if self.delimiter == " " else " *+"
        return rf"{before}{QUOTED}{after}(?![^{self.delimiter}\r\n])"

    def cells_as_written(self, record: str) -> list[str]:
        """A record's cells, parted where Python's reader parts them, with their quotes."""
        padding = " *+" if self.is_padded else ""
        up_to_closing_quote = r'"(?:[^"]++|"")*+"?'
        cell = rf"{padding}((?:{up_to_closing_quote})?[^{self.delimiter}]*+)"
        return re.findall(rf"[{self.delimiter}]{cell}", self.delimiter + record.rstrip("\r\n"))

    def is_quoted(self, cell: str) -> bool:
        """Whether a cell, as it is written, is quoted by the rule."""
        return re.fullmatch(self._quoted_cell, cell) is not None

    def has_stray_quote(self, records: str) -> bool:
        """Whether some whole records have a quote outside of their quoted cells."""
        return '"' in re.sub(rf"(?<![^{self.delimiter}\r\n]){self._quoted_cell}", "", records)

    def is_safe_for_arrow(self, content: bytes) -> bool:
        """Whether each quote that opens a cell is closed by the rule.

        `content` is whole lines, with a line break at either end.
        """
        if b'"' not in content:
            return True
        text = np.frombuffer(content, np.uint8)
        quotes = np.flatnonzero(text == ord('"'))
        borders = f"{self.delimiter}\r\n".encode()
        # Quotes open and close by turns. A doubled one closes, and opens again at once.
        neighbours = text[quotes[::2] - 1].tobytes() + text[quotes[1::2] + 1].tobytes()
        if neighbours.translate(None, borders + b'"'):
            opens_a_cell = any(border in text[quotes - 1].tobytes() for border in borders)
            return not opens_a_cell
        return len(quotes) % 2 == 0

    def is_unused(self, first_lines: Sequence[str], lines: Iterable[str]) -> bool:
        """Whether a file was written with no quoting, so that all its quotes are text.

        It must have a stray quote, no row or column of quoted cells, and no line that needs its quotes.
        """
        rows = [line.rstrip("\r\n").split(self.delimiter) for line in first_lines if line.strip()]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        if width < 2:
            return False
        quoted = np.array([[*map(self.is_quoted, row)] for row in rows if len(row) == width])
        if (quoted.mean(axis=0) > 0.5).any() or quoted[0].any():
            return False
        of_prose = {c for row in rows if len(row) == width for c, cell in enumerate(row) if PROSE.match(cell)}
        is_open = has_stray = False
        for line in (line for line in lines if '"' in line):
            cells = line.rstrip("\r\n").split(self.delimiter)
            if len(cells) != width:
                return False
            if not has_stray:
                # A line within a quoted cell is checked as if that cell opened and closed on it.
                opening = '"' if is_open else ""
                is_open ^= line.count('"') % 2 == 1
                closing = '"' if is_open else ""
                has_needless = any(NEEDLESSLY_QUOTED.fullmatch(cells[column]) for column in of_prose)
                has_stray = has_needless or self.has_stray_quote(opening + line + closing)
        return has_stray or is_open

    def is_one_record(self, lines: Sequence[str], cells: Sequence[str]) -> bool:
        """Whether it was right to join these lines into these cells.

        Each line break must lie within a quoted cell, and the lines must not be rows by themselves.
        """
        written = self.cells_as_written("".join(lines))
        broken = [cell for cell in written if "\n" in cell or "\r" in cell]
        if not (broken and all(map(self.is_quoted, broken))):
            return False
        if len(cells) == 1:
            return True
        rows = [line.split(self.delimiter) for line in lines if line.strip()]
        n_alike = sum(self._is_alike(row, cells) for row in rows)
        are_all_alike = n_alike == len(rows)
        are_many_alike = n_alike >= max(MANY_ROWS, len(rows) / 2)
        return not (are_all_alike or are_many_alike)

    def _is_alike(self, row: Sequence[str], cells: Sequence[str]) -> bool:
        """Whether a line, split by itself, is as wide as a record and has no words where that has numbers."""
        if len(row) != len(cells):
            return False
        if self.delimiter == "\t":  # which prose hardly has
            return True
        pairs = list(zip(row, cells, strict=True))
        if agree := [
            is_number(own) or own.strip().casefold() in MISSING for own, cell in pairs if is_number(cell)
        ]:
            return sum(agree) > len(agree) / 2
        # Without numbers to go by, the space after a comma tells prose from a row.
        is_prose = any(own.startswith(" ") and not cell.startswith(" ") for own, cell in pairs[1:])
        return self.is_padded or not is_prose
