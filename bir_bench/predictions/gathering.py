"""Taking the columns that a command needs out of a table, in one pass over its rows."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bir_bench.files.cells import Numbers, read_names
from bir_bench.files.table import read_ahead
from bir_bench.messages import InputError
from recalibrators.compute import row_blocks


class Gathered:
    """Each row's line in the file, the `named` columns as names, and the `numeric` ones as numbers.

    Which columns are scores is settled only once all labels are known, so `numeric` is a guess. Where it
    falls short, or holds a cell that is no number, `numbers` reads the table again.
    """

    def __init__(self, reader: Numbers, named: Collection[int], numeric: list[int]) -> None:
        self.table, self._reader, self._numeric = reader.table, reader, numeric
        self._values = bytearray()  # unlike many small arrays, its memory goes back to the system
        lines, names = [], {column: list[pd.Categorical]() for column in named}
        for block in read_ahead(self.table.blocks()):
            lines.append(block.index.to_numpy())
            for column, parts in names.items():
                parts.append(read_names(block[column]))
            try:
                self._values += reader.read_all(block, self._numeric).tobytes() if self._numeric else b""
            except InputError:
                self._numeric, self._values = [], bytearray()
        self.lines = np.concatenate(lines)
        self._names = {column: union_categoricals(parts) for column, parts in names.items()}

    def names(self, column: int, use: str) -> pd.Categorical:
        """A column in which no name may be missing."""
        names = self._names[column]
        if "" in names.categories:
            raise self.table.fault(self.lines[np.argmax(names == "")], column, f"the {use} is missing")
        return names

    def numbers(self, columns: list[int]) -> Iterator[np.ndarray]:
        """Those columns, a block of rows at a time."""
        place = {column: index for index, column in enumerate(self._numeric)}
        if all(column in place for column in columns):
            values = np.frombuffer(self._values).reshape(len(self.lines), -1)
            return (values[rows, [place[c] for c in columns]] for rows in row_blocks(*values.shape))
        return (self._reader.read_all(block, columns) for block in self.table.blocks())
