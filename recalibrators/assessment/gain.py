"""What recalibrating would save, measured on rows that the calibrator did not see."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from recalibrators.assessment.quick import fit_quickly
from recalibrators.assessment.uncertainty import n_independent, n_outcomes, random_folds
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.metrics import ROW_SCORES

LOSSES = ("log_loss", "brier")
#: A fit reads about this many entries at most, but that many rows if there are any.
FIT_ENTRIES, FIT_ROWS = 250_000, 3000


def recalibrated_losses(rows: Rows, rng: np.random.Generator) -> dict[str, Array]:
    """Each row's `LOSSES` under a calibrator fitted on other groups. `rows` hold probabilities.

    One group alone has no others, and keeps its losses.
    """
    if n_independent(rows) < 2:
        return {name: ROW_SCORES[name](rows.labels, rows.table) for name in LOSSES}
    losses = {name: np.empty(len(rows.labels)) for name in LOSSES}
    n_folds = 5 if rows.table.size <= 2 * FIT_ENTRIES else 2
    for held_out in random_folds(rows, n_folds, rng):
        own, others = sample_to_fit(rows, ~held_out, rng), np.flatnonzero(held_out)
        judge = partial(_fill, losses, rows, others, fit_quickly(own.table, own.labels, own.weights))
        map_blocks(judge, row_blocks(len(others), len(rows.classes)))
    return losses


def _fill(
    losses: dict[str, Array], rows: Rows, held_out: Array, recalibrate: Callable[[Array], Array], block: slice
) -> None:
    some = held_out[block]
    q = recalibrate(rows.table[some])
    for name in LOSSES:
        losses[name][some] = ROW_SCORES[name](rows.labels[some], q)


def sample_to_fit(rows: Rows, allowed: Array, rng: np.random.Generator) -> Rows:
    """Few enough of the allowed rows for a quick fit, with weights that add up to their outcomes."""
    chosen, most = np.flatnonzero(allowed), max(FIT_ENTRIES // len(rows.classes), FIT_ROWS)
    own = rows.take(chosen if len(chosen) <= most else np.sort(rng.choice(chosen, most, replace=False)))
    return replace(own, weights=own.weights / own.weights.sum() * n_outcomes(own))
