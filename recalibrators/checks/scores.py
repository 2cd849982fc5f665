"""From whatever holds scores to a finite table with a column for each class."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from recalibrators.checks.errors import DataError, Fix, RowError, UnsuitableError, check_choice
from recalibrators.compute import Array

INPUT_KINDS = ("probabilities", "logits")
MAX_CLASSES = 50_000
MAX_ENTRIES = 1_000_000_000
# Frameworks mask a class with the lowest float32, which means the same as -inf.
LARGEST_LOGIT = 1e30
#: What still counts as a probability. Some tools add a little to each, so that its logarithm is finite.
LOWEST_PROBABILITY, HIGHEST_PROBABILITY = -1e-6, 1 + 1e-4
#: A row whose sum is this near 1 is left as it is.
EXACT_SUM = 1e-12
#: Rounding to float32 and back moves a probability, or a weighted sum of them, by less than this.
FLOAT32_ERROR = 3e-7
#: If a smaller share of the rows than this is at fault, those rows are wrong and not the kind of scores.
STRAY_SHARE = 0.05
#: Fewer rows than this show no pattern.
FEW_ROWS = 10


def plain_values(values: Any, noun: str) -> Any:
    """Values that NumPy reads as they are meant: it knows neither PyTorch's types nor its own masks."""
    if np.ma.is_masked(values):
        row = int(np.argwhere(np.atleast_1d(values.mask))[0, 0])
        raise RowError(f"the {noun} is masked; leave out the masked rows", row)
    if hasattr(values, "detach"):
        tensor = values.detach().cpu()
        try:
            return np.asarray(tensor)
        except TypeError:  # bfloat16
            return np.asarray(tensor.float())
    if isinstance(values, list | tuple) and _starts_with_tensor(values):
        return [np.asarray(plain_values(value, noun)).tolist() for value in values]
    return values


def _starts_with_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and _starts_with_tensor(value[0])
    is_scalar_array = getattr(value, "ndim", None) == 0 and not isinstance(value, np.generic)
    return is_scalar_array or hasattr(value, "detach")


def score_table(scores: ArrayLike) -> Array:
    """Return scores as a 2-D array of an allowed size, without copying or looking at numbers."""
    if issparse(scores):
        raise DataError("sparse scores are not supported: pass a dense array")
    scores = plain_values(scores, "score")
    try:
        table = np.asarray(scores)
    except ValueError as error:
        raise DataError("scores must be a table whose rows have equal lengths") from error
    if table.dtype.names:
        table = np.column_stack([table[name] for name in table.dtype.names])
    if table.dtype.kind == "c":
        raise DataError("Complex data not supported: scores must be real numbers")
    if table.ndim not in (1, 2):
        raise DataError(f"scores must have 1 or 2 dimensions; got shape {table.shape}")
    if table.size == 0:
        raise DataError(f"scores are empty (no rows or no columns): shape {table.shape}")
    if table.dtype.kind == "O" and isinstance(table.flat[0], list | tuple | np.ndarray):
        raise DataError("each row's scores are in one cell: make a table of them with numpy.stack")
    if table.dtype.kind == "O" and isinstance(table.flat[0], Mapping):
        raise DataError(
            "the scores are in dicts: make a column for each class, as pandas.DataFrame(rows) does"
        )
    table = table[:, None] if table.ndim == 1 else table
    if table.shape[1] > MAX_CLASSES or table.size > MAX_ENTRIES:
        raise UnsuitableError(
            f"scores of shape {table.shape} exceed the limit of {MAX_CLASSES:,} classes "
            f"and {MAX_ENTRIES:,} entries"
        )
    return table


def class_count(table: Array) -> int:
    """The number of score columns; a single column is the positive class of two."""
    return max(table.shape[1], 2)


def are_votes(scores: Array, input_kind: str) -> bool:
    """Whether these are probabilities of few values, as a forest's are. Many may then lie right on a border.

    Scores that crowd toward 0 do not count: there the tiniest differences still mean something.
    """
    if input_kind != "probabilities":
        return False
    values = scores[:: 1 + scores.size // 100_000].ravel()
    are_crowded = np.mean((values > 0) & (values < 1e-6)) > 0.01
    return not are_crowded and 2 * len(np.unique(values.round(6))) <= len(values)


def sum_tolerance(n_classes: int) -> float:
    """How far from 1 a row may sum. Rounding to two decimals moves each entry by up to 0.005."""
    return min(0.005 * n_classes + 0.001, 0.5)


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


def _clean_probabilities(given: Array, first_row: int) -> Array:
    scores = given
    if not (given.min() >= 0 and given.max() <= 1):
        _refuse(np.isnan(given), given, "the score is missing (NaN)", first_row)
        outside = (given < LOWEST_PROBABILITY) | (given > HIGHEST_PROBABILITY)
        if outside.any():
            row, column = np.argwhere(outside)[0].tolist()
            cause = f"the score {given[row, column]:g} is not a probability"
            raise RowError(cause, first_row + row, column, _likely_fix(given, outside.any(axis=1).sum()))
        scores = np.clip(given, 0, 1)
    if scores.shape[1] == 1:
        return np.hstack([1 - scores, scores])
    totals = np.einsum("ij->i", scores)
    excess = np.abs(totals - 1)
    if excess.max() <= EXACT_SUM:
        return scores
    far = excess > sum_tolerance(scores.shape[1])
    if far.any():
        row = int(far.argmax())
        cause = f"the probabilities sum to {totals[row]:g}, not 1"
        raise RowError(cause, first_row + row, fix=_likely_fix(scores, far.sum()))
    return scores / np.where(excess <= EXACT_SUM, 1.0, totals)[:, None]


def _likely_fix(scores: Array, n_faults: Any) -> Fix | None:
    """What would mend scores that are no probabilities, by what they seem to be instead."""
    (n, d), top, totals = scores.shape, scores.max(), scores.sum(axis=1)
    if n_faults < STRAY_SHARE * n and (d > 1 or n_faults <= 2):
        return None
    if seem_log_probabilities(scores):
        return Fix.EXP
    if scores.min() < 0 or top == np.inf:
        return Fix.LOGITS
    if d > 1 and np.abs(totals / 100 - 1).max() <= sum_tolerance(d):
        return Fix.PERCENT
    if n < FEW_ROWS:
        return Fix.LOGITS
    if d == 1:
        return Fix.PERCENT if top <= 100 else Fix.LOGITS
    if np.ptp(totals) <= sum_tolerance(d) * totals.max():
        return Fix.NORMALISE
    # Logits that are never negative stay far below 100, where sigmoids in percent come near it.
    if HIGHEST_PROBABILITY < top < 30 or top > 100:
        return Fix.LOGITS
    rise_together = ((scores - scores.mean(axis=0)).T @ scores[:, 0] > 0).all()
    return Fix.ONE_COLUMN if rise_together else Fix.NORMALISE


def seem_log_probabilities(scores: Array) -> bool:
    """Whether a lone column comes close to 0 often, and never passes it. Logits would.

    Several columns of logarithms are valid logits, and the logarithm of a small probability nearly is its
    logit.
    """
    return bool(scores.shape[1] == 1 and scores.max() <= 0 and np.count_nonzero(scores > -0.5) >= FEW_ROWS)


def _clean_logits(scores: Array, first_row: int) -> Array:
    if scores.shape[1] == 1:
        _refuse(np.isnan(scores), scores, "the score is missing (NaN)", first_row)
        scores = np.hstack([np.minimum(-scores, 0), np.minimum(scores, 0)])
    if not (scores.min() > -LARGEST_LOGIT and scores.max() < LARGEST_LOGIT):
        _refuse(np.isnan(scores), scores, "the score is missing (NaN)", first_row)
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
