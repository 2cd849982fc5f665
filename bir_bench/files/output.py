"""Where a command's output goes: checked before the work, and written whole or not at all."""

import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import click

from bir_bench.messages import InputError, RunError
from recalibrators.persistence import atomic_write


def is_stdout(path: Path | None) -> bool:
    """No path, or "-", means standard output."""
    return path is None or str(path) == "-"


def check_output(path: Path | None, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace an input."""
    if path is None or is_stdout(path):
        return
    sources = [Path(source) for source in inputs if source]
    try:
        if any(os.path.isdir(source) and source.resolve() in path.resolve().parents for source in sources):
            raise InputError(f"the output {path} is inside a folder that is an input; choose another place")
        if path.exists():
            if any(os.path.isfile(source) and path.samefile(source) for source in sources):
                raise InputError(f"the output {path} is also an input; choose another name")
            if path.resolve().suffix == ".py":  # a plug-in's module, or one that it imports
                raise InputError(
                    f"the output {path} is also an input, or other Python code; choose another name"
                )
            if path.is_dir() or not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: it is a folder or read-only")
        if path.is_file() or not path.exists():
            _try_writing(path.resolve().parent)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def make_folder(path: Path) -> None:
    """Make sure of a folder that files can be written to."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        _try_writing(path)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}") from None


def _try_writing(folder: Path) -> None:
    """One try. On Windows, `tempfile` takes a refusal for a clash of names, and tries billions of others."""
    probe = folder / f".{secrets.token_hex(8)}.part"
    probe.touch(exist_ok=False)
    probe.unlink()


@contextmanager
def open_output(path: Path | None) -> Iterator[BinaryIO]:
    """A stream to a file that appears only when all went well, or to standard output."""
    if path is None or is_stdout(path):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    try:
        with atomic_write(path) as stream:
            yield stream
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


def write_text(path: Path | None, text: str) -> None:
    """Write UTF-8. Bold type is kept only for a terminal."""
    keep_style = is_stdout(path) and sys.stdout.isatty() and not os.environ.get("NO_COLOR")
    with open_output(path) as stream:
        stream.write((text if keep_style else click.unstyle(text)).encode(errors="replace"))
