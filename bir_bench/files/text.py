"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from bir_bench.files.grid import HEAD_RECORDS, Record, filled_width, find_header, names_any, record_blocks
from bir_bench.files.table import Dialect, Table
from bir_bench.messages import InputError, notice

MAX_LINE = 4_000_000
#: In order of preference: a file that splits evenly at both ";" and "," has decimal commas.
DELIMITERS = "\t;|,"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def detect_encoding(name: str, path: Path, stated: str | None) -> tuple[str, int]:
    """The encoding, checked on the whole file, and the number of lines."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    encoding = next((encoding for mark, encoding in MARKS.items() if start.startswith(mark)), stated)
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    lines, valid = _scan(name, path, encoding or "utf-8")
    if valid:
        return encoding or "utf-8", lines
    if encoding is None and _looks_western(path):
        all_lines, valid = _scan(name, path, "cp1252")
        if valid:
            notice(f"{name} is not UTF-8; reading it as Windows-1252. Pass --encoding if that is wrong.")
            return "cp1252", all_lines
    raise InputError(f"{name}, line {lines}: not valid {encoding or 'UTF-8'} text; pass --encoding")


def _looks_western(path: Path) -> bool:
    """Good UTF-8 beside a bad byte is damage, and a long run of high bytes is another script's code page."""
    with path.open(encoding="utf-8", errors="surrogateescape") as stream:
        parts = iter(lambda: stream.read(1 << 20), "")
        return not any(re.search("[^\0-\x7f\udc80-\udcff]|[\udc80-\udcff]{4}", text) for text in parts)


def _scan(name: str, path: Path, encoding: str) -> tuple[int, bool]:
    """The number of lines up to the end or the first fault, and whether there was no fault."""
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"unknown text encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    lines, unbroken = 1, 0
    # Bytes that do not decode come through as lone surrogates, which keeps their place.
    with path.open(encoding=encoding, errors="surrogateescape") as stream:
        try:
            while text := stream.read(1 << 20):
                bad = None if text.isascii() else re.search("[\ud800-\udfff]", text)
                text = text[: bad.start()] if bad else text
                if "\0" in text:
                    line = lines + text.count("\n", 0, text.index("\0"))
                    raise InputError(f"{name}, line {line}: a NUL character; this is not a text table")
                unbroken = len(text) - text.rfind("\n") if "\n" in text else unbroken + len(text)
                lines += text.count("\n")
                if unbroken > MAX_LINE:
                    raise InputError(
                        f"{name}, line {lines}: longer than the limit of {MAX_LINE:,} characters"
                    )
                if bad:
                    return lines, False
        except UnicodeError:
            return lines, False
    return lines, True


def _records(name: str, path: Path, encoding: str, delimiter: str) -> Iterator[Record]:
    csv.field_size_limit(MAX_LINE)
    with path.open(encoding=encoding, newline="") as stream:
        # Spaces are kept, for `apply` to write back, unless they hide the quote that opens a cell.
        padded = f'{delimiter} "' in _without_quoted_cells(stream.read(1 << 16), delimiter)
        stream.seek(0)
        reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=padded), 1
        try:
            for cells in reader:
                if reader.line_num > line:
                    _check_quotes(name, line, cells, delimiter)
                if cells and (cells[0].strip() or "".join(cells).strip()):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{name}, line {line}: {error}; is a quote left open?") from None


def _without_quoted_cells(text: str, delimiter: str) -> str:
    return re.sub(rf'(?<![^\r\n{delimiter}])"(?:[^"]|"")*+"?', "", text)


def _check_quotes(name: str, line: int, cells: list[str], delimiter: str) -> None:
    """A quote left open would swallow the following rows into one cell, without a word."""
    for cell in cells:
        later = [part for part in cell.splitlines()[1:] if part.strip()]
        if later and len(cells) > 1 and all(part.count(delimiter) == len(cells) - 1 for part in later):
            raise InputError(f"{name}, line {line}: a quote is left open, and takes in the rows below")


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


def open_text(
    name: str, path: Path, dialect: Dialect, expected: Collection[str], has_header: bool = True
) -> Table:
    """Open a CSV or TSV file. Without a header, its columns have empty names."""
    encoding, n_lines = detect_encoding(name, path, dialect.encoding)
    heads: dict[str, list[Record]] = {}
    for delimiter in DELIMITERS:
        heads[delimiter] = head = []
        with suppress(InputError):  # the fault is raised again if this delimiter is the one
            size = 0
            for line, cells in islice(_records(name, path, encoding, delimiter), HEAD_RECORDS):
                if line > 1 or not re.fullmatch("sep=.?", delimiter.join(cells)):
                    head.append((line, cells))
                if (size := size + len(cells)) > 500_000:
                    break
    delimiter = max(heads, key=lambda candidate: _fitness(heads[candidate], expected))
    head = heads[delimiter]
    if has_header or not head:
        line, columns = find_header(name, head, expected)
    else:
        line, columns = head[0][0] - 1, [""] * max(1, *(filled_width(cells) for _, cells in head))
    with path.open("rb") as stream:
        has_mark = stream.read(4).startswith(tuple(MARKS))
    return Table(
        name,
        path,
        "text",
        columns,
        lambda: record_blocks(name, _records(name, path, encoding, delimiter), line, len(columns)),
        n_lines,
        dialect,
        delimiter if len(columns) > 1 else "\t",
        has_byte_order_mark=has_mark,
    )
