"""Scores with their labels, weights and groups, checked once where they enter."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import DataError, RowError, listed, warn
from recalibrators.checks.headers import class_name
from recalibrators.checks.labels import chosen_headers, encode_labels, headers_of, label_vector
from recalibrators.checks.matching import columns_named
from recalibrators.checks.misreadings import MIN_ROWS, Reading, doubts
from recalibrators.checks.scores import class_count, clean_scores, plain_values, score_table
from recalibrators.compute import Array, row_blocks
from recalibrators.simplex import log_softmax, softmax

#: A class with fewer rows than this has only a handful.
HANDFUL = 10
HUGE_WEIGHT, LARGEST_COUNT = 1e30, 1e15
#: Within this of 1, a probability has lost half of its digits.
SATURATED = 1e-8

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
    #: Beside probabilities that were made from logits, ln p, if some p is so near 0 or 1 that it lost digits.
    logs: Array | None = None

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
        table, headers = score_table(scores), headers_of(scores)
        labels, names = encode_labels(y, table, classes, headers, input_kind)
        weights = check_weights(sample_weight, len(table))
        rows = cls(table, input_kind, labels, names, weights, check_groups(groups, len(table)))
        if _nested.get():
            return rows
        called = [class_name(name) for name in names.tolist()] if headers else []
        by_name = called and columns_named(chosen_headers(headers), called)
        for doubt in doubts(Reading(table, input_kind, labels), called if by_name else ()):
            if doubt.columns is not None and table.shape[1] == 1:
                other, scored = doubt.reordered(names.tolist())
                remedy = f"if the column is the score of {scored!r}, pass classes={[other, scored]!r}"
                warn(f"{doubt.cause}; {remedy}, with that class last")
            else:
                warn(doubt.cause, doubt.fix)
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

    def top_class(self) -> tuple[Array, Array]:
        """Each row's largest probability, and the first class that has it."""
        confidence, top = np.empty(len(self.labels)), np.empty_like(self.labels)
        for block in row_blocks(len(self.table), len(self.classes)):
            p = self.probabilities(block)
            top[block] = p.argmax(axis=1)
            confidence[block] = p[np.arange(len(p)), top[block]]
        return confidence, top

    def warn_of_few_cases(self) -> None:
        """For a fit that the user asked for, on rows that are enough but for some class."""
        is_worth_saying = not _nested.get() and len(self.labels) >= MIN_ROWS
        if is_worth_saying and (doubt := few_cases(self.labels, self.classes)):
            warn(doubt)

    def take(self, rows: Array) -> "Rows":
        """Some of the rows, by number or by mask."""
        groups = None if self.groups is None else self.groups[rows]
        logs = None if self.logs is None else self.logs[rows]
        return replace(
            self,
            table=self.table[rows],
            labels=self.labels[rows],
            weights=self.weights[rows],
            groups=groups,
            logs=logs,
        )

    def cleaned(self) -> "Rows":
        """The rows that have weight, with `table` holding valid scores."""
        rows = replace(self, table=self.scores())
        return rows if self.weights.all() else rows.take(self.weights > 0)

    def as_probabilities(self) -> "Rows":
        """The rows that have weight, with `table` holding probabilities."""
        rows = self.cleaned()
        if self.input_kind != "logits":
            return rows
        table = softmax(rows.table)
        logs = log_softmax(rows.table) if table.min() < SATURATED else None
        return replace(rows, table=table, input_kind="probabilities", logs=logs)


def few_cases(labels: Array, classes: Any) -> str:
    """Says so if some class has only a handful of rows to fit on."""
    counts = np.bincount(labels, minlength=len(classes))
    few = [c for c in np.argsort(counts, kind="stable") if counts[c] < HANDFUL]
    if not few:
        return ""
    phrases = listed([f"class {str(classes[c])!r} has {counts[c]}" for c in few], 5)
    return f"only a handful of rows to fit on, so expect uncertain probabilities: {phrases}"


def check_weights(sample_weight: ArrayLike | None, n_rows: int, noun: str = "sample_weight") -> Array:
    """Return one finite, non-negative weight a row. A message calls it by the `noun`."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.array(plain_values(sample_weight, noun), dtype=np.float64)
    if weights.shape != (n_rows,):
        raise DataError(f"{noun} must have shape ({n_rows},); got {weights.shape}")
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        row = int(bad.argmax())
        raise RowError(f"the {noun} must be finite and not negative; got {weights[row]:g}", row)
    if not weights.any():
        raise DataError(f"every {noun} is zero")
    return weights


def as_counts(weights: Array) -> Array:
    """A weight counts as that many repeats of its row. Those that average below 1 cannot: scale them up.

    Weights so large that their powers would overflow are scaled down, to counts that no prior matters
    against.
    """
    if (largest := weights.max()) > HUGE_WEIGHT:
        return weights / largest * LARGEST_COUNT
    total, n_rows = weights.sum(), np.count_nonzero(weights)
    return weights / (total / n_rows) if total < n_rows else weights


def check_groups(groups: ArrayLike | None, n_rows: int) -> Array | None:
    """Return each row's group as a number from 0. Groups are any names or numbers."""
    if groups is None:
        return None
    if (shape := np.shape(plain_values(groups, "group"))) not in ((n_rows,), (n_rows, 1)):
        raise DataError(f"groups must have shape ({n_rows},); got {shape}")
    return np.unique(label_vector(groups, n_rows, "group"), return_inverse=True)[1]
