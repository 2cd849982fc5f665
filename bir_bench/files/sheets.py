"""The cells of an xlsx sheet, read and written without the changes that openpyxl alone would make."""

import math
import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO

from openpyxl import LXML
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

from bir_bench.files.grid import Record, is_filled
from bir_bench.files.values import as_text

MAX_ROWS, MAX_COLUMNS, MAX_TEXT, MAX_DIGITS = 1_048_576, 16_384, 32_767, 15
#: Before this day, spreadsheets disagree on the calendar.
FIRST_DAY = date(1900, 3, 1)
#: What XML cannot hold is written as _xHHHH_. Only lxml writes a carriage return so that it is read back.
NOT_XML = "\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff" + ("" if LXML else "\r")
TO_ESCAPE = re.compile(f"[{NOT_XML}]|_(?=x[0-9A-Fa-f]{{4}}[_{NOT_XML}])")
ESCAPES = re.compile("(?:_x[0-9A-Fa-f]{4}_)+")


class ErrorCode(str):
    """An error such as #N/A, as opposed to text that reads so."""


class Formula(str):
    """A formula for which the workbook stores no result."""


class _Reader(ExcelReader):
    """Leaves the escapes in shared texts alone. openpyxl undoes half of one, which makes them ambiguous."""

    def read_strings(self) -> None:
        if (part := self.package.find(SHARED_STRINGS)) is not None:
            with self.archive.open(part.PartName[1:]) as stream:
                for _, node in iterparse(stream):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()


def load_workbook(stream: BinaryIO, formulas: bool = False) -> Any:
    """A workbook to stream from. It shows the formulas, or else their stored results."""
    reader = _Reader(stream, read_only=True, data_only=not formulas)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    return reader.wb


def sheet_records(stream: BinaryIO, sheet: Any, width: int = 0) -> Iterator[Record]:
    """The rows that are not blank, of at least `width` cells. `stream` is the sheet's file."""
    formula_rows, n_read = None, 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        values = [*map(_value, cells), *[None] * (width - len(cells))]
        if not any(map(is_filled, values)):
            continue
        # Only a second reading tells a formula without a result from a blank cell that has a style.
        if unclear := [place for place, cell in enumerate(cells) if _lacks_value(cell)]:
            formula_rows = formula_rows or load_workbook(stream, formulas=True)[sheet.title].values
            formulas, n_read = next(islice(formula_rows, line - n_read - 1, None)), line
            for place in unclear:
                if text := getattr(formulas[place], "text", formulas[place]):  # an array formula has a text
                    values[place] = Formula(text)
        yield line, values


def _lacks_value(cell: Any) -> bool:
    return cell is not EMPTY_CELL and cell.value is None and cell.data_type == "n"


def _value(cell: Any) -> Any:
    if not isinstance(cell.value, str):
        return cell.value
    if cell.data_type == "e":
        return ErrorCode(cell.value)
    return ESCAPES.sub(
        lambda run: bytes.fromhex(re.sub("[_x]", "", run[0])).decode("utf-16-be", "replace"), cell.value
    )


def fits_sheet(value: Any) -> bool:
    """Whether a sheet has a type that holds this value exactly."""
    match value:
        case None | str():
            return True
        case float():
            return math.isfinite(value)
        case int():
            return abs(value) < 10**MAX_DIGITS
        case Decimal():
            return abs(value) < 10**MAX_DIGITS and Decimal(f"{value:.{MAX_DIGITS}g}") == value
        case datetime():
            return value.date() >= FIRST_DAY and fits_sheet(value.timetz()) and not _nanoseconds(value)
        case date():
            return value >= FIRST_DAY
        case time():
            return value.tzinfo is None and value.microsecond % 1000 == 0
        case timedelta():
            return 0 <= value.days < 10**6 and value.microseconds % 1000 == 0 and not _nanoseconds(value)
    return False


def _nanoseconds(value: datetime | timedelta) -> int:
    """Only pandas' subclasses have any."""
    return getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0)


def sheet_cell(sheet: Any, value: Any) -> Any:
    """What to append to a write-only sheet for a value that fits it. Too long a text is a ValueError."""
    if isinstance(value, str):
        content = TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
        if (length := len(content.encode("utf-16-le")) // 2) > MAX_TEXT:
            raise ValueError(f"a text of {length:,} characters, but a cell of a sheet holds {MAX_TEXT:,}")
        kind = "e" if isinstance(value, ErrorCode) else "s"  # openpyxl would take "=1" for a formula
    elif isinstance(value, float | Decimal):
        content, kind = as_text(value), "n"  # openpyxl would drop the 17th digit
    else:
        return value
    cell = WriteOnlyCell(sheet, content)
    cell.data_type = kind
    return cell
