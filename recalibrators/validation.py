"""The one place that checks scores, labels, weights and options. Rows in messages count from 0."""

import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from recalibrators.compute import Array

INPUT_KINDS = ("probabilities", "logits")
MAX_CLASSES = 50_000
MAX_ENTRIES = 1_000_000_000
# Frameworks mask a class with the lowest float32, which means the same as -inf.
LARGEST_LOGIT = 1e30


class UnsuitableError(ValueError):
    """The input is valid, but beyond what this method can take. A benchmark records it as skipped."""


class RowError(ValueError):
    """One row is at fault. `row`, `column` and `cause` let a file reader name the line instead."""

    def __init__(self, cause: str, row: int, column: int | None = None) -> None:
        super().__init__(cause, row, column)
        self.cause, self.row, self.column = cause, row, column

    def __str__(self) -> str:
        return f"row {self.row}{'' if self.column is None else f', column {self.column}'}: {self.cause}"


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_number(name: str, value: Any, low: float, high: float = np.inf, *, integer: bool = False) -> None:
    """Refuse an option that is not a finite number within [low, high]."""
    is_number = isinstance(value, Integral if integer else Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value != np.inf):
        limits = f"of at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {'an integer' if integer else 'a number'} {limits}; got {value!r}")


def score_table(scores: ArrayLike) -> Array:
    """Return scores as a 2-D array of an allowed size, without copying or looking at numbers."""
    if issparse(scores):
        raise ValueError("sparse scores are not supported: pass a dense array")
    try:
        table = np.asarray(scores)
    except ValueError as error:
        raise ValueError("scores must be a table whose rows have equal lengths") from error
    if table.dtype.kind == "c":
        raise ValueError("Complex data not supported: scores must be real numbers")
    if table.ndim not in (1, 2):
        raise ValueError(f"scores must have 1 or 2 dimensions; got shape {table.shape}")
    if table.size == 0:
        raise ValueError(f"scores are empty (no rows or no columns): shape {table.shape}")
    table = table[:, None] if table.ndim == 1 else table
    if table.shape[1] > MAX_CLASSES or table.size > MAX_ENTRIES:
        raise UnsuitableError(
            f"scores of shape {table.shape} exceed the limit of {MAX_CLASSES:,} classes "
            f"and {MAX_ENTRIES:,} entries"
        )
    return table


def column_names(scores: Any) -> list[str] | None:
    """A data frame's column names, if they are distinct texts."""
    names = list(getattr(scores, "columns", ()))
    return names if len(set(names)) == len(names) > 1 and all(isinstance(n, str) for n in names) else None


def class_count(table: Array) -> int:
    """The number of score columns; a single column is the positive class of two."""
    return max(table.shape[1], 2)


def clean_scores(table: Array, input_kind: str, first_row: int = 0) -> Array:
    """Return a finite float64 table with a column for each class. Each row is treated on its own.

    The result may be the caller's array: never write to it. `first_row` numbers the rows of a block.
    """
    check_choice("input_kind", input_kind, INPUT_KINDS)
    scores = _as_floats(table, first_row)
    if input_kind == "logits":
        return _clean_logits(scores, first_row)
    return _clean_probabilities(scores, first_row)


def _as_floats(table: Array, first_row: int) -> Array:
    try:
        return np.ascontiguousarray(table, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        for (row, column), value in np.ndenumerate(table):
            try:
                float(value)
            except (TypeError, ValueError, OverflowError):
                raise RowError(f"the score {value!r} is not a number", first_row + row, column) from None
        raise


def _refuse(bad: Array, scores: Array, cause: str, first_row: int) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise RowError(cause.format(scores[row, column]), first_row + int(row), int(column))


def _clean_probabilities(scores: Array, first_row: int) -> Array:
    hint = "if these are logits or margins, pass input_kind='logits'"
    if not (scores.min() >= 0 and scores.max() <= 1):
        _refuse(np.isnan(scores), scores, "the score is NaN", first_row)
        outside = (scores < -1e-6) | (scores > 1 + 1e-6)
        _refuse(outside, scores, "the score {:g} is not a probability; " + hint, first_row)
        scores = np.clip(scores, 0, 1)
    if scores.shape[1] == 1:
        return np.hstack([1 - scores, scores])
    totals = np.einsum("ij->i", scores)
    excess = np.abs(totals - 1)
    if excess.max() <= 1e-12:
        return scores
    # Rounding to two decimals moves each entry by up to 0.005.
    far = excess > min(0.005 * scores.shape[1] + 0.001, 0.5)
    if far.any():
        row = int(far.argmax())
        raise RowError(f"the probabilities sum to {totals[row]:g}, not 1; {hint}", first_row + row)
    return scores / np.where(excess <= 1e-12, 1.0, totals)[:, None]


def _clean_logits(scores: Array, first_row: int) -> Array:
    if scores.shape[1] == 1:
        _refuse(np.isnan(scores), scores, "the score is NaN", first_row)
        scores = np.hstack([np.minimum(-scores, 0), np.minimum(scores, 0)])
    if not (scores.min() > -LARGEST_LOGIT and scores.max() < LARGEST_LOGIT):
        _refuse(np.isnan(scores), scores, "the score is NaN", first_row)
        _refuse(scores >= LARGEST_LOGIT, scores, "the logit {:g} is infinite or too large", first_row)
        scores = _unmask(scores, first_row)
    if scores.shape[1] == 2:
        # Only the difference counts, so that (0, x), (-x/2, x/2) and the single column x agree.
        half = (scores[:, 1:] - scores[:, :1]) / 2
        return np.hstack([-half, half])
    return scores


def _unmask(logits: Array, first_row: int) -> Array:
    """Put masked classes far enough below their row's other logits to get no probability."""
    masked = logits <= -LARGEST_LOGIT
    _refuse(masked & masked.all(axis=1, keepdims=True), logits, "every logit is -inf", first_row)
    low = np.where(masked, np.inf, logits).min(axis=1, keepdims=True)
    return np.where(masked, low - np.maximum(100, logits.max(axis=1, keepdims=True) - low), logits)


def encode_labels(
    y: ArrayLike | None, table: Array, classes: ArrayLike | None = None, headers: list[str] | None = None
) -> tuple[Array, Array]:
    """Return each label's score column, and the classes in column order. `headers` may name them."""
    labels, n_classes = _label_vector(y, len(table)), class_count(table)
    if classes is None and headers and labels.dtype.kind == "U" and np.isin(labels, headers).all():
        classes = headers
    if classes is not None:
        names = np.array(classes)
        if names.shape != (n_classes,) or len(set(names.tolist())) != n_classes:
            raise ValueError(f"classes must name each of the {n_classes} score columns once; got {classes!r}")
        return _look_up(labels, names), names
    if labels.dtype.kind == "b" and n_classes == 2:
        return labels.astype(np.intp), np.array([False, True])
    if labels.dtype.kind in "iuf" and not _not_an_index(labels, n_classes).any():
        if labels.min() > 0:
            warnings.warn(
                f"the labels fit both 0..{n_classes - 1} and 1..{n_classes}; counting from 0. "
                "Pass classes=[...] to say which",
                stacklevel=3,
            )
        return labels.astype(np.intp), np.arange(n_classes)
    names, indices = np.unique(labels, return_inverse=True)
    if len(names) == n_classes:
        return indices, names
    if labels.dtype.kind in "iuf":
        row = int(_not_an_index(labels, n_classes).argmax())
    else:
        row = int(np.sort(np.unique(indices, return_index=True)[1])[: n_classes + 1][-1])
    raise RowError(
        f"Unknown label {labels.tolist()[row]!r}: {len(names)} distinct labels cannot be matched to "
        f"{n_classes} score columns. Use 0..{n_classes - 1}, or pass classes=[...] in column order",
        row,
    )


def _not_an_index(labels: Array, n_classes: int) -> Array:
    outside = (labels < 0) | (labels >= n_classes)
    return outside | (labels != np.round(labels)) if labels.dtype.kind == "f" else outside


def _label_vector(y: ArrayLike | None, n_rows: int) -> Array:
    if y is None:
        raise ValueError("fitting requires y to be passed, but the target y is None")
    # A list goes through objects, or NumPy would turn a NaN among strings into the class "nan".
    labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"labels must be one value a row; got shape {labels.shape}")
    if len(labels) != n_rows:
        raise ValueError(f"unequal lengths: {n_rows} rows of scores but {len(labels)} labels")
    if labels.dtype.kind == "O":
        values = labels.tolist()
        for row, value in enumerate(values):
            if not isinstance(value, str | bytes | Real | np.bool_) or value != value:
                raise RowError(f"the label is missing or not a name or number: {value!r}", row)
            if isinstance(value, str) != isinstance(values[0], str):
                raise RowError(f"the labels mix text and numbers: {value!r} after {values[0]!r}", row)
        labels = np.array(values)
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise RowError("the label is NaN or infinite", int(np.isfinite(labels).argmin()))
    return labels


def _look_up(labels: Array, classes: Array) -> Array:
    seen, inverse = np.unique(labels, return_inverse=True)
    column = {name: index for index, name in enumerate(classes.tolist())}
    indices = np.array([column.get(name, -1) for name in seen.tolist()], dtype=np.intp)[inverse]
    if (indices < 0).any():
        row = int(indices.argmin())
        raise RowError(f"unknown label {labels.tolist()[row]!r}; the classes are {classes.tolist()}", row)
    return indices


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> Array:
    """Return one finite, non-negative weight a row. A weight counts as that many repeats of the row."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.array(sample_weight, dtype=np.float64)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}")
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        row = int(bad.argmax())
        raise RowError(f"sample_weight must be finite and not negative; got {weights[row]:g}", row)
    if not weights.any():
        raise ValueError("every sample_weight is zero")
    return weights
