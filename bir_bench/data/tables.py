"""From a table of any format to a data set, with a notice of how its columns were taken."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import issparse

from bir_bench.data.dataset import OWN_SOURCES, Dataset, check_classes
from bir_bench.data.leaks import is_row_number, warn_of_leaks
from bir_bench.data.roles import Column, Role, read_columns
from bir_bench.data.table_options import TableOptions
from bir_bench.files.arff import ArffTable, open_arff
from bir_bench.files.binary import open_parquet
from bir_bench.files.cells import is_number
from bir_bench.files.encoding import Dialect
from bir_bench.files.grid import FRACTION
from bir_bench.files.header import Header
from bir_bench.files.reading import open_table
from bir_bench.files.table import MAX_CELLS, Table
from bir_bench.messages import InputError, listing, notice, one_line
from bir_bench.predictions.request import shell_line
from recalibrators.validation import SCORE_WORDS, name_key, words_in

POINTER = "If it holds a model's predictions, run `calibrate --predictions` on it instead"
HEADERS = {None: Header.UNKNOWN, True: Header.PRESENT, False: Header.ABSENT}
#: So many rows show whether a column of numbers may be something else.
FIRST_ROWS = 2000
#: A column of more distinct numbers is hardly one of codes.
MOST_CODES = 10


def from_file(path: Path, options: TableOptions, dialect: Dialect) -> Dataset:
    """Read a user's data set from ARFF, CSV, TSV, JSON Lines, Parquet or xlsx."""
    if path.suffix.lower() == ".arff":
        return from_table(path.stem, "file", open_arff(str(path), path, dialect), options)
    expected = [options.target] if options.target else []
    try:
        with open_table(str(path), dialect, expected, header=HEADERS[options.header]) as table:
            return from_table(path.stem, "file", table, options)
    except InputError as error:
        may_be_predictions = not options.target or path.suffix.lower() in (".npy", ".npz")
        if may_be_predictions and "--predictions" not in str(error):
            raise InputError(f"{error}. {POINTER}") from None
        raise


def from_pair(name: str, pair: tuple[Any, Any], options: TableOptions) -> Dataset:
    """A data set from Python. It passes through Parquet, so that its columns are taken as a file's are."""
    X, y = pair
    if np.shape(y)[1:] == (1,):
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.ravel(y)
    if len(getattr(X, "shape", None) or np.shape(X)) != 2 or np.ndim(y) != 1 or np.shape(X)[0] != len(y):
        shapes = f"{np.shape(X)} and {np.shape(y)}"
        raise InputError(f"{name}: X must have a row for each label of y; their shapes are {shapes}")
    frame = pd.DataFrame(X.toarray() if issparse(X) else X).reset_index(drop=True).rename(columns=str)
    if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series) and not X.index.equals(y.index):
        notice(f"Warning: the X and y of {name} have different indexes. Their rows are paired by position.")
    categories = [*frame.select_dtypes("category")]
    target = "y"
    while name_key(target) in map(name_key, frame.columns):
        target += "y"
    frame[target] = pd.Series(y).reset_index(drop=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        path = Path(scratch, "table")
        try:
            frame.to_parquet(path, index=False)
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"{name}: each column needs one name and one type ({one_line(error)})") from None
        options = replace(options, target=target, header=True, nominal=(*options.nominal, *categories))
        return from_table(name, "python", open_parquet(name, path, Dialect()), options)


def from_table(name: str, source: str, table: Table, options: TableOptions) -> Dataset:
    """The data set in a table that is open."""
    columns = read_columns(table, options)
    pa.default_memory_pool().release_unused()  # Arrow would keep what the cells took, for itself
    by_role = {role: [column for column in columns if column.role == role] for role in Role}
    (target,) = by_role[Role.TARGET]
    if options.header is None and not table.nameless:
        _check_header(table, target)
    if source in OWN_SOURCES:
        notice(_summary(table.name, by_role))
    for column in columns:
        for remark in column.remarks:
            notice(remark)
    if isinstance(table, ArffTable) and (table.weights != 1).any():
        notice(f"{table.name}: the file's instance weights are not used; every row counts once.")
    numbers, categories = by_role[Role.NUMBER], by_role[Role.CATEGORY]
    groups = next((column.values.astype(np.int64) for column in by_role[Role.GROUP]), None)
    dataset = Dataset(
        name,
        source,
        _side_by_side([column.values for column in numbers], len(target.values), np.float64),
        _side_by_side([column.values for column in categories], len(target.values), np.int64),
        target.values.astype(np.int64),
        tuple(target.levels),
        groups,
        {str(role): [column.name for column in members] for role, members in by_role.items() if members},
    )
    check_classes(dataset, f"{table.name}: the target {target.name!r}")
    _check_features(table.name, target, numbers, categories)
    if source == "file" and table.format != "arff" and _look_like_scores(numbers):
        notice(f"{table.name}: training base models on columns that look like scores. {POINTER}.")
    if not dataset.is_the_papers:
        warn_of_leaks(table.name, numbers + categories, target.values, groups)
    return dataset


def _side_by_side(columns: list[np.ndarray], n_rows: int, kind: type) -> np.ndarray:
    """As a matrix. Filling it a block of rows at a time keeps the writes in the processor's cache."""
    matrix: np.ndarray = np.empty((n_rows, len(columns)), kind)
    for start in range(0, n_rows if columns else 0, 2000):
        block = matrix[start : start + 2000]
        np.stack([column[start : start + 2000] for column in columns], axis=1, out=block)
        if kind == np.float64:  # with one zero and one NaN, equal tables have equal bytes
            block += 0.0
            block[np.isnan(block)] = np.nan
    return matrix


def _check_header(table: Table, target: Column) -> None:
    """A class that is too rare for the first rows to show may have passed for the target's name."""
    is_called_as_a_class = target.name in target.levels and not is_number(target.name)
    names = [name.strip() for name in table.columns]
    if is_called_as_a_class and table.format in ("text", "xlsx") and any(map(FRACTION.fullmatch, names)):
        raise InputError(
            f"{table.name}: {target.name!r} is a class, so the first line may be a row; pass --no-header "
            f"and --target {names.index(target.name) + 1}, or else --header"
        )


def _check_features(name: str, target: Column, numbers: list[Column], categories: list[Column]) -> None:
    if not any(_varies(column.values) for column in numbers + categories):
        raise InputError(f"{name} has no column to learn from besides the target {target.name!r}")
    n_cells = len(target.values) * (len(numbers) + sum(len(column.levels) for column in categories))
    if n_cells > MAX_CELLS:
        widest = max(categories, key=lambda column: len(column.levels))
        raise InputError(
            f"{name}, with its categories one-hot encoded, has about {n_cells:,} cells; the limit is "
            f"{MAX_CELLS:,}. Use a sample of it, or pass {shell_line(['--ignore', widest.name])}"
        )


def _varies(values: np.ndarray) -> bool:
    return not np.array_equal(values[1:], values[:-1], equal_nan=True)


def _summary(name: str, by_role: dict[Role, list[Column]]) -> str:
    """The role of every column, and what else its whole numbers might be."""
    (target,) = by_role[Role.TARGET]
    parts = [f"{name}: {len(target.values):,} rows. Target: {target.name!r} ({listing(target.levels, 5)})."]
    for role in (Role.GROUP, Role.NUMBER, Role.CATEGORY, Role.LEFT_OUT):
        if by_role[role]:
            parts.append(f"{role.replace('_', ' ').capitalize()}: {_names(by_role[role])}.")
    if codes := [column for column in by_role[Role.NUMBER] if _may_be_codes(column)]:
        option = shell_line(["--nominal", codes[0].name])
        parts.append(f"If a column's numbers are only codes, make it a category, as with {option}.")
    if row_number := next(filter(is_row_number, by_role[Role.NUMBER]), None):
        parts.append(
            f"If {row_number.name!r} is only an id, pass {shell_line(['--ignore', row_number.name])}."
        )
    return " ".join(parts)


def _may_be_codes(column: Column) -> bool:
    """Whether it has a few whole numbers. With only two, a category would be no different."""
    values = np.unique(column.values[:FIRST_ROWS])
    values = values[~np.isnan(values)]
    return 2 < len(values) <= MOST_CODES and bool((values == values.round()).all())


def _names(columns: Sequence[Column]) -> str:
    return listing((repr(column.name) for column in columns), 10)


def _look_like_scores(numbers: list[Column]) -> bool:
    """Whether all columns of fractions are called scores, or sum to 1."""
    fractions = [column for column in numbers if (column.values[:FIRST_ROWS] % 1 > 0).any()]
    are_called_so = all(words_in(column.name) & SCORE_WORDS for column in fractions)
    totals = sum(column.values[:FIRST_ROWS] for column in fractions)
    return bool(fractions) and (are_called_so or np.allclose(totals, 1, atol=0.02))
