"""Which calibrator helps, by cross-validation on the rows."""

import inspect
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from recalibrators.assessment.display import Document, Entry, Grid, Printed
from recalibrators.assessment.gain import LOSSES
from recalibrators.assessment.repeats import rows_repeat
from recalibrators.assessment.tasks import Problem, Runner, run_here
from recalibrators.assessment.uncertainty import (
    LEVEL,
    MIN_ROWS,
    difference_with_interval,
    n_independent,
    random_folds,
)
from recalibrators.checks.errors import warn
from recalibrators.checks.options import check_choice, check_number
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.fitting import fit_calibrator, model_scores, require_probabilities
from recalibrators.metrics import ROW_SCORES
from recalibrators.registry import available, make

N_FOLDS, MAX_ROWS = 5, 100_000
CONTROLS = ("none", "prior")
SCORES = (*LOSSES, "accuracy")
NOTHING_HELPS = "No method clearly helps on these rows: keep the scores as they are."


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


@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """What `compare` found. It prints as the command's table.

    Attributes
    ----------
    verdicts : a `Verdict` for each method, the best first
    problems : for each method that gave none, whether it was skipped or failed, and why
    winner : the best of the methods that are clearly better than the scores as they are, or None
    metric, n_rows : the score that ranks the methods, and how many rows were used
    """

    metric: str
    n_rows: int
    verdicts: list[Verdict]
    problems: dict[str, Problem]

    @property
    def winner(self) -> str | None:
        helping = (v.method for v in self.verdicts if v.high < 0 and v.method not in CONTROLS)
        return next(helping, None)

    def table(self) -> Document:
        """The ranking, with its notes."""
        lines = []
        for v in self.verdicts:
            texts = [f"{v.log_loss:.4f}", f" {v.brier:.4f}", f"{v.accuracy:.4f}"]
            toward_zero = v.high - v.difference if v.difference < 0 else v.difference - v.low
            change = "" if v.method == "none" else f" {v.difference:+.4f} ± {toward_zero:.4f}"
            lines.append(
                (v.method, [*map(Entry, texts), Entry(change, v.high < 0), Entry(f"{v.fit_seconds:.3f}")])
            )
        title = f"{N_FOLDS}-fold cross-validation on {self.n_rows:,} rows, ranked by {self.metric}"
        notes = [
            "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all "
            "methods at once; the margin shown is their side toward 0. prior ignores the scores."
        ]
        notes += [f"{name} {problem.status}: {problem.reason}" for name, problem in self.problems.items()]
        return Document([Grid(title, ["method", *SCORES, "against none", "fit (s)"], [lines])], notes)

    def documents(self) -> list[Document]:
        advice = (
            NOTHING_HELPS if self.winner is None else f"{self.winner} helps most: fit it on all these rows."
        )
        return [self.table(), Document([], [advice])]


def compare(
    y: ArrayLike,
    p: ArrayLike,
    methods: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    input_kind: str = "probabilities",
    metric: str = "log_loss",
    max_rows: int = MAX_ROWS,
    random_state: int | None = 0,
    run: Runner = run_here,
) -> Comparison:
    """Find the calibrator that helps most. Every row is scored by calibrators that were fitted without it.

    Parameters
    ----------
    y, p, classes, sample_weight, input_kind : the labels and scores, as for `recalibrators.metrics`
    methods : ids or calibrators, or a dict of them by name
        The default is every built-in method. The controls `none` and `prior` are always added.
    groups : n names or numbers
        Rows of one group stay in one fold, and count as one piece of evidence.
    metric : "log_loss" or "brier", to rank by
    max_rows : int
        More rows than this are sampled.
    random_state : the seed of the five folds, which all methods share, and of methods given by id
    run : a function that runs the fits elsewhere, such as on a cluster

    Returns
    -------
    Comparison, whose `winner` is a method's name, or None if nothing clearly helps.

    >>> compare([0, 0, 0, 1, 1] * 40, [[0.99, 0.01]] * 200, ["ts"]).winner
    'ts'
    """
    check_choice("metric", metric, LOSSES)
    check_number("max_rows", max_rows, MIN_ROWS, integer=True)
    calibrators = _calibrators(methods, input_kind, random_state)
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    rows, rng = rows.cleaned(), np.random.default_rng(random_state)
    if len(rows.labels) > max_rows:
        rows = rows.take(rng.choice(len(rows.labels), max_rows, replace=False))
    if n_independent(rows) < MIN_ROWS:
        unit = "rows" if groups is None else "groups"
        raise ValueError(
            f"comparing methods needs at least {MIN_ROWS} {unit}; there are {n_independent(rows)}"
        )
    folds = random_folds(rows, N_FOLDS, rng)
    if groups is None and rows_repeat(rows, rng):
        warn(
            "rows seem to repeat: a row's nearest neighbour has its label more often than chance allows. "
            "That flatters flexible methods. Pass groups= to say which rows belong together"
        )
    tasks = {
        (name, fold): partial(_held_out_scores, calibrator, rows, held_out)
        for name, calibrator in calibrators.items()
        for fold, held_out in enumerate(folds)
    }
    outcomes = dict(run(tasks))
    problems = {key[0]: outcomes[key] for key in tasks if isinstance(outcomes[key], Problem)}
    results = {
        name: [outcomes[name, fold] for fold in range(N_FOLDS)]
        for name in calibrators
        if name not in problems
    }
    in_fold_order = rows.take(np.concatenate([np.flatnonzero(held_out) for held_out in folds]))
    return Comparison(metric, len(rows.labels), _verdicts(results, in_fold_order, metric), problems)


def _calibrators(methods: Any, input_kind: str, random_state: int | None) -> dict[str, Any]:
    """New calibrators by name, each set to the kind of scores if it can be."""
    if not isinstance(methods, Mapping):
        methods = available() if methods is None else methods
        listed = [methods] if isinstance(methods, str) else methods
        methods = {
            method if isinstance(method, str) else " ".join(repr(method).split()): method for method in listed
        }
    calibrators = {}
    for name, method in ({control: control for control in CONTROLS} | dict(methods)).items():
        by_id = isinstance(method, str)
        calibrators[name] = calibrator = make(method) if by_id else clone(method, safe=False)
        context = {"input_kind": input_kind} | ({"random_state": random_state} if by_id else {})
        if hasattr(calibrator, "get_params"):
            calibrator.set_params(**{key: context[key] for key in context.keys() & calibrator.get_params()})
    return calibrators


def _held_out_scores(calibrator: Any, rows: Rows, held_out: Array) -> tuple[Array, float]:
    """Each held-out row's value of each of `SCORES`, and the seconds that the fit took."""
    reads_logits = "input_kind" in inspect.signature(type(calibrator)).parameters
    inputs, own = rows.table if reads_logits else rows.probabilities(), rows.take(~held_out)
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        fitted = fit_calibrator(calibrator, inputs[~held_out], own.labels, own.weights, own.groups)
        seconds = time.perf_counter() - start
    p = require_probabilities(model_scores(fitted, inputs[held_out], inputs.shape[1]))
    return np.array([ROW_SCORES[name](rows.labels[held_out], p) for name in SCORES]), seconds


def _verdicts(results: Mapping[str, list[tuple[Array, float]]], rows: Rows, metric: str) -> list[Verdict]:
    scores = {name: np.hstack([values for values, _ in folds]) for name, folds in results.items()}
    # Many methods are tried, so the intervals are widened to hold for all at once (Bonferroni).
    level, verdicts = LEVEL / max(1, len(results.keys() - CONTROLS)), []
    for name, folds in results.items():
        log_loss, brier, accuracy = np.average(scores[name], axis=1, weights=rows.weights).tolist()
        differences = (scores[name] - scores["none"])[SCORES.index(metric)]
        change = (0.0, 0.0, 0.0) if name == "none" else difference_with_interval(differences, rows, level)
        seconds = float(np.median([seconds for _, seconds in folds]))
        verdicts.append(Verdict(name, log_loss, brier, accuracy, *change, seconds))
    return sorted(verdicts, key=lambda verdict: verdict.difference)
