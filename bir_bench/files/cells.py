"""Reading cells as numbers and as names, the way people write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bir_bench.files.table import Table
from bir_bench.files.values import arrow_column
from bir_bench.messages import InputError
from recalibrators.validation import class_name, tidy

#: What stands for a missing number. As a *label*, only an empty cell is missing: a class may be called NA.
MISSING = {"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
USUAL_MISSING = sorted({"NaN", "None", *MISSING, *map(str.upper, MISSING)})
#: One separator before exactly three digits: 1,234 is either 1234 or 1.234.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")
NUMBER = {
    mark: re.compile(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+|(?=[{mark}]\d)))"
        rf"(?:[{mark}](\d*))?(?:e([+-]?\d{{1,4}}))? ?(%?)"
    )
    for mark, group in (".,", ",.")
}


def _spelling(text: str) -> str:
    text = tidy(text).lower().replace("−", "-")
    # Accountants write -5 as (5) or 5-.
    signed = re.fullmatch(r"\((.+)\)|(.+)-", text)
    return f"-{signed[1] or signed[2]}" if signed else text


def _marks_seen(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    texts = [cell for cell in cells if isinstance(cell, str)]

    def needs(cell: str, mark: str, other: str) -> bool:
        if cell.isascii() and mark not in cell and cell.count(other) < 2:
            return False
        text = _spelling(cell)
        fits_both = NUMBER[other].fullmatch(text) or AMBIGUOUS.fullmatch(text)
        return bool(NUMBER[mark].fullmatch(text)) and not fits_both

    return {pair[0] for pair in (".,", ",.") if any(needs(cell, *pair) for cell in texts)}


def parse_number(cell: Any, mark: str | None) -> float:
    """A cell's value, NaN if it is missing. With no known decimal `mark`, the cell must speak for itself."""
    if not isinstance(cell, str):
        if cell is None or cell is pd.NA:
            return math.nan
        with suppress(TypeError, OverflowError):
            return float(cell)
        raise ValueError(f"{cell!r} is not a number")
    text = _spelling(cell)
    if text in MISSING:
        return math.nan
    if re.fullmatch("[+-]?inf(inity)?", text):
        return float(text)
    if mark is None and "," in text and AMBIGUOUS.fullmatch(text):
        raise ValueError(f"{cell!r} may have a decimal comma or a thousands comma; pass --decimal")
    for candidate in mark or ".,":
        if parts := NUMBER[candidate].fullmatch(text):
            whole, exponent = re.sub("[., ']", "", parts[1]), int(parts[3] or 0) - 2 * len(parts[4])
            return float(f"{whole}.{parts[2] or 0}e{exponent}")
    other = any(pattern.fullmatch(text) for pattern in NUMBER.values())
    raise ValueError(f"{cell[:40]!r} is not a number" + (f" with the decimal mark {mark!r}" if other else ""))


def _plain_numbers(texts: Any, mark: str | None) -> np.ndarray:
    """What `parse_number` would give, if Arrow can read every text. Else a ValueError."""
    if texts.type not in (pa.string(), pa.large_string()):
        raise ValueError
    if mark == ",":  # a point is then no part of a plain number
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "x"), ",", ".")
    numbers = _cast_to_numbers(texts)
    if pc.any(pc.is_nan(numbers)).as_py():  # Arrow has more spellings for it
        raise ValueError
    return numbers.to_numpy(zero_copy_only=False)


def _cast_to_numbers(texts: Any) -> Any:
    """Each step makes more texts readable, and is spared if they all are."""
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64())
    texts = pc.ascii_trim_whitespace(texts)
    is_missing = pc.is_in(texts, pa.array(USUAL_MISSING, texts.type))
    texts = pc.if_else(is_missing, pa.scalar(None, texts.type), texts)
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64())
    return pc.replace_substring_regex(texts, " ?%$", "e-2").cast(pa.float64())


class Numbers:
    """Reads a table's columns as numbers. A column's decimal mark is settled once, on the rows of `head`."""

    def __init__(self, table: Table, head: pd.DataFrame | None = None) -> None:
        self.table, self._head = table, (table.head if head is None else head).iloc[:200]
        self._marks: dict[int, str | None] = {}

    @cached_property
    def _file_marks(self) -> set[str]:
        texts = [column for column, kind in self._head.dtypes.items() if pd.api.types.is_string_dtype(kind)]
        return _marks_seen(self._head[texts].to_numpy().ravel()[:20_000])

    def mark(self, column: int) -> str | None:
        """The column's decimal mark, else the file's, or None if nothing shows it."""
        if column not in self._head:  # it lies within a list or record
            return "."
        if column not in self._marks:
            is_text = pd.api.types.is_string_dtype(self._head[column].dtype)
            seen = _marks_seen(self._head[column].tolist() if is_text else ()) or self._file_marks
            self._marks[column] = self.table.dialect.decimal or (min(seen) if len(seen) == 1 else None)
        return self._marks[column]

    def read(self, cells: pd.Series, column: int) -> np.ndarray:
        """The values, with NaN for missing ones. Anything else is an error that names its place."""
        if pd.api.types.is_numeric_dtype(cells.dtype):
            return cells.to_numpy(dtype=np.float64, na_value=np.nan)
        mark = self.mark(column)
        with suppress(ValueError):
            return _plain_numbers(arrow_column(cells), mark)
        numbers = np.empty(len(cells))
        for place, cell in enumerate(cells.tolist()):
            try:
                numbers[place] = parse_number(cell, mark)
            except ValueError as error:
                raise self.table.fault(cells.index[place], column, str(error)) from None
        return numbers

    def read_some(self, cells: pd.Series, column: int) -> np.ndarray:
        """The values, with NaN wherever a cell is no number."""
        numbers = np.full(len(cells), np.nan)
        with suppress(OverflowError, ValueError):  # a date that Python cannot hold
            with suppress(InputError):
                return self.read(cells, column)
            mark, values = self.mark(column) or ".", cells.tolist()
            for row, cell in enumerate(
                values if any(map(is_number, values[:: 1 + len(values) // 50])) else ()
            ):
                with suppress(ValueError):
                    numbers[row] = parse_number(cell, mark)
        return numbers

    def read_all(self, block: pd.DataFrame, columns: list[int]) -> np.ndarray:
        """Several columns, side by side."""
        kinds = block.dtypes
        if all(isinstance(kinds[c], np.dtype) and kinds[c].kind in "fiu" for c in columns):  # perhaps 1,000
            return block[columns].to_numpy(dtype=np.float64)
        return np.array([self.read(block[column], column) for column in columns]).T


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    for mark in ".,":
        with suppress(ValueError):
            return not math.isnan(parse_number(cell, mark))
    return False


def as_name(cell: Any) -> str:
    """A cell as the name of a class or level: without stray spaces, 1.0 as 1, and "" if it is missing."""
    if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, Real) and cell != cell):
        return ""
    return class_name(cell)


def distinct_cells(cells: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's place among the column's distinct cells, and those cells in the order in which they come."""
    try:
        return pd.factorize(cells, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # lists in the cells of a Parquet file
        return pd.factorize(np.array([str(cell) for cell in cells], dtype=object))


def read_names(cells: pd.Series) -> pd.Categorical:
    """A column of names."""
    codes, distinct = distinct_cells(cells)
    merged, names = pd.factorize(np.array([as_name(cell) for cell in distinct], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


def commonest_spellings(names: pd.Categorical) -> dict[str, str]:
    """For each name, the most frequent one that differs from it in letter case at most."""
    counts = Counter(dict(zip(names.categories, np.bincount(names.codes), strict=True)))
    usual = {name.casefold(): name for name, _ in reversed(counts.most_common())}
    return {name: usual[name.casefold()] for name in counts}
