"""Writing a table back with some columns replaced by numbers."""

import csv
import gzip
import io
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from bir_bench.files.binary import load_arrays
from bir_bench.files.output import open_output
from bir_bench.files.table import Table
from bir_bench.messages import InputError, one_line

FORMATS = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx", ".npz": "npz"}
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 1_048_576, 16_384

#: A block of the table, and the new values of the replaced columns.
Blocks = Iterator[tuple[pd.DataFrame, np.ndarray]]


def write_table(table: Table, replaced: list[int], blocks: Blocks, path: Path | None, decimal: str) -> None:
    """Write in the format that the path's ending names, else as UTF-8 text in the table's own dialect."""
    name = path.name.lower() if path else ""
    kind = FORMATS.get(Path(name).suffix, "text")
    if kind == "npz" and table.format != "npz":
        raise InputError("only an npz input can be written as npz; end --output in .csv, .parquet or .xlsx")
    blocks = chain([next(blocks)], blocks)  # most faults show before anything is written
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open_output(path))
        if kind == "text":
            if name.endswith(".gz"):
                stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
            ending = Path(name.removesuffix(".gz")).suffix
            by_ending = {".tsv": "\t", ".csv": "," if table.delimiter == "\t" else table.delimiter}
            _write_text(table, replaced, blocks, stream, by_ending.get(ending, table.delimiter), decimal)
        else:
            {"parquet": _write_parquet, "xlsx": _write_workbook, "npz": _write_npz}[kind](
                table, replaced, blocks, stream
            )


def _rows(block: pd.DataFrame, replaced: list[int], values: list[list[Any]]) -> Iterator[tuple[Any, ...]]:
    new = dict(zip(replaced, values, strict=True))
    columns = (
        new[c] if c in new else block[c].astype(object).where(block[c].notna(), None).tolist() for c in block
    )
    return zip(*columns, strict=True)


def _write_text(
    table: Table, replaced: list[int], blocks: Blocks, stream: BinaryIO, delimiter: str, decimal: str
) -> None:
    def write(rows: Any) -> None:
        csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
        stream.write(text.getvalue().encode())

    write([table.columns])
    for block, values in blocks:
        numbers = values.T.tolist()
        if decimal != ".":
            numbers = [[repr(number).replace(".", decimal) for number in column] for column in numbers]
        write(_rows(block, replaced, numbers))


def _write_parquet(table: Table, replaced: list[int], blocks: Blocks, stream: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def kept(cells: pd.Series) -> Any:
        # A spreadsheet's column can change its type from row to row, and Parquet's cannot.
        return (
            pa.array(cells.map(str, na_action="ignore"), pa.string(), from_pandas=True)
            if cells.dtype == object
            else pa.array(cells)
        )

    with ExitStack() as stack:
        # pandas keeps its index there.
        writer, metadata = None, pq.read_schema(table.path).metadata if table.format == "parquet" else None
        for block, values in blocks:
            new = dict(zip(replaced, values.T, strict=True))
            part = pa.table(
                [pa.array(new[c]) if c in new else kept(block[c]) for c in block],
                names=table.columns,
                metadata=metadata,
            )
            writer = writer or stack.enter_context(pq.ParquetWriter(stream, part.schema))
            writer.write_table(part)


def _write_workbook(table: Table, replaced: list[int], blocks: Blocks, stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils.exceptions import IllegalCharacterError

    if table.most_rows > MAX_SHEET_ROWS or len(table.columns) > MAX_SHEET_COLUMNS:
        raise InputError(
            f"a sheet holds {MAX_SHEET_ROWS:,} rows and {MAX_SHEET_COLUMNS:,} columns; write CSV or Parquet"
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        made = WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            made.data_type = "s"  # text that starts with "=" stays text
        return made

    try:
        sheet.append([*map(cell, table.columns)])
        for block, values in blocks:
            for row in _rows(block, replaced, values.T.tolist()):
                sheet.append([*map(cell, row)])
        book.save(stream)
    except (IllegalCharacterError, ValueError, TypeError) as error:
        raise InputError(
            f"a cell cannot be stored in xlsx ({one_line(error)}); write CSV or Parquet"
        ) from None
    finally:
        with suppress(Exception):  # an unfinished sheet complains when it is collected
            sheet.close()


def _write_npz(table: Table, replaced: list[int], blocks: Blocks, stream: BinaryIO) -> None:
    arrays: dict[str, Any] = load_arrays(table.name, table.path)
    scores = arrays["scores"].reshape(len(arrays["scores"]), -1).astype(np.float64)
    if max(replaced) >= scores.shape[1]:
        raise InputError("only the array 'scores' of an npz file can be replaced")
    scores[:, replaced] = np.vstack([values for _, values in blocks])
    np.savez(stream, **arrays | {"scores": scores.reshape(arrays["scores"].shape)})
