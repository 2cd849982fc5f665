"""Parquet and xlsx files."""

import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bir_bench.files.grid import HEAD_RECORDS, find_header, is_filled, names_any, record_blocks
from bir_bench.files.table import BLOCK_CELLS, Dialect, Table
from bir_bench.messages import InputError, listing, notice, one_line

MAX_WORKBOOK_BYTES = 1_000_000_000
MAX_ARCHIVE_BYTES = 3_000_000_000


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one clear line."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is not a readable {kind} file: {one_line(error)}") from error


def open_parquet(name: str, path: Path, dialect: Dialect) -> Table:
    """Open a Parquet file. Cells keep their Arrow types."""
    pa.array(pd.array([], "period[D]"))  # makes pandas register its types; a month would else be a number
    with parsing(name, "Parquet"):
        options = {
            "buffer_size": 1 << 20,
            "pre_buffer": False,
            "coerce_int96_timestamp_unit": _int96_unit(path),
        }
        with pq.ParquetFile(path, **options) as file:
            schema, n_rows = file.schema_arrow, file.metadata.num_rows

    def blocks() -> Iterator[pd.DataFrame]:
        first = 1
        with parsing(name, "Parquet"), pq.ParquetFile(path, **options) as file:
            for batch in file.iter_batches(max(1, BLOCK_CELLS // max(1, len(schema)))):
                cells = {index: pd.arrays.ArrowExtensionArray(array) for index, array in enumerate(batch)}
                yield pd.DataFrame(cells, index=pd.RangeIndex(first, first + len(batch)))
                first += len(batch)

    return Table(name, path, "parquet", schema.names, blocks, n_rows, dialect, schema=schema)


def _int96_unit(path: Path) -> str:
    """The unit for the timestamps of Spark and Hive. In nanoseconds, a year such as 9999 would wrap round."""
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        names = [column.path for column in file.schema if column.physical_type == "INT96"]
        for batch in file.iter_batches(columns=names) if names else ():
            try:
                for cells in batch:
                    if pa.types.is_timestamp(cells.type):
                        cells.cast(pa.timestamp("ns"))
            except pa.ArrowInvalid:
                return "us"
    return "ns"


def zip_format(name: str, path: Path) -> str:
    """Whether a zip file is "xlsx" or "npz". One that unpacks to too much is refused."""
    with parsing(name, "xlsx or npz"), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    is_workbook = "[Content_Types].xml" in sizes
    limit = MAX_WORKBOOK_BYTES if is_workbook else MAX_ARCHIVE_BYTES
    if sum(sizes.values()) > limit:
        raise InputError(f"{name} unpacks to {sum(sizes.values()):,} bytes; the limit is {limit:,}")
    return "xlsx" if is_workbook else "npz"


def open_workbook(name: str, path: Path, dialect: Dialect, expected: Collection[str]) -> Table:
    """Open the one sheet of an xlsx workbook that could be meant."""
    from bir_bench.files.sheets import load_workbook, sheet_records

    with parsing(name, "xlsx"), path.open("rb") as stream:
        heads = {
            sheet.title: list(islice(sheet_records(stream, sheet), HEAD_RECORDS))
            for sheet in load_workbook(stream).worksheets
        }
    filled = [title for title, head in heads.items() if head]
    named = [title for title in filled if any(names_any(cells, expected) for _, cells in heads[title])]
    if not filled:
        raise InputError(f"{name} is empty")
    if len(named) > 1:
        raise InputError(f"{name} has several sheets that could be meant ({listing(named)}); keep one")
    title = named[0] if named else max(filled, key=lambda title: len(heads[title]))
    if len(filled) > 1:
        notice(f"{name}: reading the sheet {title!r}.")
    line, columns = find_header(name, heads[title], expected)
    margin = min(
        next(i for i, cell in enumerate(row) if is_filled(cell)) for at, row in heads[title] if at >= line
    )

    def blocks() -> Iterator[pd.DataFrame]:
        with parsing(name, "xlsx"), path.open("rb") as stream:
            records = sheet_records(stream, load_workbook(stream)[title], len(columns))
            for block in record_blocks(name, records, line, len(columns)):
                if (strays := block.iloc[:, :margin].map(is_filled).any(axis=1)).any():
                    raise InputError(f"{name}, row {strays.idxmax()}: a cell to the left of the table")
                yield block.iloc[:, margin:].set_axis(range(len(columns) - margin), axis=1)

    # The limit on its unpacked size already bounds a workbook's cells.
    return Table(name, path, "xlsx", columns[margin:], blocks, 0, dialect)
