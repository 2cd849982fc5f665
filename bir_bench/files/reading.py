"""Opening any table, by what the file holds rather than by its name."""

import gzip
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bir_bench.files.arff import open_arff
from bir_bench.files.arrays import array_table, load_array, load_arrays, table_of_arrays
from bir_bench.files.binary import open_parquet, open_workbook, parsing, zip_format
from bir_bench.files.encoding import Dialect
from bir_bench.files.header import Header
from bir_bench.files.json_records import open_json_array, open_json_lines
from bir_bench.files.table import Table
from bir_bench.files.text import open_text
from bir_bench.messages import InputError, listing

#: The formats that a file's first four bytes give away.
SIGNATURES = {b"PAR1": "parquet", b"\x93NUM": "npy", b"\x89HDF": "hdf5", b"\xd0\xcf\x11\xe0": "xls"}
#: How the kinds of text start that are not delimited.
OPENINGS = {
    "arff": re.compile(rb"(\s*+%[^\r\n]*+)*+\s*@(relation|attribute)\s", re.IGNORECASE),
    "json": re.compile(rb'\s*(\[\s*){1,2}\{\s*"'),
    "jsonl": re.compile(rb'(\s*+(#|//|```)[^\r\n]*+)*+\s*(\[\s*)?\{\s*"[^"\r\n]*"\s*:'),
}
#: A gzip file may unpack to so many bytes, or to so many times its own size if that is more.
MAX_GZIP_BYTES, MAX_GZIP_RATIO = 1_000_000_000, 100


@contextmanager
def open_table(
    source: str,
    dialect: Dialect,
    expected: Collection[str] = (),
    arrays: Sequence[str] = (),
    header: Header = Header.REQUIRED,
) -> Iterator[Table]:
    """Open a path, or standard input for "-".

    `expected` column names help to find the `header`.
    An npz file's table starts with one of the `arrays`.
    """
    with _opened(source) as (name, path, kind):
        if kind == "npy":
            yield table_of_arrays(name, path, kind, {"scores": load_array(name, path)}, ["scores"])
        elif kind == "npz":
            yield table_of_arrays(name, path, kind, load_arrays(name, path), arrays or ["scores"])
        else:
            yield _open_grid(name, path, kind, dialect, expected, header)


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
        else:
            header = Header.REQUIRED if column else Header.UNREAD
            yield _open_grid(name, path, kind, dialect, [column] if column else [], header)


def format_of(name: str, path: Path) -> str:
    """One of "parquet", "npy", "npz", "hdf5", "xlsx", "xls", "arff", "json" and "jsonl", or else "text"."""
    if path.is_dir():
        return "parquet"
    start = _start(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return zip_format(name, path)
    as_ascii = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")  # also from UTF-16 and UTF-32
    text = next((kind for kind, opening in OPENINGS.items() if opening.match(as_ascii)), "text")
    return SIGNATURES.get(start[:4], text)


def _open_grid(
    name: str, path: Path, kind: str, dialect: Dialect, expected: Collection[str], header: Header
) -> Table:
    if kind == "xls":
        raise InputError(f"{name} is an xls file; save it as CSV, xlsx or Parquet")
    if kind == "hdf5":
        raise InputError(f"{name} is an HDF5 file; only `calibrate --predictions` reads one, by its path")
    if kind == "text":
        return open_text(name, path, dialect, expected, header)
    if kind == "xlsx":
        return open_workbook(name, path, dialect, expected, header)
    readers = {"parquet": open_parquet, "arff": open_arff, "jsonl": open_json_lines, "json": open_json_array}
    return readers[kind](name, path, dialect)


@contextmanager
def _opened(source: str) -> Iterator[tuple[str, Path, str]]:
    """What to call the source, a plain file with its content, and its format."""
    name = "standard input" if source == "-" else source
    # Windows cannot delete a copy that a failed reader holds open, and that must not hide the reader's error.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            path = _plain_file(name, source, Path(scratch))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        yield name, path, format_of(name, path)


def _plain_file(name: str, source: str, scratch: Path) -> Path:
    """A file that can be read twice. Pipes and gzip files are copied to `scratch`."""
    path = Path(source)
    if source != "-" and path.is_dir():
        return path
    if source == "-" or not path.is_file():
        path = scratch / "input"
        with sys.stdin.buffer if source == "-" else open(source, "rb") as stream, path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
    if _start(path).startswith(b"\x1f\x8b"):
        limit = max(MAX_GZIP_BYTES, MAX_GZIP_RATIO * path.stat().st_size)
        with parsing(name, "gzip"), gzip.open(path) as packed, (scratch / "unpacked").open("wb") as copy:
            while copy.write(packed.read(1 << 20)):
                if copy.tell() > limit:
                    raise InputError(f"{name} unpacks to more than the limit of {limit:,} bytes")
        path = scratch / "unpacked"
    return path


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(1 << 18)
