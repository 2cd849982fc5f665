"""Writing a table back with some columns replaced by numbers, and every other cell's value kept."""

import codecs
import errno
import gzip
import json
import math
import os
import re
import tempfile
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import chain, product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bir_bench.files.binary import as_stored
from bir_bench.files.output import open_output
from bir_bench.files.table import Table, read_ahead
from bir_bench.files.values import arrow_column, as_text, column_values, delimited
from bir_bench.messages import InputError, listing, notice

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx", ".npz": "npz", ".npy": "npy"}
#: The formats that only an input of the same format is written in.
OWN_INPUT = ("npy", "npz")
#: Text that a spreadsheet would run: it starts with one of = + - @, and is not just a signed number.
RUNNABLE = re.compile(r"\s*(?![+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?%?\s*\Z)[=+\-@].", re.DOTALL)
#: Copies of a Parquet file's schema, which their readers trust over the file's own.
FOREIGN_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"huggingface")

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

    def require_distinct_names(self, title: str) -> None:
        """For a format that finds columns by name."""
        if repeated := [repr(name) for name, count in Counter(self.table.columns).items() if count > 1]:
            raise InputError(
                f"{title} needs distinct column names, but {self.table.name} repeats {listing(repeated)}; "
                "rename them, or write CSV or xlsx"
            )

    def announce_changes(self) -> None:
        """A notice for each kind of change."""
        for change, counts in self.changes.items():
            places = (f"{count:,} in {self.table.columns[c][:40]!r}" for c, count in sorted(counts.items()))
            notice(f"{change}: {listing(places)}.")

    def _count_formulas(self, block: pd.DataFrame) -> None:
        from bir_bench.files.sheets import Formula

        for column in block:
            if count := sum(isinstance(cell, Formula) for cell in block[column]):
                self.changes[UNCOMPUTED][column] += count


def with_copies(table: Table, sources: list[int], endings: list[str]) -> Table:
    """The table with further columns: for each ending, one for each of the sources, whose name it ends."""
    if not endings:
        return table
    copies = [(source, ending) for ending, source in product(endings, sources)]
    names = [table.columns[source].strip() + ending for source, ending in copies]
    old_names = {old.strip().casefold() for old in table.columns}
    taken = [name for name in names if name.casefold() in old_names]
    taken += [name for ending in endings if (name := table.first_array + ending) in table.arrays]
    if taken:
        raise InputError(f"{table.name} already has {listing(map(repr, taken))}; give another --suffix")
    schema = table.schema
    if schema:
        fields = [
            schema.field(source).with_name(name) for name, (source, _) in zip(names, copies, strict=True)
        ]
        schema = pa.schema([*schema, *fields], _without_foreign_schemas(schema.metadata))
    return replace(
        table,
        columns=table.columns + names,
        header=table.header and table.header + names,
        schema=schema,
        copies=dict(enumerate(copies, len(table.columns))),
    )


def _without_foreign_schemas(metadata: Any) -> dict[bytes, bytes]:
    return {key: value for key, value in (metadata or {}).items() if key not in FOREIGN_SCHEMAS}


def write_table(table: Table, replaced: list[int], blocks: Blocks, path: Path | None, decimal: str) -> None:
    """Write in the format that the path's ending names, else as UTF-8 text in the table's own dialect."""
    name = path.name.lower() if path else ""
    ending = Path(name.removesuffix(".gz")).suffix
    stays_json = table.format in ("json", "jsonl") and ending not in (".csv", ".tsv")
    kind = "jsonl" if ending in (".jsonl", ".ndjson") else table.format if stays_json else "text"
    kind = FORMATS.get(Path(name).suffix, kind)
    advice = "end --output in .csv, .jsonl, .parquet or .xlsx"
    if ending == ".arff":
        raise InputError(f"ARFF is read, but not written; {advice}")
    if kind in OWN_INPUT and table.format != kind:
        raise InputError(f"only an {kind} input can be written as {kind}; {advice}")
    if kind == "npy" and table.copies:
        raise InputError(f"an npy file holds one array, so none can be added; {advice}")
    first = next(blocks)  # most faults show before anything is written
    copy = Copy(table, replaced, chain([first], read_ahead(blocks)))
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open_output(path))
        if name.endswith(".gz") and kind in ("text", "json", "jsonl"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
        if kind == "text":
            by_ending = {".tsv": "\t", ".csv": "," if table.delimiter in "\t " else table.delimiter}
            # Where numbers are stored as numbers, a text cell such as "1,5" says nothing about them.
            decimal = decimal if table.format == "text" else table.dialect.decimal or "."
            _write_text(copy, stream, by_ending.get(ending, table.delimiter), decimal)
        elif kind in ("json", "jsonl"):
            _write_json(copy, stream, as_array=kind == "json")
        else:
            writers = {"parquet": _write_parquet, "xlsx": _write_workbook}
            writers.get(kind, _write_arrays)(copy, stream)
    copy.announce_changes()
    if kind == "text" and ending in (".json", ".xls", ".feather", ".h5", ".pkl"):
        notice(f"{path} holds delimited text, whatever its name; {advice}.")
    if table.left_out and kind != "npz":
        notice(
            f"Left out the arrays that are not columns: {listing(table.left_out)}. An npz output keeps them."
        )


def _write_text(copy: Copy, stream: BinaryIO, delimiter: str, decimal: str) -> None:
    is_text = copy.table.format == "text"

    def text(value: Any, column: int) -> Any:
        if value is None:
            return None
        if is_text:
            return as_text(value)
        if isinstance(value, int | float | Decimal):
            return as_text(value).replace(".", decimal)
        if RUNNABLE.match(written := as_text(value)):
            copy.changes[GUARDED][column] += 1
            return f"'{written}"
        return written

    def new(values: np.ndarray) -> Any:
        digits = pa.array(values).cast(pa.large_string())
        return digits if decimal == "." else pc.replace_substring(digits, ".", decimal)

    def kept(block: pd.DataFrame, column: int) -> Any:
        if is_text and block[column].dtype in (object, pd.ArrowDtype(pa.string())):
            return arrow_column(block[column])
        return pa.array(copy.converted(text, block, column), pa.large_string())

    header = copy.table.header
    if header is None or (header and delimiter != copy.table.delimiter):
        header = copy.header(text)
    quotes_are_text = copy.table.quotes_are_text and delimiter == copy.table.delimiter
    stream.write(codecs.BOM_UTF8 * copy.table.has_byte_order_mark)
    if header:
        stream.write(delimited([pa.array([name]) for name in header], delimiter, quotes_are_text))
    for columns in copy.columns(new, kept):
        stream.write(delimited(columns, delimiter, quotes_are_text))


def _write_json(copy: Copy, stream: BinaryIO, as_array: bool) -> None:
    copy.require_distinct_names("JSON")
    keys, encode = copy.table.columns, json.JSONEncoder(ensure_ascii=False, default=as_text).encode

    def finite(value: Any, column: int) -> Any:
        return as_text(value) if isinstance(value, float) and not math.isfinite(value) else value

    def kept(block: pd.DataFrame, column: int) -> list[Any]:
        is_json = copy.table.format in ("json", "jsonl")
        return block[column].tolist() if is_json else copy.converted(finite, block, column)

    before, between, after = ("[\n", ",\n", "\n]\n") if as_array else ("", "\n", "\n")
    for columns in copy.columns(np.ndarray.tolist, kept):
        rows = (zip(keys, cells, strict=True) for cells in zip(*columns, strict=True))
        objects = (encode({key: cell for key, cell in row if cell is not pd.NA}) for row in rows)
        stream.write((before + between.join(objects)).encode())
        before = between
    stream.write(after.encode())


def _write_parquet(copy: Copy, stream: BinaryIO) -> None:
    table = copy.table
    if table.format != "parquet":
        copy.require_distinct_names("Parquet")

    def kept(block: pd.DataFrame, column: int) -> Any:
        cells = arrow_column(block[column])
        return as_stored(cells, table.schema.types[column]) if table.schema else cells

    with ExitStack() as stack:
        writer = None
        for columns in copy.columns(pa.array, kept):
            if writer is None:
                schema = pa.schema(zip(table.columns, (cells.type for cells in columns), strict=True))
                schema = _retyped(table.schema, schema) if table.schema else schema
                writer = stack.enter_context(pq.ParquetWriter(stream, schema))
            writer.write_table(pa.table(columns, schema=schema))


def _retyped(old: Any, new: Any) -> Any:
    """The old schema with the scores' new types, also in the metadata where pandas keeps types and index."""
    fields = [before if before.type == after.type else after for before, after in zip(old, new, strict=True)]
    changed = {after.name for before, after in zip(old, new, strict=True) if before.type != after.type}
    metadata = dict(old.metadata or {})
    if changed:
        metadata = _without_foreign_schemas(metadata)
        with suppress(KeyError, TypeError, ValueError, AttributeError):  # it has none that pandas can use
            about = json.loads(metadata[b"pandas"])
            for entry in about["columns"]:
                if entry.get("field_name", entry["name"]) in changed:
                    is_list = pa.types.is_list(new.field(entry.get("field_name", entry["name"])).type)
                    kinds = ("list[float64]", "object") if is_list else ("float64", "float64")
                    entry.update(pandas_type=kinds[0], numpy_type=kinds[1], metadata=None)
            metadata[b"pandas"] = json.dumps(about).encode()
    return pa.schema(fields, metadata)


def _write_workbook(copy: Copy, stream: BinaryIO) -> None:
    from lxml.etree import SerialisationError
    from openpyxl import Workbook

    from bir_bench.files import sheets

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
    except SerialisationError as error:  # lxml's word for an OSError, in openpyxl's temporary file
        number = getattr(errno, str(error).removeprefix("IO_"), None)  # as in IO_ENOSPC
        cause = os.strerror(number) if number else str(error)
        raise OSError(f"{cause}, in the temporary folder {tempfile.gettempdir()}") from None
    finally:
        with suppress(Exception):  # an unfinished sheet complains when it is collected
            sheet.close()


def _write_arrays(copy: Copy, stream: BinaryIO) -> None:
    arrays, key = dict(copy.table.arrays), copy.table.first_array
    original = arrays[key]
    places = [copy.table.copies.get(column, (column, "")) for column in copy.replaced]
    if not places or max(places)[0] >= original[0].size:
        raise InputError(f"only the array {key!r} of this npz file can be replaced; write CSV or Parquet")
    values = np.vstack([values for _, values in copy.blocks])
    for ending in dict.fromkeys(ending for _, ending in places):
        scores = original.reshape(len(original), -1).astype(np.float64)
        own = [place for place, (_, its_ending) in enumerate(places) if its_ending == ending]
        scores[:, [places[place][0] for place in own]] = values[:, own]
        arrays[key + ending] = scores.reshape(original.shape)
    if copy.table.format == "npy":
        np.lib.format.write_array(stream, arrays[key], allow_pickle=False)
        return
    with zipfile.ZipFile(stream, "w") as archive:  # np.savez would take an array named "file" for its option
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
