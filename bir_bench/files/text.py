"""Delimited text. Python's reader finds its shape and explains its faults; Arrow's reads the rows."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bir_bench.files.cells import is_number
from bir_bench.files.encoding import MAX_LINE, Dialect, detect_encoding, has_byte_order_mark
from bir_bench.files.grid import (
    FRACTION,
    HEAD_RECORDS,
    Record,
    filled_width,
    names_any,
    record_blocks,
)
from bir_bench.files.header import Header, find_header
from bir_bench.files.quotes import Quoting
from bir_bench.files.table import Table, block_rows, in_parallel, positions
from bir_bench.messages import InputError, notice

#: In order of preference: a file that splits evenly at both ";" and "," has decimal commas.
DELIMITERS = "\t;|,"
#: Weka's `2,1:a,2:b,+,0.3,*0.7`: the true and the predicted class, a mark for an error, and a starred score.
WEKA_ROW = re.compile(r"\d+,\d+:[^,]*,\d+:[^,]*,\+?,([^,]*,)*\*\d")


class _Stretch(NamedTuple):
    """Some whole lines, and Arrow's reading of them if it can be trusted. Its rows count from 0."""

    text: str
    n_lines: int
    block: pd.DataFrame | None


@dataclass(frozen=True)
class Delimited:
    """A text file, as one delimiter splits it."""

    name: str
    path: Path
    encoding: str
    delimiter: str

    @cached_property
    def is_padded(self) -> bool:
        """Spaces are kept, for `apply` to write back, unless they align columns or hide an opening quote."""
        with self.path.open(encoding=self.encoding, newline="") as stream:
            bare = re.sub(rf'(?<![^\r\n{self.delimiter}])"(?:[^"]|"")*+"?', "x", stream.read(1 << 16))
        return bool(re.search("(?m)^ |  ", bare)) if self.delimiter == " " else f'{self.delimiter} "' in bare

    @cached_property
    def quoting(self) -> Quoting:
        """CSV's rule for this file."""
        return Quoting(self.delimiter, self.is_padded)

    @cached_property
    def quotes_are_text(self) -> bool:
        """Whether the file was written with no quoting, as most tab-separated text is."""
        with self.path.open(encoding=self.encoding, newline="") as stream:
            first_lines = stream.readlines(1 << 16)[:HEAD_RECORDS]
            stream.seek(0)
            with_quotes = (text for text in _stretches(stream, 1 << 20) if '"' in text)
            return self.quoting.is_unused(first_lines, chain.from_iterable(map(_lines, with_quotes)))

    @cached_property
    def head(self) -> list[Record]:
        """The first rows that are not blank. They end at a fault, which `blocks` raises again."""
        head, size = [], 0
        with self.path.open(encoding=self.encoding, newline="") as stream, suppress(InputError):
            for line, cells in islice(_Records(self, stream), HEAD_RECORDS):
                if line > 1 or not re.fullmatch("sep=.?", self.delimiter.join(cells)):
                    head.append((line, cells))
                if (size := size + len(cells)) > 500_000:
                    break
        return head

    def blocks(self, line: int, width: int) -> Iterator[pd.DataFrame]:
        """The rows from that line on, a stretch of whole lines at a time."""
        size = max(10 * width * block_rows(width), sum(len("".join(cells)) for _, cells in self.head))
        with self.path.open(encoding=self.encoding, newline="") as stream:
            next(islice(stream, line - 1, line - 1), None)
            stretches = in_parallel(partial(self._stretch, width), _stretches(stream, size))
            for text, n_lines, block in stretches:
                if block is None:
                    records = _Records(self, _lines(text), line, n_lines)
                    records.may_run_on_into(stretches)
                    yield from record_blocks(self.name, records, width)
                    n_lines = records.n_read
                elif len(block):
                    block.index += line
                    yield block
                line += n_lines

    def _stretch(self, width: int, text: str) -> _Stretch:
        n_lines = _count_breaks(text) + (text[-1] not in "\r\n")
        return _Stretch(text, n_lines, self._regular_rows(text, n_lines, width))

    def _regular_rows(self, text: str, n_lines: int, width: int) -> pd.DataFrame | None:
        """Arrow's reading, if each line is one row and all are equally long. Else None."""
        if self.is_padded:
            return None
        # The line to skip keeps Arrow from taking the start of a cell for a byte-order mark.
        content = f"\n{text}".encode() + (b"" if text[-1] in "\r\n" else b"\n")
        if not (self.quotes_are_text or self.quoting.is_safe_for_arrow(content)):
            return None
        names = [*map(str, range(max(width, len(self.head[-1][1]))))]
        quote = False if self.quotes_are_text else '"'
        try:
            rows = pyarrow.csv.read_csv(
                pa.py_buffer(content),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, skip_rows=1, column_names=names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, quote_char=quote, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if len(rows) != n_lines or _filled(rows.columns[width:], len(rows)).any():
            return None
        block = rows.select(range(width)).to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)
        block.columns, block.index = pd.RangeIndex(width), pd.Index(np.arange(n_lines))
        return block if (filled := _filled(rows.columns, len(rows))).all() else block[filled]


@dataclass
class _Records:
    """Python's reading of some `lines`, with its quotes checked.

    It gives the rows that are not blank and start within `n_lines`. The lines are numbered from `first`.
    """

    text: Delimited
    lines: Iterable[str]
    first: int = 1
    n_lines: int = sys.maxsize
    n_read: int = 0

    def may_run_on_into(self, stretches: Iterator[_Stretch]) -> None:
        """A quoted cell may end in a later stretch, which is then read here to its end."""

        def further_lines() -> Iterator[str]:
            for stretch in stretches:
                self.n_lines += stretch.n_lines
                yield from _lines(stretch.text)

        self.lines = chain(self.lines, further_lines())

    def __iter__(self) -> Iterator[Record]:
        csv.field_size_limit(MAX_LINE)
        to_parse, as_written = tee(self.lines)
        reader = csv.reader(
            to_parse,
            delimiter=self.text.delimiter,
            skipinitialspace=self.text.is_padded,
            quoting=csv.QUOTE_NONE if self.text.quotes_are_text else csv.QUOTE_MINIMAL,
        )
        try:
            while self.n_read < self.n_lines and (cells := next(reader, None)) is not None:
                own_lines = list(islice(as_written, reader.line_num - self.n_read))
                if '"' in own_lines[0] and not self.text.quotes_are_text:
                    cells = self._checked(own_lines, cells)
                if cells and (cells[0].strip() or "".join(cells).strip()):
                    yield self.first + self.n_read, cells
                self.n_read = reader.line_num
        except csv.Error as error:
            raise self._fault(f"{error}; is a quote left open?") from None

    def _checked(self, lines: list[str], cells: list[str]) -> list[str]:
        """The cells, of which one with a stray quote is kept as it was written."""
        quoting, record = self.text.quoting, "".join(lines)
        if len(lines) > 1 and not quoting.is_one_record(lines, cells):
            raise self._fault(
                f"a quote is left open, and takes in the rows down to line "
                f"{self.first + self.n_read + len(lines) - 1}; remove it, or quote its cell and double it"
            )
        if not quoting.has_stray_quote(record):
            return cells
        pairs = zip(cells, quoting.cells_as_written(record), strict=True)
        return [cell if quoting.is_quoted(written) else written for cell, written in pairs]

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.text.name}, line {self.first + self.n_read}: {cause}")


def _stretches(stream: TextIO, size: int) -> Iterator[str]:
    """Whole lines, about so many characters at a time."""
    while text := stream.read(size) + stream.readline():
        yield text


def _lines(text: str) -> Iterable[str]:
    """Unlike `splitlines`, this breaks only where a file's lines do."""
    return io.StringIO(text, newline="")


def _count_breaks(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _filled(columns: list[Any], n_rows: int) -> np.ndarray:
    """Which rows hold more than spaces."""
    filled = np.zeros(n_rows, dtype=bool)
    for cells in columns:
        if (filled := filled | (pc.binary_length(pc.utf8_trim_whitespace(cells)).to_numpy() > 0)).all():
            break
    return filled


def _fitness(head: list[Record], expected: Collection[str]) -> tuple[bool, bool, float]:
    """How well a delimiter suits: it frees an expected name, it splits rows, and it splits them evenly."""
    widths = Counter(len(cells) for _, cells in head[len(head) // 4 :])
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    named = any(names_any(cells, expected) for _, cells in head)
    # One column of decimal commas splits evenly too, but its header does not.
    splits = width > 1 and (len(head[0][1]) > 1 or not _all_digits(head[1:]))
    return named, splits, count / max(1, widths.total()) if splits or width == 1 else 0


def _all_digits(records: list[Record]) -> bool:
    return all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(cells)) for _, cells in records)


def _split(name: str, path: Path, encoding: str, expected: Collection[str], at_spaces: bool) -> Delimited:
    """By the best delimiter. Spaces, as R and NumPy write, come last: names and numbers have them too."""
    *usual, spaced = (Delimited(name, path, encoding, delimiter) for delimiter in f"{DELIMITERS} ")
    best = max(usual, key=lambda text: _fitness(text.head, expected))
    if not at_spaces or any(_fitness(best.head, expected)[:2]) or not spaced.head:
        return best
    last = spaced.head[-1][1]
    holds_numbers = sum(map(is_number, last[:9])) > 1 and not is_number(" ".join(last))
    return spaced if holds_numbers or all(_fitness(spaced.head, expected)[:2]) else best


def _lacks_name_for_row_names(text: Delimited) -> bool:
    """R's `write.table`: each row starts with a name of its own, for which the header has no cell."""
    header, *rows = (cells for _, cells in text.head)
    if {len(cells) for cells in rows} != {len(header) + 1} or not header[0].strip():
        return False
    # Unquoted decimal commas add a cell too, and leave no fraction whole.
    has_fractions = any(any(map(FRACTION.fullmatch, cells[1:])) for cells in rows)
    starts_with_data = any(map(is_number, rows[0][1:])) and any(cells[-1].strip() for cells in rows)
    names = {cells[0] for cells in rows if cells[0].strip() and not FRACTION.fullmatch(cells[0])}
    return has_fractions and starts_with_data and len(names) == len(rows)


def _find_header(text: Delimited, expected: Collection[str], header: Header) -> tuple[int, list[str], Any]:
    """As `find_header`, and also the header's own cells where they are not the column names."""
    (line, top), *rows = text.head
    if header == Header.UNREAD:
        return line, [], None
    if rows and WEKA_ROW.match(",".join(rows[-1][1])):
        raise InputError(
            f"{text.name} is in Weka's format for predictions, which is not read; remove the * before the "
            "scores, and give each score column a header that names its class"
        )
    may_have_header = bool(rows) and header != Header.ABSENT
    if text.delimiter == " " and top[0] == "#":  # as numpy.savetxt starts a header
        if may_have_header and len(top) == len(rows[0][1]) + 1:
            return line, list(top[1:]), top
        return *find_header(text.name, [(line, ["#"]), *rows], expected, header), None
    if may_have_header and not names_any(rows[0][1][1:], expected) and _lacks_name_for_row_names(text):
        notice(f"{text.name}: the header is one cell short, so the first column is taken as row names.")
        return line, ["", *top], top
    return *find_header(text.name, text.head, expected, header), None


def open_text(name: str, path: Path, dialect: Dialect, expected: Collection[str], header: Header) -> Table:
    """Open a delimited file."""
    encoding, n_lines = detect_encoding(name, path, dialect.encoding)
    text = _split(name, path, encoding, header.sure_names(expected), at_spaces=header != Header.UNREAD)
    if not text.head:
        raise InputError(f"{name} is empty")
    line, names, own_cells = _find_header(text, expected, header)
    top = dict(text.head)[line]
    width = len(names) or max(filled_width(cells) for _, cells in text.head if len(cells) == len(top))
    first = line + 1 + sum(map(_count_breaks, top)) if names else line
    return Table(
        name,
        path,
        "text",
        names or positions(width, "" if header.is_of_data_set else "column "),
        lambda: text.blocks(first, width),
        n_lines,
        dialect,
        text.delimiter if width > 1 else "\t",
        has_byte_order_mark(path),
        quotes_are_text=text.quotes_are_text,
        header=own_cells if names else [],
        nameless=not names,
    )
