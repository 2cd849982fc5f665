"""What one column of a data set's table holds, seen the same way whatever the format."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bir_bench.files.arff import ArffTable
from bir_bench.files.cells import MISSING, Numbers, as_name, distinct_cells
from bir_bench.files.table import Table
from bir_bench.messages import InputError
from bir_bench.predictions.request import shell_line

#: A column is judged on about so many rows, from all over, and by so many of their commonest values.
JUDGED_ROWS, JUDGED_VALUES = 50_000, 1000

MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{2,3}t|utc|[+-]\d\d:?\d\d)?"
DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2024-03-31
    r"\d\d?[-/.]\d\d?[-/.]\d{4}",  # 31.3.2024
    r"\d\d?/\d\d?/\d\d|[0-3]\d[-.][0-3]\d[-.]\d\d",  # 3/31/24 and 31.03.24, but not the version 1.2.10
    rf"\d\d?\.?[-/ ]?{MONTH}[-/, ]*\d\d(\d\d)?",  # 31 March 2024, 31-Mar-24
    rf"(19|20)\d\d[-/][01]\d|{MONTH}[-/ ]\d{{4}}",  # 2024-03, Mar-2024
    rf"{MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}}",  # March 31, 2024
)
DATE = re.compile(rf"([a-z]+day,? |[a-z]{{3}}, )?({'|'.join(DAYS)})([t, ]+{TIME})?|{TIME}", re.IGNORECASE)


class Tally(NamedTuple):
    """The rows of each of a column's commonest levels, and the counts of all levels and filled cells."""

    commonest: Counter[str]
    n_levels: int
    n_filled: int

    @property
    def are_dates(self) -> bool:
        """Whether most of the levels are dates or times of day."""
        return sum(bool(DATE.fullmatch(level)) for level in self.commonest) > len(self.commonest) / 2


@dataclass
class Cells:
    """The cells of the table's column at `index`. `is_nominal` says that --nominal names it."""

    table: Table
    index: int
    raw: pd.Series
    numbers: Numbers
    is_nominal: bool

    @property
    def name(self) -> str:
        """The column's name."""
        return self.table.columns[self.index].strip()

    @cached_property
    def kind(self) -> str:
        """The type that the file declares: one of ARFF's, or "boolean", or "" if the cells must tell."""
        if isinstance(self.table, ArffTable):
            return self.table.kinds[self.index]
        if not isinstance(self.raw.dtype, pd.ArrowDtype):
            return "boolean" if pd.api.types.infer_dtype(self.raw) == "boolean" else ""
        stored = self.raw.dtype.pyarrow_dtype
        if pa.types.is_timestamp(stored) or pa.types.is_date(stored) or pa.types.is_time(stored):
            return "date"
        return "boolean" if pa.types.is_boolean(stored) else ""

    @property
    def may_be_typed_by_hand(self) -> bool:
        """Whether letter case may differ by accident. Programs write Parquet, and ARFF declares levels."""
        return not (self.is_nominal or self.table.format in ("parquet", "arff"))

    def as_numbers(self) -> np.ndarray:
        """With NaN for missing. A cell that is no number is an error that names its place."""
        self.numbers.read(self.raw.iloc[:100], self.index)  # text mostly shows at once
        return self.numbers.read(self.raw, self.index)

    def as_levels(self) -> pd.Categorical:
        """As a category's levels, with "" for a cell that is empty or says that it is missing."""
        return self._named_by(self._level)

    def as_labels(self) -> pd.Categorical:
        """As the names of classes or groups, with "" only for an empty cell."""
        return self._named_by(self._as_written if self.is_nominal else as_name)

    @cached_property
    def tally(self) -> Tally:
        """The levels of the rows that are judged."""
        rows = self._comparable.iloc[:: max(1, len(self.raw) // JUDGED_ROWS)]
        codes, distinct = distinct_cells(rows)
        counts = np.bincount(codes)
        judged = np.argsort(-counts, kind="stable")[:JUDGED_VALUES]
        levels: Counter[str] = Counter()
        for cell, count in zip(distinct[judged].tolist(), counts[judged], strict=True):
            levels[self._level(cell)] += count
        n_missing = levels.pop("", 0)
        return Tally(levels, len(levels) + len(distinct) - len(judged), len(rows) - n_missing)

    def option(self, option: str) -> str:
        """Such as `--ignore age`, ready to be typed."""
        return shell_line([option, self.name])

    def fault(self, rows: np.ndarray, cause: str) -> InputError:
        """An error at the first of the rows that are marked."""
        return self.table.fault(self.raw.index[rows.argmax()], self.index, cause)

    @property
    def _comparable(self) -> pd.Series:
        """Arrow's dates as text, since Python cannot hold them all."""
        is_arrow_date = self.kind == "date" and isinstance(self.raw.dtype, pd.ArrowDtype)
        return self.raw.astype(pd.ArrowDtype(pa.string())) if is_arrow_date else self.raw

    def _named_by(self, name_of: Callable[[Any], str]) -> pd.Categorical:
        codes, distinct = distinct_cells(self._comparable)
        merged, names = pd.factorize(np.array([name_of(cell) for cell in distinct.tolist()], dtype=object))
        return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))

    def _level(self, cell: Any) -> str:
        if self.is_nominal or isinstance(self.table, ArffTable):
            return self._as_written(cell)
        name = as_name(cell)
        return "" if name.casefold() in MISSING - {"none"} else name

    def _as_written(self, cell: Any) -> str:
        """Only the spaces around a cell are no part of it. ARFF's reader has dropped those."""
        if not isinstance(cell, str):
            return as_name(cell)
        return cell if isinstance(self.table, ArffTable) else cell.strip()
