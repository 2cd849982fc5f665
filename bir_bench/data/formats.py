"""Data sets from ARFF and from people's own tables."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from bir_bench.data.dataset import Dataset, make_dataset
from bir_bench.files.arff import ArffTable, open_arff
from bir_bench.files.cells import MISSING, Numbers, as_name, commonest_spellings, is_number, read_names
from bir_bench.files.encoding import Dialect
from bir_bench.files.reading import open_table
from bir_bench.files.table import Table, stacked
from bir_bench.messages import InputError, listing, notice
from recalibrators.validation import SCORE_WORDS, words_in

#: The kinds of ARFF attribute that a model cannot learn from, and what they hold.
UNUSABLE = {"date": "dates", "relational": "nested tables (a relational attribute)"}
POINTER = "If it holds a model's predictions, run `calibrate --predictions` on it instead"


def from_arff(
    name: str, source: str, table: ArffTable, target: str | None, ignored: Collection[str] = ()
) -> Dataset:
    """The target defaults to the last attribute, and is read as classes even if it is numeric."""
    target_column = table.find(target) if target else len(table.columns) - 1
    table.require_rows()
    columns = []
    for index, (attribute, kind) in enumerate(zip(table.columns, table.kinds, strict=True)):
        if index == target_column:
            if kind in UNUSABLE:
                raise InputError(
                    f"{name}: the target {attribute!r} holds {UNUSABLE[kind]}; name another with --target"
                )
        elif attribute in ignored:
            continue
        elif kind in UNUSABLE:
            notice(f"{name}: leaving out the column {attribute!r}, which holds {UNUSABLE[kind]}.")
        else:
            cells = table.cells[index]
            columns.append((cells if kind == "numeric" else cells.fillna("")).rename(attribute))
    if (table.weights != 1).any():
        notice(f"{name}: the file's instance weights are not used; every row counts once.")
    labels = table.cells[target_column].map(as_name)
    return make_dataset(name, source, columns, _target(table, labels, target_column))


def from_file(path: Path, target: str | None, dialect: Dialect) -> Dataset:
    """Read a user's data set from ARFF, CSV, TSV, JSON Lines, Parquet or xlsx."""
    if path.suffix.lower() == ".arff":
        return from_arff(path.stem, "file", open_arff(str(path), path, dialect), target)
    try:
        dataset, fractions = _from_table(path, target, dialect)
    except InputError as error:
        may_be_predictions = not target or path.suffix.lower() in (".npy", ".npz")
        if may_be_predictions and "--predictions" not in str(error):
            raise InputError(f"{error}. {POINTER}") from None
        raise
    if _look_like_scores(fractions):
        notice(f"{path}: training base models on columns that look like scores. {POINTER}.")
    return dataset


def _look_like_scores(fractions: list[pd.Series]) -> bool:
    """Whether all columns of fractions are called scores, or sum to 1."""
    are_called_so = all(words_in(str(column.name)) & SCORE_WORDS for column in fractions)
    return bool(fractions) and (are_called_so or np.allclose(sum(fractions), 1, atol=0.02))


def _from_table(path: Path, target: str | None, dialect: Dialect) -> tuple[Dataset, list[pd.Series]]:
    """The data set, and those of its columns that hold fractions."""
    with open_table(str(path), dialect, [target] if target else []) as table:
        if isinstance(table, ArffTable):
            return from_arff(path.stem, "file", table, target), []
        if not target:
            raise InputError(
                f"name the class column of {path} with --target; it has {listing(table.columns)}"
            )
        target_column = table.find(target)
        table.check_size()
        table.require_rows()
        frame, numbers = stacked(table.blocks()), Numbers(table)
        columns = []
        for index, column in enumerate(table.columns):
            if index != target_column and table.is_index(index):
                notice(f"{path}: leaving out column {index + 1}, which has no name.")
            elif index != target_column:
                columns.append(_feature(table, numbers, frame[index], index).rename(column))
        labels = _target(table, _names(table, frame[target_column], target_column), target_column)
    fractions = [column for column in columns if column.dtype.kind == "f" and (column % 1 > 0).any()]
    return make_dataset(path.stem, "file", columns, labels), fractions


def _feature(table: Table, numbers: Numbers, cells: pd.Series, column: int) -> pd.Series:
    """A column is numeric if most of its cells are numbers of many values; a stray word is then an error."""
    try:
        return pd.Series(numbers.read(cells, column))
    except InputError:
        names = _names(table, cells, column)
        names = names.where(~names.str.casefold().isin(MISSING - {"none"}), "")
        present = names[names != ""]
        levels = present.unique()
        numeric = [level for level in levels[:1000] if is_number(level)]
        most_levels_are_numbers = len(numeric) > max(10, len(levels[:1000]) / 2)
        if most_levels_are_numbers or present.isin(numeric).mean() > 0.9:
            raise
        return names


def _names(table: Table, cells: pd.Series, column: int) -> pd.Series:
    """Names as typed; those that differ only in letter case are one, and the user is told."""
    names = read_names(cells)
    usual = commonest_spellings(names) if table.format != "parquet" else {}
    if changed := [f"{name!r} as {usual[name]!r}" for name in usual if usual[name] != name]:
        notice(f"{table.name}, column {table.columns[column]!r}: reading {listing(changed, 5)}.")
    return pd.Series(
        np.array([usual.get(name, name) for name in names.categories], dtype=object)[names.codes],
        cells.index,
        dtype=object,
    )


def _target(table: Table, labels: pd.Series, column: int) -> pd.Series:
    if (labels == "").any():
        raise table.fault((labels == "").idxmax(), column, "the target is missing")
    return labels.rename(table.columns[column].strip())
