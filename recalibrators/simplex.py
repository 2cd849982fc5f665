"""Maps onto and off the probability simplex, row by row."""

import numpy as np

from recalibrators.compute import Array
from recalibrators.kernels import kernel

SMALLEST_FLOAT = float(np.finfo(np.float64).tiny)
#: At most one entry of a row has a logarithm above this.
LARGE = float(np.log(0.6))
#: So few rows need no kernel, which spares loading a model, or one prediction, the start of numba.
FEW_ROWS = 8


def centre_on_max(logits: Array) -> Array:
    """Shift each row so that its largest entry is 0."""
    if len(logits) <= FEW_ROWS:
        return logits - logits.max(axis=1, keepdims=True)
    centred = np.empty(logits.shape)
    _centre(np.ascontiguousarray(logits), centred)
    return centred


@kernel
def _centre(logits: Array, centred: Array) -> None:
    """NumPy is slow to reduce over short rows."""
    for i in range(len(logits)):
        top = logits[i, 0]
        for j in range(1, logits.shape[1]):
            top = max(top, logits[i, j])
        for j in range(logits.shape[1]):
            centred[i, j] = logits[i, j] - top


def softmax(logits: Array) -> Array:
    """exp(x) / Σ exp(x) for each row of a table."""
    powers = centre_on_max(logits)
    np.exp(powers, out=powers)
    powers /= np.einsum("ij->i", powers)[:, None]
    return powers


def log_softmax(logits: Array) -> Array:
    """x − ln Σ exp(x) for each row of a table."""
    centred = centre_on_max(logits)
    centred -= np.log(np.einsum("ij->i", np.exp(centred)))[:, None]
    return centred


def floored_log(probabilities: Array, floor: float) -> Array:
    """ln max(p, floor)."""
    return np.log(np.maximum(probabilities, floor))


def log_odds(logits: Array) -> Array:
    """ln p − ln(1 − p) for p = softmax(x). Where p is near 1, 1 − p is the sum of the other entries."""
    logs = log_softmax(logits)
    is_large = logs > LARGE
    others = np.logaddexp.reduce(np.where(is_large, -np.inf, logs), axis=1, keepdims=True)
    return logs - np.where(is_large, others, np.log1p(-np.exp(np.minimum(logs, LARGE))))


def normalise(rows: Array) -> Array:
    """Scale non-negative rows to sum to 1; a row of zeros becomes uniform."""
    rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0)
    return rows / rows.sum(axis=1, keepdims=True)


def project(rows: Array) -> Array:
    """The nearest point of the simplex to each row."""
    projected = np.empty(rows.shape)
    _project(np.ascontiguousarray(rows), projected)
    return projected


@kernel
def _project(rows: Array, projected: Array) -> None:
    """It is max(v − θ, 0), with θ found by Michelot's iteration."""
    for i in range(len(rows)):
        threshold, kept = -np.inf, rows.shape[1] + 1
        while True:
            total, count = 0.0, 0
            for j in range(rows.shape[1]):
                if rows[i, j] > threshold:
                    total, count = total + rows[i, j], count + 1
            if count >= kept or count == 0:
                break
            threshold, kept = (total - 1) / count, count
        for j in range(rows.shape[1]):
            projected[i, j] = max(rows[i, j] - threshold, 0.0)


def one_hot(labels: Array, n_classes: int) -> Array:
    """The vertex of the simplex for each label."""
    vertices = np.zeros((len(labels), n_classes))
    vertices[np.arange(len(labels)), labels] = 1
    return vertices
