"""Which calibrator helps on a file, by cross-validation on its rows."""

import time
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.experiments.recipes import Recipe
from bir_bench.experiments.units import readable, require_probabilities
from bir_bench.experiments.workers import Pool, Problem
from bir_bench.messages import InputError, notice
from bir_bench.predictions.loading import Predictions
from bir_bench.report.grids import Document, Entry, Grid
from recalibrators.classifier import fit_calibrator, model_scores
from recalibrators.metrics import LOG_LOSS_CLIP
from recalibrators.selection import stratified_folds
from recalibrators.simplex import one_hot

N_FOLDS, MIN_ROWS = 5, 10
CONTROLS = ("none", "prior")
SCORES = ("log_loss", "brier", "accuracy")


class Verdict(NamedTuple):
    """A method's held-out scores, its difference from `none` with an interval, and seconds for one fit."""

    method: str
    log_loss: float
    brier: float
    accuracy: float
    difference: float
    low: float
    high: float
    fit_seconds: float


class Comparison(NamedTuple):
    """The verdicts, best first, and the methods that gave none."""

    metric: str
    n_rows: int
    verdicts: list[Verdict]
    problems: dict[str, Problem]

    @property
    def winner(self) -> str | None:
        """The best of the methods that are clearly better than the scores as they are."""
        helping = (v.method for v in self.verdicts if v.high < 0 and v.method not in CONTROLS)
        return next(helping, None)


def compare(
    predictions: Predictions, methods: Mapping[str, Recipe], metric: str, max_rows: int, seed: int, pool: Pool
) -> Comparison:
    """Score every row with calibrators that were fitted without it. All methods share the folds."""
    rng, scores, labels = np.random.default_rng(seed), predictions.scores, predictions.labels
    if len(labels) < MIN_ROWS:
        raise InputError(f"comparing methods needs at least {MIN_ROWS} rows; there are {len(labels)}")
    if len(labels) > max_rows:
        notice(f"Comparing on a random {max_rows:,} of the {len(labels):,} rows; --max-rows changes that.")
        rows = rng.choice(len(labels), max_rows, replace=False)
        scores, labels = scores[rows], labels[rows]
    folds = stratified_folds(labels, N_FOLDS, rng)
    tasks = {
        (name, fold): partial(_held_out_losses, method, scores, labels, predictions.kind, held_out, seed)
        for name, method in methods.items()
        for fold, held_out in enumerate(folds)
    }
    outcomes = dict(pool.run("Cross-validating", tasks))
    problems = {
        name: outcomes[name, fold] for name, fold in tasks if isinstance(outcomes[name, fold], Problem)
    }
    results = {
        name: [outcomes[name, fold] for fold in range(N_FOLDS)] for name in methods if name not in problems
    }
    losses = {name: np.hstack([losses for losses, _ in parts]) for name, parts in results.items()}
    # Many methods are tried, so the intervals are widened to hold for all at once (Bonferroni).
    quantile = stats.t.ppf(1 - 0.025 / max(1, len(results.keys() - CONTROLS)), len(labels) - 1)
    verdicts = []
    for name, parts in results.items():
        change = (losses[name] - losses["none"])[SCORES.index(metric)]
        mean, margin = float(change.mean()), float(quantile * stats.sem(change))
        seconds = float(np.median([seconds for _, seconds in parts]))
        log_loss, brier, accuracy = losses[name].mean(axis=1).tolist()
        verdicts.append(Verdict(name, log_loss, brier, accuracy, mean, mean - margin, mean + margin, seconds))
    return Comparison(metric, len(labels), sorted(verdicts, key=lambda v: v.difference), problems)


def _held_out_losses(
    method: Recipe, scores: np.ndarray, labels: np.ndarray, kind: str, held_out: np.ndarray, seed: int
) -> tuple[np.ndarray, float]:
    """Each held-out row's value of each of `SCORES`, and the seconds that the fit took."""
    inputs, start = readable(method, scores, kind), time.perf_counter()
    fitted = fit_calibrator(
        method.build(random_state=seed, input_kind=kind), inputs[~held_out], labels[~held_out]
    )
    seconds, truth = time.perf_counter() - start, labels[held_out]
    p = require_probabilities(model_scores(fitted, inputs[held_out], scores.shape[1]))
    log_loss = -np.log(np.maximum(p[np.arange(len(p)), truth], LOG_LOSS_CLIP))
    return np.array(
        [log_loss, np.square(p - one_hot(truth, p.shape[1])).sum(axis=1), p.argmax(axis=1) == truth]
    ), seconds


def as_document(comparison: Comparison) -> Document:
    """The table that a person reads."""
    lines = []
    for v in comparison.verdicts:
        change = "" if v.method == "none" else f" {v.difference:+.4f} ± {v.high - v.difference:.4f}"
        texts = (f"{v.log_loss:.4f}", f" {v.brier:.4f}", f"{v.accuracy:.4f}")
        lines.append(
            (v.method, [*map(Entry, texts), Entry(change, v.high < 0), Entry(f"{v.fit_seconds:.3f}")])
        )
    title = f"{N_FOLDS}-fold cross-validation on {comparison.n_rows:,} rows, ranked by {comparison.metric}"
    notes = [
        "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all methods at "
        "once. prior ignores the scores."
    ]
    notes += [f"{name} {problem.status}: {problem.reason}" for name, problem in comparison.problems.items()]
    return Document([Grid(title, ["method", *SCORES, "against none", "fit (s)"], [lines])], notes)
