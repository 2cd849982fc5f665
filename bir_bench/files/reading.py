"""Opening any table, by what the file holds rather than by its name."""

import gzip
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from bir_bench.files.binary import open_parquet, open_zip, parsing
from bir_bench.files.table import Dialect, Table
from bir_bench.files.text import open_text
from bir_bench.messages import InputError


@contextmanager
def open_table(source: str, dialect: Dialect, expected: Collection[str] = ()) -> Iterator[Table]:
    """Open a path, or standard input for "-". `expected` column names help to find the header."""
    name = "standard input" if source == "-" else source
    with tempfile.TemporaryDirectory() as scratch:
        try:
            path, start = _plain_file(name, source, Path(scratch))
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        if start.startswith(b"PAR1"):
            yield open_parquet(name, path, dialect)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield open_zip(name, path, dialect, expected)
        elif start.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUM")):
            raise InputError(f"{name} is an xls or npy file; save it as CSV, xlsx, Parquet or npz")
        else:
            yield open_text(name, path, dialect, expected)


def _plain_file(name: str, source: str, scratch: Path) -> tuple[Path, bytes]:
    """A file that can be read twice, and its first bytes. Pipes and gzip files are copied to `scratch`."""
    path = Path(source)
    if source == "-" or not path.is_file():
        path = scratch / "input"
        with sys.stdin.buffer if source == "-" else open(source, "rb") as stream, path.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
    if _start(path).startswith(b"\x1f\x8b"):
        with parsing(name, "gzip"), gzip.open(path) as packed, (scratch / "unpacked").open("wb") as copy:
            shutil.copyfileobj(packed, copy)
        path = scratch / "unpacked"
    return path, _start(path)


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)
