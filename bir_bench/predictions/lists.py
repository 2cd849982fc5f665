"""Scores that come as a list in each cell of one column: `{"label": 2, "scores": [-2.5, 2.8, -1.3]}`."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bir_bench.files.cells import Numbers, parse_number
from bir_bench.files.table import Table
from bir_bench.messages import InputError
from bir_bench.predictions.candidates import SAMPLE_ROWS, Candidates
from recalibrators.checks.headers import SCORE_WORDS, words_in

LIST_WORDS = {
    word + ending for word in (*SCORE_WORDS, "probabilitie", "pred", "prediction") for ending in ("", "s")
}
NUMPY_NUMBER = re.compile(r"np\.float\d+\(([^()]*)\)")


def find_list(found: Candidates, labels: Sequence[str], stored: Sequence[str] = ()) -> int | None:
    """The column whose lists are the scores, if any. `stored` are the headers of the scores at a fit."""
    table = found.table
    if found.chosen:
        return found.chosen[0] if len(found.chosen) == 1 and _length(table, found.chosen[0]) else None
    lists = [c for c in range(len(table.columns)) if c not in found.others and _length(table, c)]
    if fitted_on := [column for column in lists if _item_name(table, column, 0) in stored]:
        return fitted_on[0]
    lists = [column for column in lists if _has_fractions(table, column)]
    if not lists or (stored and all(map(table.matches, stored))):
        return None
    worded = [column for column in lists if words_in(table.columns[column]) & LIST_WORDS]
    if _has_plain_scores(found, labels, max((_length(table, column) for column in worded), default=0)):
        return None
    first, *rivals = worded or lists
    if rivals:
        raise found.rivalry([first], rivals[:1])
    return first


def _has_plain_scores(found: Candidates, labels: Sequence[str], n_listed: int) -> bool:
    """Whether other columns are likelier: any fractions, unless a list of `n_listed` is called scores."""
    try:
        plain = found.fractional
    except InputError:  # no other column holds numbers
        return False
    if len(found.named(labels)[1]) > 1 or (len(plain) > 1 and found.sum_to_one(plain)):
        return True
    n_worded = sum(bool(words_in(found.headers[column]) & SCORE_WORDS) for column in plain)
    return bool(plain) and n_worded >= n_listed


def _length(table: Table, column: int) -> int:
    """Of the first list of numbers at the top of a column, or 0."""
    with suppress(OverflowError, ValueError):  # a date that Python cannot hold
        return next(filter(None, (len(_numbers_in(cell)) for cell in table.head[column].iloc[:3])), 0)
    return 0


def _has_fractions(table: Table, column: int) -> bool:
    """Lists of whole numbers are tokens, or ranks of classes."""
    return any(
        item % 1 for cell in table.head[column].iloc[:SAMPLE_ROWS] for item in _numbers_in(cell) if item
    )


def _numbers_in(cell: Any) -> list[float | None]:
    """A list of numbers and nulls, which may be written as text. Anything else gives an empty one."""
    try:
        items = _items(cell.strip()) if isinstance(cell, str) and cell.lstrip().startswith("[") else cell
        kinds = {*map(type, items)} if isinstance(items, list) else {dict}
        if kinds <= {float, type(None)}:
            return items
        if kinds <= {float, type(None), int, str}:
            return [None if item is None else parse_number(item, ".") for item in items]
    except (ValueError, RecursionError):
        pass
    return []


def _items(text: str) -> Any:
    """Of JSON, or of what pandas writes for NumPy's arrays and numbers: `[0.5 1. ]`, `[np.float32(0.5)]`."""
    if text.endswith("]") and not re.search('[,"]', text):
        return [*map(float, text[1:-1].split())]
    return json.loads(NUMPY_NUMBER.sub(r"\1", text))


def _item_name(table: Table, column: int, place: int) -> str:
    return f"{table.columns[column].strip()}[:, {place}]"


def with_items(found: Candidates, column: int) -> Candidates:
    """The candidates in a table that has a further column for each place in that column's lists."""
    table = found.table
    items = range(len(table.columns), len(table.columns) + _length(table, column))

    def blocks() -> Iterator[pd.DataFrame]:
        for block in table.blocks():
            values = _as_matrix(table, block[column], column, len(items))
            yield pd.concat([block, pd.DataFrame(values, block.index, items)], axis=1)

    columns = [*table.columns, *(_item_name(table, column, place) for place in range(len(items)))]
    wider = replace(table, columns=columns, blocks=blocks, array=items, nameless=True)
    return Candidates(wider, Numbers(wider), found.others, [], found.logits)


def _as_matrix(table: Table, cells: pd.Series, column: int, length: int) -> np.ndarray:
    lists = pa.array(cells.array) if isinstance(cells.dtype, pd.ArrowDtype) else pa.nulls(0)
    are_floats = pa.types.is_nested(lists.type) and pa.types.is_floating(lists.type.value_type)
    if are_floats and (np.asarray(pc.list_value_length(lists)) == length).all():
        return np.asarray(pc.list_flatten(lists), dtype=np.float64).reshape(-1, length)
    rows = [_numbers_in(cell) for cell in cells.tolist()]
    for line, row in zip(cells.index, rows, strict=True):
        if len(row) != length:
            seen = f"a list of {len(row)} scores" if row else "no list of numbers"
            raise table.fault(line, column, f"{seen}, where a list of {length} is expected")
    return np.array(rows, dtype=np.float64)


def as_lists(values: np.ndarray) -> Any:
    """A column with each row of a matrix as a list."""
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return pd.arrays.ArrowExtensionArray(pa.ListArray.from_arrays(starts, values.ravel()))
