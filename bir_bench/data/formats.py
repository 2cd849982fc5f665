"""Data sets from ARFF text and from people's own tables."""

from collections.abc import Collection
from pathlib import Path

import arff
import numpy as np
import pandas as pd

from bir_bench.data.dataset import Dataset, make_dataset
from bir_bench.files.binary import parsing
from bir_bench.files.cells import MISSING, Numbers, as_name, commonest_spellings, is_number, read_names
from bir_bench.files.reading import open_table
from bir_bench.files.table import Dialect, Table, frame_blocks
from bir_bench.files.text import detect_encoding
from bir_bench.messages import InputError, listing, notice

MAX_ARFF_BYTES = 500_000_000


def from_arff(
    name: str, source: str, text: str, target: str | None, ignored: Collection[str] = ()
) -> Dataset:
    """Parse ARFF. The target defaults to the last attribute, and is read as classes even if it is numeric."""
    with parsing(name, "ARFF"):
        try:
            content = arff.loads(text)
        except arff.ArffException as error:  # its own text breaks where the faulty line holds a "%"
            raise ValueError(str(error.message).replace("%d", str(error.line))) from None
        names = [attribute for attribute, _ in content["attributes"]]
        frame = pd.DataFrame(content["data"], columns=range(len(names)), dtype=object)
    table = Table(name, Path(name), "arff", names, frame_blocks(frame), len(frame))
    target_column = table.find(target) if target else len(names) - 1
    columns = []
    for index, (attribute, kind) in enumerate(content["attributes"]):
        if index != target_column and attribute not in ignored:
            numeric = kind in ("NUMERIC", "REAL", "INTEGER")
            columns.append(
                (frame[index].astype(float) if numeric else frame[index].fillna("")).rename(attribute)
            )
    labels = frame[target_column].map(as_name).set_axis(frame.index + 1)
    return make_dataset(name, source, columns, _target(table, labels, target_column))


def from_arff_file(name: str, source: str, path: Path, target: str | None, dialect: Dialect) -> Dataset:
    """Read an ARFF file."""
    if path.stat().st_size > MAX_ARFF_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_ARFF_BYTES:,} bytes for ARFF; use Parquet")
    return from_arff(
        name, source, path.read_text(detect_encoding(str(path), path, dialect.encoding)[0]), target
    )


def from_file(path: Path, target: str | None, dialect: Dialect) -> Dataset:
    """Read a user's data set from ARFF, CSV, TSV, Parquet or xlsx."""
    if path.suffix.lower() == ".arff":
        return from_arff_file(path.stem, "file", path, target, dialect)
    with open_table(str(path), dialect, [target] if target else []) as table:
        if not target:
            raise InputError(
                f"name the class column of {path} with --target; it has {listing(table.columns)}"
            )
        target_column = table.find(target)
        table.check_size()
        table.require_rows()
        frame, numbers = pd.concat(table.blocks()), Numbers(table)
        columns = []
        for index, column in enumerate(table.columns):
            if index != target_column and table.is_index(index):
                notice(f"{path}: leaving out column {index + 1}, which has no name.")
            elif index != target_column:
                columns.append(_feature(table, numbers, frame[index], index).rename(column))
        labels = _target(table, _names(table, frame[target_column], target_column), target_column)
    return make_dataset(path.stem, "file", columns, labels)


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
        if (len(numeric) > 10 and len(numeric) > len(levels[:1000]) / 2) or present.isin(
            numeric
        ).mean() > 0.9:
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
