"""JSON objects whose keys are the columns: one on each line, or all in one array.

Arrow's reader would give each key one type, and so turn ids into floats and text into times.
"""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bir_bench.files.encoding import Dialect, detect_encoding
from bir_bench.files.grid import record_blocks
from bir_bench.files.table import Table, check_width
from bir_bench.messages import InputError, one_line

#: An array is read whole.
MAX_ARRAY_BYTES = 500_000_000
ONE_A_ROW = 'each row must be an object, such as {"scores": [...]}'
#: Our own JSON files, by their format: what each is, and how to see it.
OUR_FILES = {
    "bir-bench results": (
        "a results file of a study",
        "Show it with `bir-bench report FILE`, or compare two with `bir-bench diff OLD NEW`",
    ),
    "bir-bench comparison": ("the output of `compare`", "For a table, run `compare` with --format markdown"),
    "bir-bench evaluation": (
        "the output of `evaluate`",
        "For a table, run `evaluate` with --format markdown",
    ),
    "bir-bench before and after": (
        "the output of `evaluate --model`",
        "For a table, run it with --format markdown",
    ),
    "bir-bench before and after by subgroup": (
        "the output of `evaluate --model --by`",
        "For tables, run it with --format markdown",
    ),
    "bir-bench evaluation by subgroup": (
        "the output of `evaluate --by`",
        "For tables, run it with --format markdown",
    ),
    "recalibrators": ("a saved calibrator", "Use it with `apply`"),
}

Objects = Iterator[tuple[int, dict[str, Any]]]


def open_json_lines(name: str, path: Path, dialect: Dialect) -> Table:
    """Open JSON Lines, which is streamed."""
    encoding, n_lines = detect_encoding(name, path, dialect.encoding)
    with path.open(encoding=encoding) as stream:
        stated = re.match(r'\s*\{\s*"format"\s*:\s*"([^"]*)"', stream.read(200))
    if ours := stated and OUR_FILES.get(stated[1]):
        raise InputError(f"{name} is {ours[0]}, not a table. {ours[1].replace('FILE', name)}")

    def objects(**options: Any) -> Objects:
        decode = json.JSONDecoder(**options).decode
        with path.open(encoding=encoding) as stream:
            for line, text in enumerate(stream, 1):
                try:
                    if text.isspace():
                        continue
                    if not isinstance(value := decode(text), dict):
                        raise ValueError("JSON Lines has one on each line")
                    yield line, _checked(value, text)
                except (ValueError, RecursionError) as error:
                    cause = getattr(error, "msg", one_line(error))
                    raise InputError(f"{name}, line {line}: not one whole JSON object ({cause})") from None

    return _table(name, path, "jsonl", objects(parse_float=len), objects, n_lines, dialect)


def open_json_array(name: str, path: Path, dialect: Dialect) -> Table:
    """Open an array of objects."""
    if path.stat().st_size > MAX_ARRAY_BYTES:
        raise InputError(f"{name} is beyond the limit of {MAX_ARRAY_BYTES:,} bytes; save it as JSON Lines")
    text = path.read_text(detect_encoding(name, path, dialect.encoding, MAX_ARRAY_BYTES)[0])
    try:
        rows = _checked(json.loads(text), text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not one whole JSON array ({one_line(error)}); {ONE_A_ROW}") from None
    for number, row in enumerate(rows, 1):
        if not isinstance(row, dict):
            raise InputError(f"{name}, row {number}: not a JSON object; {ONE_A_ROW}")
    return _table(name, path, "json", enumerate(rows, 1), lambda: enumerate(rows, 1), len(rows), dialect)


def _table(
    name: str,
    path: Path,
    kind: str,
    for_keys: Objects,
    objects: Callable[[], Objects],
    n_rows: int,
    dialect: Dialect,
) -> Table:
    """A cell is None for null, and `pd.NA` where its object lacks the key."""
    keys: dict[str, Any] = {}
    for _, row in for_keys:
        keys |= row
        check_width(name, len(keys))

    def blocks() -> Iterator[pd.DataFrame]:
        records = ((line, [row.get(key, pd.NA) for key in keys]) for line, row in objects())
        return record_blocks(name, records, len(keys), path.stat().st_size // n_rows // 10)

    return Table(name, path, kind, list(keys), blocks, n_rows, dialect)


def _checked(value: Any, text: str) -> Any:
    if "\\ud" in text or "\\uD" in text:  # half of a surrogate pair is no text
        json.dumps(value, ensure_ascii=False).encode()
    return value
