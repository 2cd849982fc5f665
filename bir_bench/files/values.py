"""A table's cells as plain Python values, and those values as text, with nothing lost."""

import json
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bir_bench.files.table import Table
from bir_bench.messages import InputError


def arrow_column(cells: pd.Series) -> Any:
    """A column in Arrow's type for it. It is text if there is none, as for the mixed cells of a sheet."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        return pa.array(cells.array)
    if cells.dtype.kind != "O":
        with suppress(pa.ArrowNotImplementedError):
            return pa.array(cells.to_numpy())  # from a Series, NaN would become null
    if pd.api.types.infer_dtype(cells, skipna=False) == "string" and cells.dtype == object:
        return pa.array(cells.to_numpy(), pa.string())
    texts = [cell if cell is None or isinstance(cell, str) else as_text(cell) for cell in _objects(cells)]
    return pa.array(texts, pa.string())


def column_values(table: Table, block: pd.DataFrame, column: int) -> list[Any]:
    """A column's values, with None for null."""
    if block[column].dtype == object:
        return _objects(block[column])
    if table.format == "arff":  # which has only floats, with NaN for a missing one
        return [
            None if x != x else int(x) if x % 1 == 0 and abs(x) < 1e15 else x for x in block[column].tolist()
        ]
    cells = arrow_column(block[column])
    if getattr(cells.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        return [None if pd.isna(cell) else str(cell) for cell in cells.to_pandas()]
    # Python's times stop at microseconds, and its dates at the year 9999.
    if "time64[ns]" not in str(cells.type):
        with suppress(OverflowError, ValueError):
            return cells.to_pylist()
    try:
        return cells.cast(pa.string()).to_pylist()
    except pa.ArrowException:
        raise InputError(
            f"{table.name}: only Parquet can hold the column {table.columns[column]!r} ({cells.type})"
        ) from None


def _objects(cells: pd.Series) -> list[Any]:
    return [None if cell is pd.NA else cell for cell in cells.tolist()]


def as_text(value: Any) -> str:
    """A value in full. Lists and records are JSON; bytes are their UTF-8 text, or else 0x and hex digits."""
    match value:
        case bytes():
            with suppress(UnicodeDecodeError):
                if b"\0" not in value:
                    return value.decode()
            return f"0x{value.hex()}"
        case list() | dict():
            return json.dumps(value, ensure_ascii=False, default=as_text)
        case Decimal():
            return f"{value:f}"
    return str(value)


def delimited(columns: Sequence[Any], delimiter: str, quotes_are_text: bool = False) -> Any:
    """The UTF-8 bytes of these Arrow columns of text, with a line feed after each row.

    Arrow's own writer would put quotes around every text, and so around every number that was kept as text.
    """
    separator, quote, end, empty = pa.array([delimiter, '"', "\n", ""], pa.large_string())
    special = f"\r\n{delimiter}" + ("" if quotes_are_text else '"')
    texts = []
    for column in columns:
        cells = column.cast(pa.large_string()).fill_null(empty)
        content = _content(cells).to_pybytes()
        if any(mark in content for mark in special.encode()) or delimiter == " ":
            quoted = pc.binary_join_element_wise(quote, pc.replace_substring(cells, '"', '""'), quote, empty)
            or_empty = "|^$" if delimiter == " " else ""
            unsafe = pc.match_substring_regex(cells, f"[{special}]{or_empty}")
            cells = pc.if_else(unsafe, quoted, cells)
        texts.append(cells)
    texts[-1] = pc.binary_join_element_wise(texts[-1], end, empty)
    return _content(pc.binary_join_element_wise(*texts, separator))


def _content(texts: Any) -> Any:
    """All the texts as one buffer."""
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    whole = pa.LargeListArray.from_arrays([0, len(texts)], texts)
    return pc.binary_join(whole, pa.scalar("", texts.type))[0].as_buffer()
