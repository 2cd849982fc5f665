"""Signs, in the scores themselves, that they are not what they were taken for.

`doubts` runs the one list of `CHECKS` behind arrays, frames and files. The library warns of each doubt. A
command refuses a reading that it had only guessed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from recalibrators.checks.errors import DataError, Fix
from recalibrators.checks.headers import is_numeral
from recalibrators.checks.scores import FEW_ROWS, clean_scores, seem_log_probabilities, sum_tolerance
from recalibrators.compute import Array, row_blocks
from recalibrators.simplex import softmax

#: Fewer rows than this may show a sign by accident.
MIN_ROWS = 30
MAX_CLASSES, SAMPLE_ENTRIES = 1000, 200_000
#: The standard errors that make one reading clear, and one that is the best of all orders of the columns.
CLEAR, CLEAR_AMONG_ORDERS = 3, 5
#: So many rows whose second score is that share of the first would not all be on one side by accident.
NEAR_TIES, NEARLY = 5, 0.8


class Doubt(NamedTuple):
    """A sign of a misreading, of the kind of scores or else of their order.

    `columns` gives each class's column in a better order, if one is known.
    """

    cause: str
    fix: Fix
    is_of_order: bool = False
    columns: Array | None = None

    def reordered(self, classes: list[str]) -> list[str]:
        """The class of each column, in that better order."""
        return classes if self.columns is None else [classes[place] for place in np.argsort(self.columns)]


@dataclass(frozen=True)
class Reading:
    """A `table` of scores as they came, taken as this kind, and as the classes that any `labels` index."""

    table: Array
    input_kind: str
    labels: Array | None = None

    @cached_property
    def _rows(self) -> Array | slice:
        """Enough rows to tell, chosen at random because files are often sorted or periodic."""
        n, most = len(self.table), max(SAMPLE_ENTRIES // self.table.shape[1], 2000)
        return slice(None) if n <= most else np.random.default_rng(0).integers(n, size=most)

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """Those rows' probabilities, and their labels or else an empty array."""
        scores = clean_scores(self.table[self._rows], self.input_kind)
        labels = np.empty(0, np.intp) if self.labels is None else self.labels[self._rows]
        return softmax(scores) if self.input_kind == "logits" else scores, labels

    def blocks(self) -> Iterator[Array]:
        """Every row, for a check that ends at the first exception."""
        return (self.table[block].astype(float, copy=False) for block in row_blocks(*self.table.shape))

    def rank_scores(self, columns: Array) -> Array:
        """Mann and Whitney's z for each class: how high its rows rank in the column that it is given."""
        labels = self.sample[1]
        n, counts = len(labels), np.bincount(labels, minlength=len(columns))
        sums = np.bincount(labels, self._ranks[np.arange(n), columns[labels]], len(columns))
        variances = counts * (n - counts) * (n + 1) / 12
        return (sums - counts * (n + 1) / 2) / np.sqrt(np.maximum(variances, 1e-9))

    @cached_property
    def _ranks(self) -> Array:
        return rankdata(self.sample[0], axis=0)

    def skill(self) -> float:
        """By how many standard errors the scores rank the labels better than chance; 0 for invalid scores."""
        try:
            probabilities, labels = self.sample
        except DataError:
            return 0.0
        n_seen = len(np.unique(labels))
        total = self.rank_scores(np.arange(probabilities.shape[1])).sum()
        return float(total * np.sqrt(n_seen - 1) / n_seen)


def doubts(reading: Reading, named: Sequence[str] = ()) -> list[Doubt]:
    """What speaks against a reading. Of the doubts about the order, only the first is kept.

    Columns whose headers have `named` their classes cannot be sorted ones, unless those are mere numbers.
    """
    by_name = not all(map(is_numeral, named))
    try:
        found = [check(reading) for check in CHECKS if not (by_name and check is _sorted_in_each_row)]
    except DataError:  # raised again, with its true row, when all scores are read
        return []
    of_order = [doubt for doubt in found if doubt and doubt.is_of_order]
    return [doubt for doubt in found if doubt and not doubt.is_of_order] + of_order[:1]


def _only_zeros_and_ones(reading: Reading) -> Doubt | None:
    if len(reading.sample[0]) < FEW_ROWS:
        return None
    if not all(((block == 0) | (block == 1)).all() for block in reading.blocks()):
        return None
    return Doubt("every score is 0 or 1, as with predicted classes or one-hot labels", Fix.SCORES)


def _probabilities_as_logits(reading: Reading) -> Doubt | None:
    n, d = reading.table.shape
    if reading.input_kind != "logits" or n < MIN_ROWS or reading.table.dtype.kind != "f":
        return None
    if not all(block.min() >= 0 and block.max() <= 1 for block in reading.blocks()):
        return None
    if d > 1 and np.abs(reading.table.sum(axis=1) - 1).max() > sum_tolerance(d):
        return Doubt(
            "the scores are read as logits, but lie within 0 to 1 as probabilities do", Fix.NOT_LOGITS
        )
    return Doubt("the scores are read as logits, but every row looks like probabilities", Fix.NOT_LOGITS)


def _logarithms_as_logits(reading: Reading) -> Doubt | None:
    is_lone_logit = reading.input_kind == "logits" and reading.table.shape[1] == 1
    if not (is_lone_logit and reading.table.dtype.kind == "f" and seem_log_probabilities(reading.table)):
        return None
    return Doubt("the scores are read as logits, but stop just short of 0 as ln p does", Fix.EXP)


def _sorted_in_each_row(reading: Reading) -> Doubt | None:
    """Sorted scores put one class first in every row, but so does a model of rare events, or a biased one.

    The model of rare events is right about that class's share. The biased one still ranks the labels, and
    has hardly a near tie, or else some rows would have crossed over.
    """
    probabilities, labels = reading.sample
    n, d = probabilities.shape
    is_lone, steps = reading.table.shape[1] == 1, probabilities[:, 1:] - probabilities[:, :-1]
    falls = not is_lone and (steps <= 0).all()
    if n < MIN_ROWS or not (falls or (steps >= 0).all()):
        return None
    if len(np.unique(probabilities[:, 0])) <= 2:  # one or two rows, repeated, show no habit
        return None
    first, second = (0, 1) if falls else (d - 1, d - 2)
    near_ties = np.count_nonzero(probabilities[:, second] > NEARLY * probabilities[:, first])
    is_folded = near_ties >= NEAR_TIES and not is_lone
    seems_sorted = is_folded or is_lone
    if len(labels):
        share = (labels == first).mean()
        error = np.sqrt((share * (1 - share) + 1 / n) / n)
        is_overstated = probabilities[:, first].mean() - share > CLEAR * error
        seems_sorted = is_overstated and (is_folded or reading.skill() < CLEAR)
    if not seems_sorted:
        return None
    cause = (
        f"the scores {'fall' if falls else 'rise'} from left to right in every row, as if each were sorted"
    )
    if is_lone:
        cause = "the score is never below a half, as if it were that of each row's top class"
    return Doubt(cause, Fix.SCORES, is_of_order=True)


def _better_in_another_order(reading: Reading) -> Doubt | None:
    """Another order of the columns would be far more accurate.

    A model that is merely biased toward a class can seem so too, but each of its columns still ranks the
    rows of its own class first. So the other order must also rank better.
    """
    probabilities, labels = reading.sample
    n, d = len(labels), probabilities.shape[1]
    if n < MIN_ROWS or d > MAX_CLASSES:
        return None
    confusion = np.bincount(d * labels + probabilities.argmax(axis=1), minlength=d * d).reshape(d, d) / n
    far_better = confusion.trace() + 0.1 + np.sqrt(d / n)
    if confusion.max(axis=1).sum() <= far_better:
        return None
    classes, columns = linear_sum_assignment(confusion, maximize=True)
    best = confusion[classes, columns].sum()
    if best <= far_better:
        return None
    leads = reading.rank_scores(columns) - reading.rank_scores(classes)
    if leads.sum() <= CLEAR_AMONG_ORDERS * np.sqrt(2 * np.count_nonzero(leads)):
        return None
    cause = (
        f"the top class is right in {confusion.trace():.0%} of rows, and would be in {best:.0%} "
        "with the columns in another order"
    )
    return Doubt(cause, Fix.CLASSES, is_of_order=True, columns=columns)


CHECKS = (
    _only_zeros_and_ones,
    _probabilities_as_logits,
    _logarithms_as_logits,
    _better_in_another_order,
    _sorted_in_each_row,
)
