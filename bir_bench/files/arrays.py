"""NumPy's npy and npz files, as tables. Sizes are checked first, and nothing is ever unpickled."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from bir_bench.files.binary import parsing
from bir_bench.files.table import Table, check_cells, check_width, frame_blocks
from bir_bench.files.values import as_text
from bir_bench.messages import InputError, listing

Arrays = Mapping[str, np.ndarray]


def load_array(name: str, path: Path) -> np.ndarray:
    """The array of an npy file."""
    with parsing(name, "npy"), path.open("rb") as stream:
        _check_header(name, "it", stream)
        return _valid(np.load(path, allow_pickle=False))


def load_arrays(name: str, path: Path) -> dict[str, np.ndarray]:
    """The arrays of an npz file."""
    with parsing(name, "npz"), np.load(path, allow_pickle=False) as archive:
        for member in archive.zip.namelist():
            with archive.zip.open(member) as stream:
                _check_header(name, member, stream)
        return {key: _valid(archive[key]) for key in archive.files}


def _valid(array: np.ndarray) -> np.ndarray:
    """NumPy takes any four bytes for a character."""
    if array.dtype.kind == "U":
        _native(array).tobytes().decode("utf-32")
    return array


def _check_header(name: str, member: str, stream: IO[bytes]) -> None:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    check_cells(name, math.prod(shape) * max(1, dtype.itemsize // 8))
    if dtype.hasobject:
        raise InputError(f"{name}: {member} holds pickled objects; save it as numbers or with astype(str)")


def table_of_arrays(name: str, path: Path, kind: str, arrays: Arrays, named: Sequence[str]) -> Table:
    """The table that starts with one of the `named` arrays of numbers, a matrix if there is one."""
    present = [key for key in named if key in arrays]
    if not present:
        raise InputError(
            f"{name} needs a numeric array {named[-1]!r}, or another that --scores names; "
            f"it has {listing(arrays)}"
        )
    key = max(present, key=lambda key: arrays[key].ndim > 1)
    if arrays[key].dtype.kind not in "fiu":
        raise InputError(f"{name} needs a numeric array {key!r}; this one holds {arrays[key].dtype}")
    return array_table(name, path, kind, arrays, key)


def array_table(name: str, path: Path, kind: str, arrays: Arrays, key: str) -> Table:
    """The array `key` gives the first columns, named by `classes` if there are any; other vectors follow."""
    first = arrays[key]
    if first.ndim not in (1, 2) or not first.size:
        raise InputError(f"{name}: the array of {key} needs a row a case, but has the shape {first.shape}")
    n_rows, width = len(first), first.size // len(first)
    check_width(name, width)
    others = {other: array for other, array in arrays.items() if other not in (key, "classes")}
    vectors = {other: array for other, array in others.items() if array.shape in ((n_rows,), (n_rows, 1))}
    classes = arrays.get("classes", np.empty(0))
    if classes.shape == (width,):
        columns = [f"score_{as_text(label)}" for label in classes]
    elif width == 1 and key != "scores":
        columns = [key]
    else:
        columns = [f"{key}[:, {column}]" for column in range(width)]
    with parsing(name, kind):
        start = _as_column(first) if width == 1 else pd.DataFrame(_native(first), copy=False)
        frame = pd.concat([start, *map(_as_column, vectors.values())], axis=1)
    return Table(
        name,
        path,
        kind,
        [*columns, *vectors],
        frame_blocks(frame),
        n_rows,
        array=range(width),
        nameless=columns[0].startswith(f"{key}["),
        arrays=arrays,
        first_array=key,
        left_out=[other for other in others if other not in vectors],
    )


def _as_column(vector: np.ndarray) -> pd.Series:
    if vector.dtype.kind in "SV":  # bytes and records, which pandas has no type for
        return pd.Series([as_text(cell) for cell in vector.ravel().tolist()])
    return pd.Series(_native(vector.ravel()))


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
