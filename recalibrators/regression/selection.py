"""Choosing the terms of the potential: forward selection, from the best linear map.

Each round refits with each of a few proposals, and keeps the fit with the lowest criterion. The search
ends when some rounds in a row bring nothing.
"""

import numpy as np

from recalibrators.regression.candidates import proposals, quadratics
from recalibrators.regression.least_squares import (
    LEAST_VARIANCE,
    Fit,
    Observations,
    leave_one_out_error,
    refine,
)
from recalibrators.regression.potential import Potential, Term

#: Leave-one-out does not know that a term is the best of many, so its excess over the fit's error is raised.
OPTIMISM = 1.5
#: A round counts if it lowers the criterion by this many noise variances.
LEAST_IMPROVEMENT = 8
PATIENCE = 3
MAX_ROUNDS = 60
#: The steps that each proposal gets to show its worth.
TRIAL_STEPS = 5
#: The search ends when the terms that it added have this many parameters.
MAX_PARAMETERS = 500
#: Beyond this many rows, the search starts on so many, goes on with a larger sample, and ends on all.
SEARCH_ROWS = 2000


def fit_potential(rows: Observations, rng: np.random.Generator) -> Potential:
    """Select the terms, and fit them on all rows."""
    n_rows = len(rows.weights)
    if n_rows <= SEARCH_ROWS:
        return _search(quadratics(rows.responses, rows), rows, rng, MAX_ROUNDS)
    terms = quadratics(rows.responses, rows)
    for size in (SEARCH_ROWS, int(np.sqrt(SEARCH_ROWS * n_rows))):
        terms = _search(terms, _sample(rows, size, rng), rng, MAX_ROUNDS).terms
    return _search(terms, rows, rng, max_rounds=1)


def _sample(rows: Observations, size: int, rng: np.random.Generator) -> Observations:
    """A priority sample (Duffield, Lund and Thorup, 2007), which keeps every heavy row."""
    priorities = rows.weights / (1 - rng.random(len(rows.weights)))
    order = np.argsort(-priorities)
    sample = rows.take(order[:size])
    weights = np.maximum(sample.weights, priorities[order[size]])
    return sample._replace(weights=weights * sample.counts.sum() / weights.sum())


def _search(start: list[Term], rows: Observations, rng: np.random.Generator, max_rounds: int) -> Potential:
    best = fit = refine(start, rows)
    lowest, idle_rounds = _criterion(fit, rows), 0
    for _ in range(max_rounds):
        added = [term for term in fit.potential.terms if not term.is_quadratic]
        is_exact = best.variance < 2 * LEAST_VARIANCE
        is_full = sum(len(term.parameters) for term in added) >= MAX_PARAMETERS
        if is_exact or is_full or idle_rounds == PATIENCE:
            break
        trials = [refine(terms, rows, TRIAL_STEPS) for terms in proposals(fit, rows, rng)]
        winner = min(trials, key=lambda trial: _criterion(trial, rows))
        fit = refine(winner.potential.terms, rows)
        idle_rounds += 1
        if (criterion := _criterion(fit, rows)) < lowest - LEAST_IMPROVEMENT * fit.variance:
            best, lowest, idle_rounds = fit, criterion, 0
    return best.potential


def _criterion(fit: Fit, rows: Observations) -> float:
    return fit.error + OPTIMISM * (leave_one_out_error(fit, rows) - fit.error)
