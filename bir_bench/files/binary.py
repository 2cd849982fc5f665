"""Parquet, xlsx and npz files."""

import math
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bir_bench.files.grid import HEAD_RECORDS, find_header, is_filled, names_any, record_blocks
from bir_bench.files.table import BLOCK_CELLS, Dialect, Table, check_cells, check_width, frame_blocks
from bir_bench.files.values import as_text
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


def open_zip(name: str, path: Path, dialect: Dialect, expected: Collection[str]) -> Table:
    """Open an xlsx workbook or an npz archive, which are both zip files."""
    with parsing(name, "xlsx or npz"), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    is_workbook = "[Content_Types].xml" in sizes
    limit = MAX_WORKBOOK_BYTES if is_workbook else MAX_ARCHIVE_BYTES
    if sum(sizes.values()) > limit:
        raise InputError(f"{name} unpacks to {sum(sizes.values()):,} bytes; the limit is {limit:,}")
    return _open_workbook(name, path, dialect, expected) if is_workbook else _open_npz(name, path)


def _open_workbook(name: str, path: Path, dialect: Dialect, expected: Collection[str]) -> Table:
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


def load_arrays(name: str, path: Path) -> dict[str, np.ndarray]:
    """The arrays of an npz file. Sizes are checked first, and nothing is ever unpickled."""
    with parsing(name, "npz"), np.load(path, allow_pickle=False) as archive:
        for member in archive.zip.namelist():
            with archive.zip.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(stream)
            check_cells(name, math.prod(shape) * max(1, dtype.itemsize // 8))
            if dtype.hasobject:
                raise InputError(
                    f"{name}: {member} holds pickled objects; save it as numbers or with astype(str)"
                )
        return {key: archive[key] for key in archive.files}


def _open_npz(name: str, path: Path) -> Table:
    """`scores` become the first columns, named by `classes` if there are any; other vectors follow."""
    arrays = load_arrays(name, path)
    scores = arrays.get("scores")
    if scores is None or scores.ndim not in (1, 2) or scores.dtype.kind not in "fiu" or not scores.size:
        raise InputError(f"{name} needs a numeric array 'scores' with a row a case; it has {listing(arrays)}")
    scores = scores.reshape(len(scores), -1)
    check_width(name, scores.shape[1])
    vectors = {
        key: array.ravel()
        for key, array in arrays.items()
        if key not in ("scores", "classes") and array.shape in ((len(scores),), (len(scores), 1))
    }
    if "labels" in arrays and "labels" not in vectors:
        raise InputError(
            f"{name}: {len(scores):,} rows of scores, but labels of shape {arrays['labels'].shape}"
        )
    classes = arrays.get("classes", np.empty(0))
    if classes.shape == (scores.shape[1],):
        columns = [f"score_{as_text(label)}" for label in classes]
    else:
        columns = [f"scores[:, {column}]" for column in range(scores.shape[1])]
    with parsing(name, "npz"):
        others = [_as_column(vector) for vector in vectors.values()]
        frame = pd.concat([pd.DataFrame(scores, copy=False), *others], axis=1)
    left_out = [key for key in arrays if key not in ("scores", "classes", *vectors)]
    return Table(name, path, "npz", [*columns, *vectors], frame_blocks(frame), len(frame), left_out=left_out)


def _as_column(vector: np.ndarray) -> pd.Series:
    if vector.dtype.kind in "SV":  # bytes and records, which pandas has no type for
        return pd.Series([as_text(cell) for cell in vector.tolist()])
    return pd.Series(vector.astype(vector.dtype.newbyteorder("="), copy=False))
