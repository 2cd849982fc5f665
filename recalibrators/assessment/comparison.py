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
from sklearn.neighbors import NearestNeighbors

from recalibrators.assessment.gain import LOSSES
from recalibrators.assessment.uncertainty import (
    LEVEL,
    MIN_ROWS,
    difference_with_interval,
    n_independent,
    random_folds,
)
from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.checks.errors import DataError, Fix, check_choice, check_number, warn
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import Document, Entry, Grid, Printed
from recalibrators.fitting import (
    Problem,
    Runner,
    fit_calibrator,
    model_scores,
    readable,
    require_probabilities,
    run_here,
    with_options,
)
from recalibrators.metrics import ROW_SCORES
from recalibrators.registry import available, make

N_FOLDS, MAX_ROWS = 5, 100_000
CONTROLS = ("none", "prior")
SCORES = (*LOSSES, "accuracy")
SAMPLE_ROWS, MATRIX_CLASSES = 2000, 100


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

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        if self.winner is None:
            return "No method clearly helps on these rows: keep the scores as they are."
        return f"{self.winner} helps most: fit it on all these rows."

    def documents(self) -> list[Document]:
        return [self.table(), Document([], [self.advice])]

    def to_dict(self) -> dict[str, Any]:
        """What `bir-bench compare --format json` writes."""
        return {
            "rows": self.n_rows,
            "metric": self.metric,
            "winner": self.winner,
            "methods": [verdict._asdict() for verdict in self.verdicts],
            "gaps": [{"method": name, **vars(problem)} for name, problem in self.problems.items()],
        }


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
        raise DataError(
            f"comparing methods needs at least {MIN_ROWS} {unit}; there are {n_independent(rows)}"
        )
    folds = random_folds(rows, N_FOLDS, rng)
    if groups is None and _rows_repeat(rows, rng):
        warn(
            "rows seem to repeat: a row's nearest neighbour has its label more often than chance allows, "
            "which flatters flexible methods",
            Fix.GROUPS,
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
        if isinstance(method, str):
            method = with_options(make(method), random_state=random_state)
        calibrators[name] = with_options(clone(method, safe=False), input_kind=input_kind)
    return calibrators


def _held_out_scores(calibrator: Any, rows: Rows, held_out: Array) -> tuple[Array, float]:
    """Each held-out row's value of each of `SCORES`, and the seconds that the fit took."""
    inputs = readable(rows.table, rows.input_kind, inspect.signature(type(calibrator)).parameters)
    own = rows.take(~held_out)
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


def _rows_repeat(rows: Rows, rng: np.random.Generator) -> bool:
    """Whether a row's nearest neighbour knows its label suspiciously well.

    Among independent rows, copying the neighbour's label errs more often than the best rule does (Cover and
    Hart, 1967). A calibrator's top class stands in for that rule.
    """
    rows = rows.take(rng.permutation(len(rows.labels)))  # so that ties do not follow the file's order
    p, labels, sample = rows.probabilities(), rows.labels, slice(SAMPLE_ROWS)
    found = NearestNeighbors(n_neighbors=2).fit(p).kneighbors(p[sample], return_distance=False)
    nearest = np.where(found[:, 0] == np.arange(len(found)), found[:, 1], found[:, 0])
    rule = StructuredMatrixScaling() if p.shape[1] <= MATRIX_CLASSES else TemperatureScaling()
    rule_errs = fit_calibrator(rule, p[sample], labels[sample]).predict(p[sample]) != labels[sample]
    neighbour_errs = labels[nearest] != labels[sample]
    lead = rule_errs.sum() - neighbour_errs.sum()
    is_large = lead > 0.25 * rule_errs.sum()
    is_beyond_chance = lead > 3 * np.sqrt((rule_errs != neighbour_errs).sum())
    return bool(is_large and is_beyond_chance)
