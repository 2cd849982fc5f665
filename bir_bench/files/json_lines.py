"""JSON Lines: an object a line, whose keys are the columns.

Arrow's reader would give each key one type, and so turn ids into floats and text into times.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bir_bench.files.encoding import detect_encoding
from bir_bench.files.grid import record_blocks
from bir_bench.files.table import Dialect, Table, check_width
from bir_bench.messages import InputError, one_line


def open_json_lines(name: str, path: Path, dialect: Dialect) -> Table:
    """Open the file. A cell is None for null, and `pd.NA` where its line lacks the key."""
    encoding, n_lines = detect_encoding(name, path, dialect.encoding)

    def objects(**options: Any) -> Iterator[tuple[int, dict[str, Any]]]:
        decode = json.JSONDecoder(**options).decode
        with path.open(encoding=encoding) as stream:
            for line, text in enumerate(stream, 1):
                try:
                    if not text.isspace():
                        yield line, _checked(decode(text), text)
                except (ValueError, RecursionError) as error:
                    cause = getattr(error, "msg", one_line(error))
                    raise InputError(f"{name}, line {line}: not one whole JSON object ({cause})") from None

    keys: dict[str, Any] = {}
    for _, row in objects(parse_float=len):  # only the keys count here
        keys |= row
        check_width(name, len(keys))

    def blocks() -> Iterator[pd.DataFrame]:
        records = ((line, [row.get(key, pd.NA) for key in keys]) for line, row in objects())
        return record_blocks(name, records, len(keys), path.stat().st_size // n_lines // 10)

    return Table(name, path, "jsonl", list(keys), blocks, n_lines, dialect)


def _checked(value: Any, text: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("JSON Lines has one on each line")
    if "\\ud" in text or "\\uD" in text:  # half of a surrogate pair is no text
        json.dumps(value, ensure_ascii=False).encode()
    return value
