"""Scores with their labels, weights and groups, checked once where they enter."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from recalibrators.checks.errors import RowError, warn
from recalibrators.checks.labels import encode_labels, headers_of
from recalibrators.checks.mix_ups import NOT_LOGITS, look_like_probabilities, mix_up, sample_rows
from recalibrators.checks.scores import class_count, clean_scores, score_table
from recalibrators.checks.weights import as_counts, check_groups, check_weights
from recalibrators.compute import Array, row_blocks
from recalibrators.simplex import softmax

_nested: ContextVar[bool] = ContextVar("nested", default=False)


@contextmanager
def already_checked() -> Iterator[None]:
    """Within this, rows are parts of checked ones: no weight is scaled again, no warning repeated."""
    token = _nested.set(True)
    try:
        yield
    finally:
        _nested.reset(token)


@dataclass(frozen=True)
class Rows:
    """Labels index the columns and `classes`. `table` holds the scores as they came, cleaned on request."""

    table: Array
    input_kind: str
    labels: Array
    classes: Array
    weights: Array
    groups: Array | None = None

    @classmethod
    def read(
        cls,
        scores: Any,
        y: ArrayLike,
        *,
        input_kind: str = "probabilities",
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Rows":
        """Check what a user passed, and warn if the scores' kind or order seems wrong."""
        table = score_table(scores)
        labels, names = encode_labels(y, table, classes, headers_of(scores))
        weights = check_weights(sample_weight, len(table))
        rows = cls(table, input_kind, labels, names, weights, check_groups(groups, len(table)))
        if _nested.get():
            return rows
        if input_kind == "logits" and look_like_probabilities(table[sample_rows(*table.shape)]):
            warn(f"{NOT_LOGITS}. If they are, drop input_kind='logits'")
        if doubt := rows.mix_up():
            warn(f"{doubt}. If they are mixed up, pass classes=[...] in column order")
        return rows if sample_weight is None else replace(rows, weights=as_counts(weights))

    def scores(self, block: slice = slice(0, None)) -> Array:
        """Finite float64 scores with a column for each class. They may be the caller's own array."""
        return clean_scores(self.table[block], self.input_kind, block.start)

    def probabilities(self, block: slice = slice(0, None)) -> Array:
        """The scores as probabilities."""
        return softmax(self.scores(block)) if self.input_kind == "logits" else self.scores(block)

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """The labels, probabilities and weights, a block of rows at a time."""
        for block in row_blocks(len(self.table), class_count(self.table)):
            yield self.labels[block], self.probabilities(block), self.weights[block]

    def take(self, rows: Array) -> "Rows":
        """Some of the rows, by number or by mask."""
        groups = None if self.groups is None else self.groups[rows]
        return Rows(
            self.table[rows], self.input_kind, self.labels[rows], self.classes, self.weights[rows], groups
        )

    def cleaned(self) -> "Rows":
        """The rows that have weight, with `table` holding valid scores."""
        rows = replace(self, table=self.scores())
        return rows if self.weights.all() else rows.take(self.weights > 0)

    def as_probabilities(self) -> "Rows":
        """The rows that have weight, with `table` holding probabilities."""
        rows = self.cleaned()
        table = softmax(rows.table) if self.input_kind == "logits" else rows.table
        return replace(rows, table=table, input_kind="probabilities")

    def mix_up(self) -> str | None:
        """Says so if another order of the columns would be far more accurate."""
        sample = self.take(sample_rows(*self.table.shape))
        try:
            return mix_up(sample.probabilities(), sample.labels)
        except RowError:  # raised again, with its true row, when all scores are read
            return None
