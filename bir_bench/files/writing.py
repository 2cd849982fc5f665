"""Writing a table back with some columns replaced by numbers, and every other cell's value kept."""

import codecs
import gzip
import json
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from openpyxl import Workbook

from bir_bench.files import sheets
from bir_bench.files.output import open_output
from bir_bench.files.table import Table
from bir_bench.files.values import arrow_column, as_text, column_values, csv_lines
from bir_bench.messages import InputError, listing, notice

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx", ".npz": "npz", ".npy": "npy"}
#: Text that a spreadsheet would run: it starts with one of = + - @, and is not just a signed number.
RUNNABLE = re.compile(r"\s*(?![+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?%?\s*\Z)[=+\-@].", re.DOTALL)
#: Copies of a Parquet file's schema, which their readers trust over the file's own.
FOREIGN_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema")

GUARDED = "Put a ' before text that a spreadsheet would run as a formula"
AS_TEXT = "Wrote as text what a sheet cannot hold exactly"
UNCOMPUTED = "Wrote as text the formulas for which the workbook stores no result"

#: A block of the table, and the new values of the replaced columns.
Blocks = Iterator[tuple[pd.DataFrame, np.ndarray]]
#: Turns a value into what is written for it, given its column.
Convert = Callable[[Any, int], Any]


@dataclass
class Copy:
    """A table on its way out. `changes` counts, by column, the cells that the user must be told of."""

    table: Table
    replaced: list[int]
    blocks: Blocks
    changes: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))

    def header(self, convert: Convert) -> list[Any]:
        """The converted column names."""
        return [convert(name, column) for column, name in enumerate(self.table.columns)]

    def columns(self, new: Callable[[np.ndarray], Any], kept: Callable[..., Any]) -> Iterator[list[Any]]:
        """Each block's columns: `new(values)` for those replaced, and `kept(block, column)` for the rest."""
        for block, values in self.blocks:
            numbers = dict(zip(self.replaced, values.T, strict=True))
            if self.table.format == "xlsx":
                self._count_formulas(block)
            yield [new(numbers[column]) if column in numbers else kept(block, column) for column in block]

    def converted(self, convert: Convert, block: pd.DataFrame, column: int) -> list[Any]:
        """A column of converted values. A ValueError is named by its place."""
        cells: list[Any] = []
        for value in column_values(self.table, block, column):
            try:
                cells.append(convert(value, column))
            except ValueError as error:
                raise self.table.fault(block.index[len(cells)], column, str(error)) from None
        return cells

    def announce_changes(self) -> None:
        """A notice for each kind of change."""
        for change, counts in self.changes.items():
            places = (f"{count:,} in {self.table.columns[c][:40]!r}" for c, count in sorted(counts.items()))
            notice(f"{change}: {listing(places)}.")

    def _count_formulas(self, block: pd.DataFrame) -> None:
        for column in block:
            if count := sum(isinstance(cell, sheets.Formula) for cell in block[column]):
                self.changes[UNCOMPUTED][column] += count


def write_table(table: Table, replaced: list[int], blocks: Blocks, path: Path | None, decimal: str) -> None:
    """Write in the format that the path's ending names, else as UTF-8 text in the table's own dialect."""
    name = path.name.lower() if path else ""
    kind = FORMATS.get(Path(name).suffix, "text")
    if kind in ("npy", "npz") and table.format != kind:
        raise InputError(
            f"only an {kind} input can be written as {kind}; end --output in .csv, .parquet or .xlsx"
        )
    copy = Copy(table, replaced, chain([next(blocks)], blocks))  # most faults show before anything is written
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open_output(path))
        if kind == "text":
            if name.endswith(".gz"):
                stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
            ending = Path(name.removesuffix(".gz")).suffix
            by_ending = {".tsv": "\t", ".csv": "," if table.delimiter == "\t" else table.delimiter}
            # Where numbers are stored as numbers, a text cell such as "1,5" says nothing about them.
            decimal = decimal if table.format == "text" else table.dialect.decimal or "."
            _write_text(copy, stream, by_ending.get(ending, table.delimiter), decimal)
        else:
            {"parquet": _write_parquet, "xlsx": _write_workbook}.get(kind, _write_arrays)(copy, stream)
    copy.announce_changes()
    if table.left_out and kind != "npz":
        notice(
            f"Left out the arrays that are not columns: {listing(table.left_out)}. An npz output keeps them."
        )


def _write_text(copy: Copy, stream: BinaryIO, delimiter: str, decimal: str) -> None:
    is_text = copy.table.format == "text"

    def text(value: Any, column: int) -> Any:
        if value is None or is_text:
            return value
        if isinstance(value, int | float | Decimal):
            return as_text(value).replace(".", decimal)
        if RUNNABLE.match(written := as_text(value)):
            copy.changes[GUARDED][column] += 1
            return f"'{written}"
        return written

    def new(values: np.ndarray) -> list[Any]:
        return values.tolist() if decimal == "." else [repr(x).replace(".", decimal) for x in values.tolist()]

    def kept(block: pd.DataFrame, column: int) -> list[Any]:
        return block[column].tolist() if is_text else copy.converted(text, block, column)

    if copy.table.has_byte_order_mark:
        stream.write(codecs.BOM_UTF8)
    stream.write(csv_lines([copy.header(text)], delimiter).encode())
    for columns in copy.columns(new, kept):
        stream.write(csv_lines(zip(*columns, strict=True), delimiter).encode())


def _write_parquet(copy: Copy, stream: BinaryIO) -> None:
    table, schema = copy.table, None
    if table.format == "parquet":
        schema = _with_numbers(table.schema, copy.replaced)
    elif repeated := [repr(name) for name, count in Counter(table.columns).items() if count > 1]:
        raise InputError(
            f"Parquet needs distinct column names, but {table.name} repeats {listing(repeated)}; "
            "rename them, or write CSV or xlsx"
        )
    with ExitStack() as stack:
        writer = None
        for columns in copy.columns(pa.array, lambda block, column: arrow_column(block[column])):
            part = pa.table(columns, schema=schema) if schema else pa.table(columns, names=table.columns)
            writer = writer or stack.enter_context(pq.ParquetWriter(stream, part.schema))
            writer.write_table(part)


def _with_numbers(schema: Any, replaced: list[int]) -> Any:
    """The schema with those columns as float64, also in the metadata where pandas keeps types and index."""
    fields, metadata = list(schema), dict(schema.metadata or {})
    changed = {fields[column].name for column in replaced if fields[column].type != pa.float64()}
    for column in replaced:
        if fields[column].name in changed:
            fields[column] = pa.field(fields[column].name, pa.float64())
    if changed:
        metadata = {key: value for key, value in metadata.items() if key not in FOREIGN_SCHEMAS}
        with suppress(KeyError, TypeError, ValueError, AttributeError):  # it has none that pandas can use
            about = json.loads(metadata[b"pandas"])
            for entry in about["columns"]:
                if entry.get("field_name", entry["name"]) in changed:
                    entry.update(pandas_type="float64", numpy_type="float64", metadata=None)
            metadata[b"pandas"] = json.dumps(about).encode()
    return pa.schema(fields, metadata)


def _write_workbook(copy: Copy, stream: BinaryIO) -> None:
    if copy.table.most_rows >= sheets.MAX_ROWS or len(copy.table.columns) > sheets.MAX_COLUMNS:
        raise InputError(
            f"a sheet holds {sheets.MAX_ROWS:,} rows, with its header, and {sheets.MAX_COLUMNS:,} columns; "
            "write CSV or Parquet"
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def storable(value: Any, column: int) -> Any:
        if not sheets.fits_sheet(value):
            copy.changes[AS_TEXT][column] += 1
            value = as_text(value)
        return sheets.sheet_cell(sheet, value)

    try:
        try:
            sheet.append(copy.header(storable))
        except ValueError as error:
            raise InputError(f"{copy.table.name}, header: {error}") from None
        for columns in copy.columns(
            lambda values: [sheets.sheet_cell(sheet, value) for value in values.tolist()],
            lambda block, column: copy.converted(storable, block, column),
        ):
            for row in zip(*columns, strict=True):
                sheet.append(row)
        book.save(stream)
    finally:
        with suppress(Exception):  # an unfinished sheet complains when it is collected
            sheet.close()


def _write_arrays(copy: Copy, stream: BinaryIO) -> None:
    arrays, key = dict(copy.table.arrays), copy.table.first_array
    scores = arrays[key].reshape(len(arrays[key]), -1).astype(np.float64)
    if max(copy.replaced) >= scores.shape[1]:
        raise InputError(f"only the array {key!r} of this npz file can be replaced; write CSV or Parquet")
    scores[:, copy.replaced] = np.vstack([values for _, values in copy.blocks])
    arrays[key] = scores.reshape(arrays[key].shape)
    if copy.table.format == "npy":
        np.lib.format.write_array(stream, arrays[key], allow_pickle=False)
        return
    with zipfile.ZipFile(stream, "w") as archive:  # np.savez would take an array named "file" for its option
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
