"""Parquet and xlsx files."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bir_bench.files.encoding import Dialect
from bir_bench.files.grid import HEAD_RECORDS, filled_width, is_filled, names_any, record_blocks
from bir_bench.files.header import Header, find_header
from bir_bench.files.table import Table, block_rows, positions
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
    """Open a Parquet file, or a folder of parts. Cells keep their Arrow types."""
    pa.array(pd.array([], "period[D]"))  # makes pandas register its types; a month would else be a number
    parts, schemas, n_rows = _parts(name, path) if path.is_dir() else {path: {}}, [], 0
    with parsing(name, "Parquet"):
        unit = "ns" if all(_int96_unit(part) == "ns" for part in parts) else "us"
        options = {"buffer_size": 1 << 20, "pre_buffer": False, "coerce_int96_timestamp_unit": unit}
        for part, keys in parts.items():
            with pq.ParquetFile(part, **options) as file:
                own, n_rows = file.schema_arrow, n_rows + file.metadata.num_rows
            added = [pa.field(key, pa.string()) for key in keys if key not in own.names]
            schemas.append(pa.schema([*own, *added], own.metadata))
            if schemas[-1].names != schemas[0].names:
                raise InputError(f"{part} has other columns than {next(iter(parts))}")
        schema = pa.unify_schemas(schemas, promote_options="permissive") if len(parts) > 1 else schemas[0]

    def blocks() -> Iterator[pd.DataFrame]:
        first = 1
        for part, keys in parts.items():
            with parsing(name, "Parquet"), pq.ParquetFile(part, **options) as file:
                for batch in file.iter_batches(block_rows(_values_a_row(file.metadata))):
                    added = [pa.repeat(keys[key], len(batch)) for key in schema.names[batch.num_columns :]]
                    typed = (
                        _plain(a if a.type == t else a.cast(t))
                        for a, t in zip([*batch, *added], schema.types, strict=True)
                    )
                    cells = dict(enumerate(map(pd.arrays.ArrowExtensionArray, typed)))
                    yield pd.DataFrame(cells, index=pd.RangeIndex(first, first + len(batch)))
                    first += len(batch)

    return Table(name, path, "parquet", schema.names, blocks, n_rows, dialect, schema=schema)


def _plain(cells: Any) -> Any:
    """The same values in a type that pandas knows. `as_stored` undoes that."""
    if isinstance(cells.type, pa.FixedShapeTensorType):
        return cells.storage
    without_views = _without_views(cells.type)
    # Before version 18, Arrow cannot cast a view.
    return cells if without_views == cells.type else pa.array(cells.to_pylist(), without_views)


def as_stored(cells: Any, kind: Any) -> Any:
    """A column in the type that its Parquet file had, unless the cells have changed theirs."""
    if isinstance(kind, pa.FixedShapeTensorType) and cells.type == kind.storage_type:
        return pa.ExtensionArray.from_storage(kind, cells)
    return pa.array(cells.to_pylist(), kind) if cells.type == _without_views(kind) != kind else cells


def _without_views(kind: Any) -> Any:
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        return pa.large_list(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(kind) else kind


def _values_a_row(about: Any) -> int:
    """With each item of a list counted, in the first group of rows."""
    groups = map(about.row_group, range(min(1, about.num_row_groups)))
    return sum(g.column(c).num_values // max(1, g.num_rows) for g in groups for c in range(g.num_columns))


def _parts(name: str, folder: Path) -> dict[Path, dict[str, str | None]]:
    """The parts by their numbers, each with the values that its folders, such as `fold=2`, give its rows."""
    parts = {}
    for part in sorted(folder.rglob("*"), key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), str(p))):
        steps = part.relative_to(folder).parts
        if part.is_file() and not any(step.startswith((".", "_")) and "=" not in step for step in steps):
            with part.open("rb") as stream:
                if stream.read(4) != b"PAR1":
                    raise InputError(f"{name} is a folder, but not of Parquet parts alone: it holds {part}")
            pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
            parts[part] = {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs}
    if not parts:
        raise InputError(f"{name} is a folder with no Parquet parts")
    return parts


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


def open_workbook(
    name: str, path: Path, dialect: Dialect, expected: Collection[str], header: Header
) -> Table:
    """Open the one sheet of an xlsx workbook that could be meant."""
    from bir_bench.files.sheets import load_workbook, sheet_records

    with parsing(name, "xlsx"), path.open("rb") as stream:
        heads = {
            sheet.title: list(islice(sheet_records(stream, sheet), HEAD_RECORDS))
            for sheet in load_workbook(stream).worksheets
        }
    filled = [title for title, head in heads.items() if head]
    clues = header.sure_names(expected)
    named = [title for title in filled if any(names_any(cells, clues) for _, cells in heads[title])]
    if not filled:
        raise InputError(f"{name} is empty")
    if len(named) > 1:
        raise InputError(f"{name} has several sheets that could be meant ({listing(named)}); keep one")
    title = named[0] if named else max(filled, key=lambda title: len(heads[title]))
    if len(filled) > 1:
        notice(f"{name}: reading the sheet {title!r}.")
    line, names = find_header(
        name, heads[title], expected, header if header.is_of_data_set else Header.REQUIRED
    )
    rows = [row for at, row in heads[title] if at >= line]
    margin = min(next(i for i, cell in enumerate(row) if is_filled(cell)) for row in rows)
    width = len(names) or max(map(filled_width, rows))
    first = line + 1 if names else line

    def blocks() -> Iterator[pd.DataFrame]:
        with parsing(name, "xlsx"), path.open("rb") as stream:
            records = sheet_records(stream, load_workbook(stream)[title], width)
            below = (record for record in records if record[0] >= first)
            for block in record_blocks(name, below, width):
                if (strays := block.iloc[:, :margin].map(is_filled).any(axis=1)).any():
                    raise InputError(f"{name}, row {strays.idxmax()}: a cell to the left of the table")
                yield block.iloc[:, margin:].set_axis(range(width - margin), axis=1)

    columns = names[margin:] or positions(width - margin)
    # The limit on its unpacked size already bounds a workbook's cells.
    return Table(name, path, "xlsx", columns, blocks, 0, dialect, nameless=not names)
