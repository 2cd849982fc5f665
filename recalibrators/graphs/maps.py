"""The graphs of the row-by-row maps that methods share: those of `simplex`, and a few of NumPy's."""

from collections.abc import Iterable, Sequence

import numpy as np

from recalibrators.compute import Array
from recalibrators.graphs.tensor import Tensor, op, where
from recalibrators.simplex import LARGE


def centre_on_max(logits: Tensor) -> Tensor:
    """Shift each row so that its largest entry is 0."""
    return logits - logits.row_max()


def softmax(logits: Tensor) -> Tensor:
    """exp(x) / Σ exp(x) for each row."""
    return op("Softmax", logits, axis=1)


def log_softmax(logits: Tensor) -> Tensor:
    """x − ln Σ exp(x) for each row. onnxruntime's LogSoftmax takes that logarithm in float32."""
    centred = centre_on_max(logits)
    return centred - op("Log", op("Exp", centred).row_sum())


def floored_log(probabilities: Tensor, floor: float) -> Tensor:
    """ln max(p, floor)."""
    return op("Log", op("Max", probabilities, floor))


def log_odds(logits: Tensor) -> Tensor:
    """ln p − ln(1 − p) for p = softmax(x)."""
    logs = log_softmax(logits)
    small = where(logs > LARGE, -np.inf, logs)
    others = small.row_max() + op("Log", op("Exp", centre_on_max(small)).row_sum())
    return logs - where(logs > LARGE, others, op("Log", 1 - op("Exp", small)))


def log_expit(x: Tensor) -> Tensor:
    """−ln(1 + exp(−x))."""
    return op("Min", x, 0.0) - op("Log", 1 + op("Exp", 0 - abs(x)))


def normalise(rows: Tensor) -> Tensor:
    """Scale non-negative rows to sum to 1; a row of zeros becomes uniform."""
    rows = where(rows.row_max() > 0, rows, 1)
    return rows / rows.row_sum()


def weighted_sum(weights: Iterable[float], terms: Iterable[Tensor]) -> Tensor:
    """Σ weight·term."""
    return op("Sum", *(term * weight for weight, term in zip(weights, terms, strict=True)))


def interpolate(x: Tensor, knots: Sequence[Array], values: Sequence[Array]) -> Tensor:
    """`np.interp` of each column on a curve of its own.

    The curves are padded to one length, a power of 2, and laid end to end. A binary search then finds the
    last knot at or below each entry, with no more memory than a few copies of x.
    """
    levels = max(max(map(len, knots)) - 1, 1).bit_length()

    def table(curves: Iterable[Array], padding: float) -> Array:
        return np.concatenate([np.pad(c, (0, 2**levels - len(c)), constant_values=padding) for c in curves])

    all_knots, all_values = x.graph.constant(table(knots, np.inf)), table(values, 0)
    slopes = table((np.diff(v) / np.diff(k) for k, v in zip(knots, values, strict=True)), 0)
    x = op("Max", x, np.array([own[0] for own in knots]))
    found = x.graph.constant(np.arange(len(knots), dtype=np.int64) << levels)
    for level in reversed(range(levels)):
        probe = found + np.int64(1 << level)
        found = where(op("Gather", all_knots, probe) <= x, probe, found)
    knot, value, slope = (op("Gather", column, found) for column in (all_knots, all_values, slopes))
    return slope * (x - knot) + value
