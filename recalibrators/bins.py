"""Cutting probabilities into the intervals that the binned calibration errors group rows by."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from recalibrators.checks.options import check_choice, check_number
from recalibrators.compute import Array

N_INTERVALS, MOST_INTERVALS = 15, 1000
KINDS = ("equal", "quantile", "paper")


@dataclass(frozen=True)
class Bins:
    """`count` intervals of "equal" width, of equal mass ("quantile"), or as in the "paper"."""

    kind: str = "equal"
    count: int = N_INTERVALS

    def __post_init__(self) -> None:
        check_choice("bins", self.kind, KINDS)
        check_number("n_bins", self.count, 1, MOST_INTERVALS, integer=True)

    def starts(self, blocks: Iterable[Array], weights: Array) -> Array:
        """The least value of each interval but the first. Quantiles read `blocks`, column by column."""
        if self.kind == "quantile":
            ends = [self._quantiles(column, weights) for column in np.vstack(list(blocks)).T]
            return np.nextafter(np.transpose(ends), np.inf)
        if self.kind == "paper":  # its tables used 14 intervals and one for exactly 1
            return np.linspace(0, 1, self.count)[1:]
        return np.arange(1, self.count) / self.count

    def right_closed(self, values: Array, weights: Array) -> Array:
        """Each value's interval (a, b], or `count` for a value that falls in none."""
        if self.kind == "quantile":
            return np.searchsorted(self._quantiles(values, weights), values)
        lower = np.arange(self.count) / self.count
        found = np.searchsorted(lower[1:], values)
        if self.kind == "paper":
            # Its tables fit ends computed as start + 1/15, whose rounding leaves 0.8 in no interval.
            return np.where(values > lower[found] + 1 / self.count, self.count, found)
        return found

    def _quantiles(self, values: Array, weights: Array) -> Array:
        """The last value of each interval but the last. They group rows as scikit-learn's quantiles do."""
        order = np.argsort(values)
        mass = np.cumsum(weights[order])
        places = np.searchsorted(mass, (mass[-1] - 1) * np.arange(1, self.count) / self.count, side="right")
        return values[order[places]]


def intervals(probabilities: Array, starts: Array) -> Array:
    """The interval of each entry."""
    found = np.zeros(probabilities.shape, dtype=np.min_scalar_type(len(starts)))
    for start in starts:
        found += probabilities >= start
    return found


def joint_cells(table: Array, count: int) -> Array:
    """A number from 0 for each row of intervals, equal for equal rows. There are count^d possible cells."""
    bits, cell = int(count).bit_length(), np.zeros(len(table), dtype=np.int64)
    # Several intervals fit in the low bits of an integer, beside the cell found so far.
    room = 63 - len(table).bit_length()
    for first in range(0, table.shape[1], room // bits):
        part = table[:, first : first + room // bits]
        packed = np.einsum("ij,j", part, 1 << bits * np.arange(part.shape[1]))
        _, cell = np.unique((cell << room) + packed, return_inverse=True)
    return cell
