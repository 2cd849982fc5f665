"""Cells that hold several values, spread over plain columns and put back in the same shape.

A list of numbers, or Spark's vector, gives `probs[:, 0]`, `probs[:, 1]` and so on. A mapping or a list of
pairs gives `probs.cat`, `probs.dog`. A list of numbers beside a list of names gives both. Any of these may
lie within a record, and a whole cell may be written as text.
"""

import ast
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bir_bench.files.cells import Numbers, as_name, parse_number
from bir_bench.files.table import MAX_COLUMNS, Table
from bir_bench.files.values import arrow_column
from recalibrators.validation import SCORE_WORDS, natural_order, words_in

#: The rows that show a column's shape, and how deep records are searched.
FIRST_ROWS, MAX_DEPTH = 200, 4
OPENINGS = ("[", "{", "(", "DenseVector(")
#: What Python prints around a number or a list: `np.float32(0.5)`, `DenseVector([0.5, 0.5])`.
WRAPPED = re.compile(r"(?:np\.(?:float\d+|int\d+|str_)|DenseVector)\(([^()]*)\)")
#: What a list of names may be called, unless it is called a ranking; and what one name may be called.
NAMES_WORDS = {"labels", "classes", "names", "categories", "keys", "choices", "candidates"}
RANKING_WORDS = {"top", "best", "rank", "ranked", "sorted", "pred", "predicted"}
NAME_WORDS = {"label", "class", "name", "category", "key"}

#: A column, and the keys that lead from its cell to a value within.
Place = tuple[Any, ...]
#: The lists and records at each place, by row.
Found = dict[Place, dict[int, Any]]


@dataclass(frozen=True)
class Nest:
    """One list or record of each row, and the plain `columns` that it gives.

    A list has no `fields`, only its order. Named numbers may have their names at another place, `names_at`.
    They are `shuffled` if the order of the names differs between rows.
    """

    name: str
    place: Place
    columns: range
    fields: tuple[str, ...] = ()
    names_at: Place | None = None
    shuffled: bool = False

    @property
    def headers(self) -> list[str]:
        if self.fields:
            return [f"{self.name}.{field}" for field in self.fields]
        return [f"{self.name}[:, {place}]" for place in range(len(self.columns))]

    def names(self, block: pd.DataFrame) -> list[Any]:
        """Each row's separate list of names, if there is one."""
        return _values_at(block, self.names_at) if self.names_at else [None] * len(block)


class FlatTable:
    """The `raw` table, and as `table` the same with its `nests` as further columns.

    Blocks stay as they are read. A nest is unpacked only when one of its columns is asked for.
    """

    def __init__(self, raw: Table) -> None:
        self.raw, self.nests = raw, list(_find_nests(raw, raw.head.iloc[:FIRST_ROWS]))
        headers = [header for nest in self.nests for header in nest.headers]
        self.table = replace(raw, columns=raw.columns + headers) if headers else raw
        self.reader = Numbers(self.table, raw.head)

    def nest_of(self, column: int) -> Nest | None:
        """The nest that gives this column."""
        return next((nest for nest in self.nests if column in nest.columns), None)

    def unpacked(self, block: pd.DataFrame, columns: Collection[int], strict: bool = True) -> pd.DataFrame:
        """The block with those columns too. A list of another length is an error, or else missing."""
        wanted = [nest for nest in self.nests if any(column in nest.columns for column in columns)]
        parts = [self._unpack(nest, block, strict).set_axis(nest.columns, axis=1) for nest in wanted]
        return pd.concat([block, *parts], axis=1) if parts else block

    def numbers(self, block: pd.DataFrame, columns: list[int]) -> np.ndarray:
        """Those columns, side by side."""
        return self.reader.read_all(self.unpacked(block, columns), columns)

    def _unpack(self, nest: Nest, block: pd.DataFrame, strict: bool) -> pd.DataFrame:
        if nest.fields:
            rows = map(_entries, _values_at(block, nest.place), nest.names(block))
            cells = [[row.get(field) for field in nest.fields] for row in rows]
            return pd.DataFrame(cells, block.index, dtype=object)
        length = len(nest.columns)
        if (matrix := _arrow_matrix(block, nest.place, length)) is not None:
            return pd.DataFrame(matrix, block.index)
        lists = [numbers_in(value) for value in _values_at(block, nest.place)]
        for row, items in enumerate(lists):
            if len(items) != length and strict:
                seen = f"a list of {len(items)} numbers" if items else "no list of numbers"
                cause = f"{seen}, where a list of {length} is expected"
                raise self.raw.fault(block.index[row], nest.place[0], cause)
            if len(items) != length:
                lists[row] = [None] * length
        return pd.DataFrame(np.array(lists, dtype=np.float64), block.index)

    def with_own_nests(self, block: pd.DataFrame) -> pd.DataFrame:
        """A copy of the block for `repacked`, which writes into the lists and records that it is given."""
        copy = block.copy(deep=False)
        for column in {nest.place[0] for nest in self.nests if block[nest.place[0]].dtype == object}:
            copy[column] = pd.Series(deepcopy(block[column].tolist()), block.index, dtype=object)
        return copy

    def repacked(
        self, block: pd.DataFrame, columns: list[int], values: np.ndarray
    ) -> tuple[pd.DataFrame, Any]:
        """The block with new values in those of the columns that lie in nests, and the others' values."""
        is_plain = np.less(columns, len(self.raw.columns))
        for nest in self.nests:
            if own := [place for place, column in enumerate(columns) if column in nest.columns]:
                places = [columns[place] - nest.columns.start for place in own]
                block = block.copy(deep=False)
                block[nest.place[0]] = self._repack(nest, block, places, values[:, own])
        return block, values if is_plain.all() else values[:, is_plain]

    def _repack(self, nest: Nest, block: pd.DataFrame, places: list[int], values: np.ndarray) -> Any:
        source, *keys = nest.place
        is_whole_list = not keys and not nest.fields and len(places) == len(nest.columns)
        if is_whole_list and not _is_spark_vector(_values_at(block.iloc[:1], nest.place)[0]):
            starts = np.arange(0, values.size + 1, len(places), dtype=np.int32)
            lists = pa.ListArray.from_arrays(starts, values[:, np.argsort(places)].ravel())
            return pd.arrays.ArrowExtensionArray(lists)
        cells = _values_at(block, (source,))
        fields = [nest.fields[place] for place in places] if nest.fields else places
        for cell, names, row in zip(cells, nest.names(block), values.tolist(), strict=True):
            _put(reduce(getitem, keys, cell), names, dict(zip(fields, row, strict=True)))
        if not _is_arrow_nested(block[source]):
            return pd.Series(cells, block.index, dtype=object)
        try:
            return pd.arrays.ArrowExtensionArray(pa.array(cells, block[source].dtype.pyarrow_dtype))
        except pa.ArrowException:  # the old numbers were whole, or text
            return pd.arrays.ArrowExtensionArray(pa.array(cells))


def _find_nests(table: Table, rows: pd.DataFrame) -> Iterator[Nest]:
    """Each list of numbers, and each set of names, that these rows have."""
    found: Found = defaultdict(dict)
    for column, kind in rows.dtypes.items():
        if kind.kind not in "biufcmM":
            with suppress(OverflowError, ValueError):  # a date that Python cannot hold
                for row, cell in enumerate(_values_at(rows, (column,))):
                    for place, value in _containers(cell, (column,)):
                        found[place][row] = value
    start = len(table.columns)
    for place, values in found.items():
        name = _name_of(table, place)
        lengths = Counter(filter(None, map(len, map(numbers_in, values.values()))))
        if lengths:
            width = lengths.most_common(1)[0][0]
            yield Nest(name, place, range(start, start + width))
            start += width
        names_at = next(
            (other for other in found if lengths and _are_names(table, other, place, found)), None
        )
        if lengths and not names_at:
            continue
        names = found[names_at] if names_at else {}
        entries = [_entries(value, names.get(row)) for row, value in values.items()]
        # Numbers that are sorted were not in that order for their names' sake, though a few rows may agree.
        fields, shuffled = _usual_fields(entries, is_sorted=bool(names_at) and _fall(values.values()))
        if fields:
            yield Nest(name, place, range(start, start + len(fields)), fields, names_at, shuffled)
            start += len(fields)


def _name_of(table: Table, place: Place) -> str:
    return ".".join([table.columns[place[0]].strip(), *(key for key in place[1:] if isinstance(key, str))])


def _fall(lists: Iterable[Any]) -> bool:
    return all((np.diff(np.array(numbers_in(value), dtype=float)) <= 0).all() for value in lists)


def _usual_fields(rows: list[dict[str, Any]], is_sorted: bool) -> tuple[Any, bool]:
    """The names that most rows have, and whether their order differs between rows. If so, they are sorted."""
    counts = Counter(field for row in rows for field in row)
    fields = [field for field, count in counts.items() if 2 * count >= len(rows)]
    shuffled = is_sorted or any(list(row) != fields for row in rows if len(row) == len(fields))
    return tuple(sorted(fields, key=natural_order) if shuffled else fields), shuffled


def _containers(value: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    """A value if it is a list or record, and those within it. A list of one of them only wraps it."""
    if not isinstance(value, list | dict) or len(place) > MAX_DEPTH:
        return
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list | dict):
        yield from _containers(value[0], (*place, 0))
        return
    yield place, value
    if isinstance(value, dict) and not _is_spark_vector(value):
        for key, inner in value.items():
            yield from _containers(inner, (*place, key))


def _are_names(table: Table, other: Place, place: Place, found: Found) -> bool:
    """Whether the lists at `other` name the numbers beside them. Nearly all rows must have the same names.

    They must be called names, or else follow numbers that are sorted. Whole numbers in changing order beside
    unsorted ones are ranks, or one-hot labels.
    """
    if other == place or other[:-1] != place[:-1]:
        return False
    orders = []
    for row, value in found[place].items():
        names = found[other].get(row)
        are_plain = isinstance(names, list) and {*map(type, names)} in ({str}, {int})
        if are_plain and len(set(names or ())) == len(numbers_in(value)) > 1:
            orders.append(tuple(names or ()))
    if max(Counter(map(frozenset, orders)).values(), default=0) < 0.9 * len(found[place]):
        return False
    words, varies = words_in(_name_of(table, other).rpartition(".")[2]), len(set(orders)) > 1
    if _fall(found[place].values()):
        return bool(words & NAMES_WORDS) or (varies and isinstance(orders[0][0], str))
    may_be_ranks = words & RANKING_WORDS or (varies and isinstance(orders[0][0], int))
    return bool(words & NAMES_WORDS) and not may_be_ranks


def _values_at(block: pd.DataFrame, place: Place) -> list[Any]:
    """Each row's value at that place, or None."""
    column, *keys = place
    cells = (
        block[column].tolist() if block[column].dtype == object else arrow_column(block[column]).to_pylist()
    )

    def within(value: Any) -> Any:
        with suppress(LookupError, TypeError):
            return reduce(getitem, keys, value)

    values = [parsed(cell) if isinstance(cell, str) else cell for cell in cells]
    return [*map(within, values)] if keys else values


def parsed(text: str) -> Any:
    """A list or record as JSON, Python, NumPy or Spark prints it. Other text stays as it is."""
    if not text.lstrip().startswith(OPENINGS):
        return text
    bare = WRAPPED.sub(r"\1", text.strip())
    bare = re.sub(r"'\s+'", "', '", bare) if bare.startswith("['") else bare  # NumPy prints no commas
    with suppress(ValueError, RecursionError):
        return json.loads(bare)
    with suppress(ValueError):
        if bare[0] + bare[-1] == "[]":
            return [*map(float, bare[1:-1].replace(",", " ").split())]
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        value = ast.literal_eval(bare)
        if isinstance(value, tuple) and [*map(type, value)] == [int, list, list]:
            return numbers_in(dict(zip(("type", "size", "indices", "values"), (0, *value), strict=True)))
        return json.loads(json.dumps(value))
    return text


def _is_spark_vector(value: Any) -> bool:
    return isinstance(value, dict) and {"type", "values"} <= value.keys() <= {
        "type",
        "size",
        "indices",
        "values",
    }


def numbers_in(value: Any) -> list[float | None]:
    """A list of numbers and nulls, or a Spark vector, dense or sparse. Anything else gives an empty list."""
    with suppress(ValueError, TypeError, KeyError):
        if _is_spark_vector(value):
            items = numbers_in(value["values"])
            if value["type"] != 0:
                return items
            filled = dict(zip(value["indices"], items, strict=True))
            return [filled.get(place, 0.0) for place in range(min(value["size"], MAX_COLUMNS + 1))]
        kinds = {*map(type, value)} if isinstance(value, list) else {dict}
        if kinds <= {float, type(None)}:
            return value
        if kinds <= {float, type(None), int, str}:
            return [None if item is None else parse_number(item, ".") for item in value]
    return []


def _pair_keys(pair: Any) -> tuple[Any, Any] | None:
    """Where `{"label": "cat", "score": 0.7}` or `("cat", 0.7)` has its name and its number."""
    if isinstance(pair, dict):
        return _name_and_number(tuple(pair))
    return (
        (0, 1)
        if isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str | int)
        else None
    )


@lru_cache
def _name_and_number(keys: tuple[str, ...]) -> tuple[str, str] | None:
    numbers = [key for key in keys if words_in(key) & (SCORE_WORDS | {"confidence", "value"})]
    others = [key for key in keys if key not in numbers]
    names = [key for key in others if words_in(key) & NAME_WORDS] or others
    return (names[0], numbers[0]) if names and numbers else None


def _entries(value: Any, names: Any) -> dict[str, Any]:
    """The plain values of a record, of a list of pairs, or of a list with these names, each by its name."""
    if names is not None:
        numbers = numbers_in(value)
        fit = isinstance(names, list) and len(names) == len(numbers)
        pairs: Any = zip(names, numbers, strict=True) if fit else ()
    elif isinstance(value, list):
        keys = [*map(_pair_keys, value)]
        pairs = ((pair[at[0]], pair[at[1]]) for pair, at in zip(value, keys, strict=True) if at and all(keys))
    else:
        pairs = value.items() if isinstance(value, dict) else ()
    return {_field(name): item for name, item in pairs if not isinstance(item, list | dict)}


_field = lru_cache(maxsize=MAX_COLUMNS, typed=True)(as_name)


def _put(value: Any, names: Any, new: dict[Any, float]) -> None:
    """Replace numbers of a list by their places, or of a record or named list by their names."""
    if _is_spark_vector(value):
        dense = numbers_in(value)
        _put(dense, names, new)
        value.update(dict.fromkeys(value), type=1, values=dense)
    elif isinstance(value, dict):
        value.update({key: new[_field(key)] for key in value if _field(key) in new})
    else:
        for place, item in enumerate(value):
            if at := _pair_keys(item):
                pair = item if isinstance(item, dict) else list(item)
                pair[at[1]] = new.get(_field(pair[at[0]]), pair[at[1]])
                value[place] = tuple(pair) if isinstance(item, tuple) else pair
            else:
                value[place] = new.get(place if names is None else _field(names[place]), item)


def _is_arrow_nested(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.ArrowDtype) and pa.types.is_nested(cells.dtype.pyarrow_dtype)


def _arrow_matrix(block: pd.DataFrame, place: Place, length: int) -> np.ndarray | None:
    """Arrow's lists of floats without a detour through Python, if they all have that length."""
    if len(place) > 1 or not _is_arrow_nested(block[place[0]]):
        return None
    lists = arrow_column(block[place[0]])
    with suppress(pa.ArrowException):
        lists = pc.struct_field(lists, "values") if pa.types.is_struct(lists.type) else lists
        if (
            pa.types.is_floating(lists.type.value_type)
            and (np.asarray(pc.list_value_length(lists)) == length).all()
        ):
            return np.asarray(pc.list_flatten(lists), dtype=np.float64).reshape(-1, length)
    return None
