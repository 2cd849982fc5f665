"""The gain: the cross-validated loss that recalibrating would save.

A proper score is the sum of a calibration loss and a refinement loss. The gain estimates the first, and what
remains after recalibrating estimates the second. `rows` hold probabilities.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from recalibrators.assessment.quick_calibrator import fit_quickly, sample_to_fit
from recalibrators.assessment.uncertainty import (
    LEAST_UNITS,
    Estimate,
    difference_with_interval,
    n_effective,
    n_units,
    random_folds,
)
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.metrics.scores import RowScore
from recalibrators.metrics.table import proper_scores, row_scores


class Split(NamedTuple):
    """A loss as the sum of what recalibrating would save, with its 95% interval, and what would remain."""

    saved: Estimate
    remaining: float


def proper_row_scores() -> dict[str, RowScore]:
    """The per-row form of each proper score, with the log loss before the Brier score."""
    return {name: score for name, score in reversed(row_scores().items()) if name in proper_scores()}


def split_of(before: Array, after: Array, rows: Rows) -> Split:
    """The gain and the rest, from each row's two losses. The test rejects if the interval is above 0."""
    saved = difference_with_interval(before - after, rows)
    if n_effective(rows) < LEAST_UNITS:
        saved = Estimate(saved.value, -np.inf, np.inf)
    return Split(saved, float(np.average(after, weights=rows.weights)))


def recalibrated_losses(rows: Rows, n_folds: int, rng: np.random.Generator) -> dict[str, Array]:
    """For each proper score, each row's loss under the quick calibrator that was fitted without its fold."""
    scores = proper_row_scores()
    if n_units(rows) < 2:  # there is nothing else to fit on
        return {name: score(rows.labels, rows.table) for name, score in scores.items()}
    losses = {name: np.empty(len(rows.labels)) for name in scores}

    def score_block(recalibrate: Callable[[Array], Array], held_out: Array, block: slice) -> None:
        some = held_out[block]
        q = recalibrate(rows.table[some])
        for name, score in scores.items():
            losses[name][some] = score(rows.labels[some], q)

    for is_held_out in random_folds(rows, n_folds, rng):
        training = sample_to_fit(rows, ~is_held_out, rng)
        recalibrate = fit_quickly(training.table, training.labels, training.weights)
        held_out = np.flatnonzero(is_held_out)
        map_blocks(partial(score_block, recalibrate, held_out), row_blocks(len(held_out), len(rows.classes)))
    return losses
