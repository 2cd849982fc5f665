"""The binned errors as means over rows, so that they get intervals as other means do.

Each is Σ |sum of a cell's residuals| / n. That is the mean of the rows' residuals,
each with the sign of its cell's sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recalibrators.bins import Bins, intervals, joint_cells
from recalibrators.compute import Array


@dataclass(frozen=True)
class Cells:
    """The cell of each predicted entry. Entries are all classes of a row, or only its `top` class."""

    cell: Array
    predicted: Array
    weights: Array
    scale: float = 1.0
    top: Array | None = None

    @cached_property
    def _expected(self) -> Array:
        return np.bincount(self.cell.ravel(), (self.predicted * self.weights[:, None]).ravel())

    def _gaps(self, labels: Array) -> tuple[Array, Array, Array]:
        """Each cell's predicted minus observed weight; each label's cell; whether it counts there."""
        if self.top is None:
            own, counts = self.cell[np.arange(len(labels)), labels], np.ones(len(labels))
        else:
            own, counts = self.cell[:, 0], labels == self.top
        return self._expected - np.bincount(own, self.weights * counts, len(self._expected)), own, counts

    def error(self, labels: Array) -> float:
        """The binned error under these labels."""
        return float(self.scale * np.abs(self._gaps(labels)[0]).sum() / self.weights.sum())

    def share_in_cells_below(self, n_rows: int) -> float:
        """The share of the weight whose first entry is in a cell of fewer than `n_rows` rows."""
        cell = self.cell[:, 0]
        return float(np.average(np.bincount(cell)[cell] < n_rows, weights=self.weights))

    def terms(self, labels: Array) -> Array:
        """Each row's part of that error."""
        gaps, own, counts = self._gaps(labels)
        signs = np.sign(gaps).astype(np.int8)
        return self.scale * (np.einsum("ij,ij->i", signs[self.cell], self.predicted) - signs[own] * counts)


def binned_errors(p: Array, weights: Array, bins: Bins) -> Iterator[tuple[str, Cells]]:
    """The cells of each binned error, one at a time to save memory."""
    d, table = p.shape[1], intervals(p, bins.starts([p], weights))
    yield "l1_ce", Cells(d * joint_cells(table, bins.count)[:, None] + np.arange(d), p, weights)
    yield "classwise_ce", Cells(table + bins.count * np.arange(d), p, weights, scale=1 / d)
    yield "confidence_ce", confidence_cells(p, p.argmax(axis=1), weights, bins)


def confidence_cells(p: Array, top: Array, weights: Array, bins: Bins) -> Cells:
    """The cells of the probability that each row gives to its `top` class."""
    confidence = p[np.arange(len(p)), top]
    return Cells(bins.right_closed(confidence, weights)[:, None], confidence[:, None], weights, top=top)
