"""The binned errors as means over rows, so that they get intervals as other means do.

Each is Σ |sum of a cell's residuals| / n. That is the mean of the rows' residuals,
each with the sign of its cell's sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recalibrators.bins import Bins, intervals, joint_cells
from recalibrators.compute import Array, map_blocks, row_blocks


@dataclass(frozen=True)
class Cells:
    """Predicted entries: all classes of a row, or only its `top` class. A cell is a bin of one column.

    `bin` has a column for each of them, or one for all.
    """

    bin: Array
    predicted: Array
    weights: Array
    scale: float = 1.0
    top: Array | None = None

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows, with the cell of each entry."""
        n, width = self.predicted.shape
        for block in row_blocks(n, width):
            yield block, width * self.bin[block].astype(np.intp) + np.arange(width)

    @cached_property
    def _expected(self) -> Array:
        sums = np.zeros((int(self.bin.max()) + 1) * self.predicted.shape[1])
        for block, cell in self._blocks():
            np.add.at(sums, cell.ravel(), (self.predicted[block] * self.weights[block, None]).ravel())
        return sums

    def _gaps(self, labels: Array) -> tuple[Array, Array, Array]:
        """Each cell's predicted minus observed weight; each label's cell; whether it counts there."""
        if self.top is None:
            bins = np.broadcast_to(self.bin, self.predicted.shape)[np.arange(len(labels)), labels]
            own, counts = self.predicted.shape[1] * bins.astype(np.intp) + labels, np.ones(len(labels), bool)
        else:
            own, counts = self.bin[:, 0], labels == self.top
        observed = np.bincount(own, self.weights * counts, len(self._expected))
        return np.subtract(self._expected, observed, out=observed), own, counts

    def error(self, labels: Array) -> float:
        """The binned error under these labels."""
        return float(self.scale * np.abs(self._gaps(labels)[0]).sum() / self.weights.sum())

    def share_in_cells_below(self, n_rows: int) -> float:
        """The share of the weight whose first entry is in a cell of fewer than `n_rows` rows."""
        cell = self.bin[:, 0]
        return float(np.average(np.bincount(cell)[cell] < n_rows, weights=self.weights))

    def terms(self, labels: Array) -> Array:
        """Each row's part of that error."""
        gaps, own, counts = self._gaps(labels)
        signs = np.sign(gaps).astype(np.int8)
        signed = [np.einsum("ij,ij->i", signs[cell], self.predicted[block]) for block, cell in self._blocks()]
        return self.scale * (np.concatenate(signed) - signs[own] * counts)


def binned_errors(p: Array, weights: Array, bins: Bins) -> Iterator[tuple[str, Cells]]:
    """The cells of each binned error, one at a time to save memory."""
    d, starts = p.shape[1], bins.starts([p], weights)
    table = np.vstack(map_blocks(lambda block: intervals(p[block], starts), row_blocks(*p.shape)))
    yield "l1_ce", Cells(joint_cells(table, bins.count)[:, None], p, weights)
    yield "classwise_ce", Cells(table, p, weights, scale=1 / d)
    yield "confidence_ce", confidence_cells(p, p.argmax(axis=1), weights, bins)


def confidence_cells(p: Array, top: Array, weights: Array, bins: Bins) -> Cells:
    """The cells of the probability that each row gives to its `top` class."""
    confidence = p[np.arange(len(p)), top]
    return Cells(bins.right_closed(confidence, weights)[:, None], confidence[:, None], weights, top=top)
