"""The binned calibration errors, and the intervals that they group rows by."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import check_choice, check_number
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text

N_INTERVALS, MOST_INTERVALS = 15, 1000
KINDS = ("equal", "quantile", "paper")
NORMS = ("l1", "l2", "max")

#: Gives the probabilities of a block of rows, so that they need not all be held at once.
BlockReader = Callable[[slice], Array]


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


@dataclass(frozen=True)
class BinnedError:
    """Σ |sum of a cell's residuals| / n, where a cell is one bin of one of the `width` predicted columns.

    Those are all classes, or only each row's `top` class. `bin` has a column for each, or one for all.
    """

    bin: Array
    predicted: BlockReader
    width: int
    weights: Array
    scale: float = 1.0
    top: Array | None = None

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows, with the cell of each entry."""
        for block in row_blocks(len(self.weights), self.width):
            yield block, self.width * self.bin[block].astype(np.intp) + np.arange(self.width)

    @cached_property
    def _expected(self) -> Array:
        return self._sums(self.predicted)

    def _sums(self, entries: BlockReader) -> Array:
        """The weighted sum of the entries in each cell."""
        sums = np.zeros((int(self.bin.max()) + 1) * self.width)
        for block, cell in self._blocks():
            np.add.at(sums, cell.ravel(), (entries(block) * self.weights[block, None]).ravel())
        return sums

    def _outcomes(self, labels: Array) -> tuple[Array, Array]:
        """The cell of each row's label, and whether it counts there."""
        if self.top is not None:
            return self.bin[:, 0], labels == self.top
        bins = self.bin[:, 0] if self.bin.shape[1] == 1 else self.bin[np.arange(len(labels)), labels]
        return self.width * bins.astype(np.intp) + labels, np.ones(len(labels), bool)

    def _gaps(self, cell: Array, counts: Array) -> Array:
        """Each cell's predicted minus observed weight."""
        observed = np.bincount(cell, self.weights * counts, len(self._expected))
        return np.subtract(self._expected, observed, out=observed)

    def by_column(self, labels: Array) -> Array:
        """Each predicted column's part of the error under these labels."""
        gaps = self._gaps(*self._outcomes(labels)).reshape(-1, self.width)
        return self.scale * np.abs(gaps, out=gaps).sum(axis=0) / self.weights.sum()

    def value(self, labels: Array, norm: str = "l1") -> float:
        """The error under these labels: the mean, the root mean square or the largest of the cells' gaps."""
        check_choice("norm", norm, NORMS)
        if norm == "l1":
            return float(self.by_column(labels).sum())
        masses = self._sums(lambda block: np.ones(self.width))
        occupied = masses > 0
        gaps = np.abs(self._gaps(*self._outcomes(labels)))[occupied] / masses[occupied]
        if norm == "max":
            return float(gaps.max())
        return float(np.sqrt(self.scale * masses[occupied] @ gaps**2 / self.weights.sum()))

    def by_row(self, labels: Array) -> Array:
        """Each row's residuals with the signs of their cells' sums. Their mean is the error."""
        own, counts = self._outcomes(labels)
        signs = np.sign(self._gaps(own, counts)).astype(np.int8)
        signed = [np.einsum("ij,ij->i", signs[cell], self.predicted(block)) for block, cell in self._blocks()]
        return self.scale * (np.concatenate(signed) - signs[own] * counts)

    def share_in_cells_below(self, n_rows: int) -> float:
        """The share of the weight whose first entry is in a cell of fewer than `n_rows` rows."""
        cell = self.bin[:, 0]
        return float(np.average(np.bincount(cell)[cell] < n_rows, weights=self.weights))


def classwise_error(p: BlockReader, d: int, weights: Array, bins: Bins) -> BinnedError:
    """The mean over the d classes, each of which groups the rows by its own interval."""
    blocks = row_blocks(len(weights), d)
    starts = bins.starts(map(p, blocks), weights)
    table = np.vstack(map_blocks(lambda block: intervals(p(block), starts), blocks))
    return BinnedError(table, p, d, weights, scale=1 / d)


def joint_error(classwise: BinnedError, bins: Bins) -> BinnedError:
    """The sum over the classes, with rows grouped by all of those intervals at once."""
    return replace(classwise, bin=joint_cells(classwise.bin, bins.count)[:, None], scale=1.0)


def confidence_error(confidence: Array, top: Array, weights: Array, bins: Bins) -> BinnedError:
    """The error of the probability that each row gives to its `top` class."""
    interval = bins.right_closed(confidence, weights)
    if (left_out := interval == bins.count).any():
        confidence, top = np.where(left_out, 0, confidence), np.where(left_out, -1, top)
    return BinnedError(interval[:, None], lambda block: confidence[block, None], 1, weights, top=top)


@with_shared_text
def l1_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the L1 calibration error of the whole probability vector, as the paper does.

    Two rows share a bin only if their probabilities share an interval for every class. The error is the
    weighted mean, over those bins, of the L1 distance between the mean prediction and the class frequencies.
    With many classes most rows are alone in their bin, and even a calibrated model gets a large error.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 2. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.l1_ce(y, scores), 3)
    0.6
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    binning = Bins(bins, n_bins)
    classwise = classwise_error(rows.probabilities, len(rows.classes), rows.weights, binning)
    return joint_error(classwise, binning).value(rows.labels, norm)


@with_shared_text
def classwise_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the classwise expected calibration error (classwise ECE).

    For each class, the rows are binned by its probability, and each bin's mean probability is compared with
    how often the class occurs there. Those gaps are averaged over the rows, and then over the classes.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.classwise_ce(y, scores), 3)
    0.2
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    error = classwise_error(rows.probabilities, len(rows.classes), rows.weights, Bins(bins, n_bins))
    return error.value(rows.labels, norm)


@with_shared_text
def confidence_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the expected calibration error (ECE) of the top class.

    The rows are binned by their confidence, which is their largest probability. The error is the weighted
    mean of the gaps between each bin's mean confidence and its accuracy. Bins are closed on the right.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.confidence_ce(y, scores), 3)
    0.3
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return confidence_error(*rows.top_class(), rows.weights, Bins(bins, n_bins)).value(rows.labels, norm)


@with_shared_text
def adaptive_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    norm: str = "l1",
) -> float:
    """Compute the adaptive ECE: `confidence_ce` with bins of equal mass (Mukhoti et al., 2020).

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.adaptive_ce(y, scores), 3)
    0.3
    """
    return confidence_ce(
        y,
        p,
        classes=classes,
        sample_weight=sample_weight,
        input_kind=input_kind,
        n_bins=n_bins,
        bins="quantile",
        norm=norm,
    )
