"""Opening any table, by what the file holds rather than by its name."""

import gzip
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bir_bench.files.arrays import array_table, load_array, load_arrays, scores_table
from bir_bench.files.binary import open_parquet, open_workbook, parsing, zip_format
from bir_bench.files.table import Dialect, Table
from bir_bench.files.text import open_text
from bir_bench.messages import InputError, listing

#: The formats that a file's first four bytes give away.
SIGNATURES = {b"PAR1": "parquet", b"\x93NUM": "npy", b"\x89HDF": "hdf5", b"\xd0\xcf\x11\xe0": "xls"}


@contextmanager
def open_table(
    source: str, dialect: Dialect, expected: Collection[str] = (), scores: Sequence[str] = ()
) -> Iterator[Table]:
    """Open a path, or standard input for "-".

    `expected` column names help to find the header. `scores` are names that an npz file's scores may have.
    """
    with _opened(source) as (name, path, kind):
        if kind == "npy":
            yield scores_table(name, path, kind, {"scores": load_array(name, path)})
        elif kind == "npz":
            yield scores_table(name, path, kind, load_arrays(name, path), scores)
        else:
            yield _open_grid(name, path, kind, dialect, expected)


@contextmanager
def open_labels(source: str, dialect: Dialect, column: str | None) -> Iterator[Table]:
    """Open a file of labels. Unless a `column` is named, the first line of a text file counts as a row."""
    key = column or "labels"
    with _opened(source) as (name, path, kind):
        if kind in ("npy", "npz"):
            arrays = {"labels": load_array(name, path)} if kind == "npy" else load_arrays(name, path)
            if not column and len(arrays) == 1:
                (key,) = arrays
            if key not in arrays:
                advice = "drop --label" if kind == "npy" else f"--label names one of {listing(arrays)}"
                raise InputError(f"{name} has no array called {key!r}; {advice}")
            yield array_table(name, path, kind, {key: arrays[key]}, key)
        elif kind == "text" and not column:
            yield open_text(name, path, dialect, (), has_header=False)
        else:
            yield _open_grid(name, path, kind, dialect, [column] if column else [])


def format_of(name: str, path: Path) -> str:
    """One of "parquet", "npy", "npz", "hdf5", "xlsx" and "xls", or else "text"."""
    start = _start(path)
    return (
        zip_format(name, path) if start in (b"PK\x03\x04", b"PK\x05\x06") else SIGNATURES.get(start, "text")
    )


def _open_grid(name: str, path: Path, kind: str, dialect: Dialect, expected: Collection[str]) -> Table:
    if kind == "xls":
        raise InputError(f"{name} is an xls file; save it as CSV, xlsx or Parquet")
    if kind == "hdf5":
        raise InputError(f"{name} is an HDF5 file; only `calibrate --predictions` reads one, by its path")
    if kind == "parquet":
        return open_parquet(name, path, dialect)
    return (open_workbook if kind == "xlsx" else open_text)(name, path, dialect, expected)


@contextmanager
def _opened(source: str) -> Iterator[tuple[str, Path, str]]:
    """What to call the source, a plain file with its content, and its format."""
    name = "standard input" if source == "-" else source
    with tempfile.TemporaryDirectory() as scratch:
        try:
            path = _plain_file(name, source, Path(scratch))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        yield name, path, format_of(name, path)


def _plain_file(name: str, source: str, scratch: Path) -> Path:
    """A file that can be read twice. Pipes and gzip files are copied to `scratch`."""
    path = Path(source)
    if source == "-" or not path.is_file():
        path = scratch / "input"
        with sys.stdin.buffer if source == "-" else open(source, "rb") as stream, path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
    if _start(path).startswith(b"\x1f\x8b"):
        with parsing(name, "gzip"), gzip.open(path) as packed, (scratch / "unpacked").open("wb") as copy:
            shutil.copyfileobj(packed, copy)
        path = scratch / "unpacked"
    return path


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)
