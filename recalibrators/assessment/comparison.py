"""Which calibrator helps, by cross-validation on the rows."""

import inspect
import time
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors

from recalibrators.assessment.ranked_methods import (
    CONTROLS,
    N_FOLDS,
    SCORES,
    Comparison,
    Discrimination,
    MethodScores,
)
from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.uncertainty import (
    LEAST_UNITS,
    LEVEL,
    Estimate,
    difference_with_interval,
    n_units,
    random_folds,
)
from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.checks.errors import DataError, Fix, check_choice, check_number, warn
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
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
from recalibrators.metrics.ranking import areas_of, ranked_columns
from recalibrators.metrics.table import proper_scores, row_scores
from recalibrators.registry import available, make

MAX_ROWS = 100_000
#: Ties damage a ranking if average precision loses this share of itself, or AUC that amount.
PRECISION_LOST, AUC_LOST = 0.05, 0.02
#: Repeats are looked for among so many rows, with matrix scaling up to so many classes.
REPEAT_ROWS, REPEAT_MATRIX_CLASSES = 2000, 100


@with_shared_text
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
    """Find the calibrator that helps most, by five-fold cross-validation.

    Parameters
    ----------
    $y
    $p
    methods : list or dict, optional
        Ids or unfitted calibrators, or a dict of them by name. The default is every built-in method.
        The controls ``none`` and ``prior`` are always added.
    $classes
    $weights_and_groups
    $input_kind
    metric : {"log_loss", "brier"}, default="log_loss"
        The metric that ranks the methods.
    max_rows : int, default=100000
        With more rows than this, a random sample of this size is used.
    random_state : int or None, default=0
        The seed of the folds, which all methods share, and of the methods that are given by id.
    run : callable, optional
        Runs the fits elsewhere, such as on a cluster. It gets a dict of functions without arguments, and
        yields each one's key with its result. The default runs them here, one after the other.

    Returns
    -------
    Comparison
        The ranking. Its `winner` is a method's name, or None if no method clearly helps.

    Examples
    --------
    $three_classes
    >>> rc.compare(y, scores, ["ts"]).winner
    'ts'
    """
    check_choice("metric", metric, [name for name in SCORES if name in proper_scores()])
    check_number("max_rows", max_rows, LEAST_UNITS, integer=True)
    calibrators = _calibrators(methods, input_kind, random_state)
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    rows, rng = rows.cleaned(), np.random.default_rng(random_state)
    if len(rows.labels) > max_rows:
        rows = rows.take(rng.choice(len(rows.labels), max_rows, replace=False))
    if n_units(rows) < LEAST_UNITS:
        unit = "rows" if groups is None else "groups"
        raise DataError(f"comparing methods needs at least {LEAST_UNITS} {unit}; there are {n_units(rows)}")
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
    verdicts, tied = _verdicts(results, in_fold_order, metric)
    has_wrong_rate = any(rate.is_far_off for rate in class_rates(rows.as_probabilities()).values())
    return Comparison(metric, len(rows.labels), verdicts, problems, tied, _rankings(results), has_wrong_rate)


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


class HeldOut(NamedTuple):
    """One fold: each row's `SCORES`, the fit's seconds, and each ranked class's AUC, precision and values."""

    scores: Array
    seconds: float
    ranking: list[tuple[float, float, int]]


def _held_out_scores(calibrator: Any, rows: Rows, held_out: Array) -> HeldOut:
    inputs = readable(rows.table, rows.input_kind, inspect.signature(type(calibrator)).parameters)
    own = rows.take(~held_out)
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        fitted = fit_calibrator(calibrator, inputs[~held_out], own.labels, own.weights, own.groups)
        seconds = time.perf_counter() - start
    p = require_probabilities(model_scores(fitted, inputs[held_out], inputs.shape[1]))
    labels, weights = rows.labels[held_out], rows.weights[held_out]
    ranking = [
        (*areas_of(p[:, c], labels == c, weights), len(np.unique(p[:, c])))
        for c in ranked_columns(rows)
        if 0 < np.count_nonzero(labels == c) < len(labels)
    ]
    return HeldOut(np.array([row_scores()[name](labels, p) for name in SCORES]), seconds, ranking)


def _verdicts(
    results: Mapping[str, list[HeldOut]], rows: Rows, metric: str
) -> tuple[list[MethodScores], tuple[str, ...]]:
    """The methods' verdicts, the best first, and those of them that are tied for the lead."""
    scores = {name: np.hstack([fold.scores for fold in folds]) for name, folds in results.items()}
    # Many methods are tried, so the intervals are widened to hold for all at once (Bonferroni).
    level = LEVEL / max(1, len(results.keys() - CONTROLS))

    def difference(name: str, other: str) -> Estimate:
        if name == other:
            return Estimate(0.0, 0.0, 0.0)
        return difference_with_interval((scores[name] - scores[other])[SCORES.index(metric)], rows, level)

    verdicts = []
    for name, folds in results.items():
        log_loss, brier, accuracy = np.average(scores[name], axis=1, weights=rows.weights).tolist()
        seconds = float(np.median([fold.seconds for fold in folds]))
        verdicts.append(MethodScores(name, log_loss, brier, accuracy, *difference(name, "none"), seconds))
    verdicts.sort(key=lambda verdict: verdict.difference)
    ranked = [verdict.method for verdict in verdicts if verdict.method not in CONTROLS]
    return verdicts, tuple(name for name in ranked if difference(name, ranked[0]).low <= 0)


def _rankings(results: Mapping[str, list[HeldOut]]) -> dict[str, Discrimination]:
    """Means over the folds. Pooled rows would be ranked across different calibrators."""
    if not any(fold.ranking for fold in results["none"]):
        return {}
    means = {
        name: np.mean([each for fold in folds for each in fold.ranking], axis=0)
        for name, folds in results.items()
    }
    own_auc, own_precision, own_values = means["none"]
    rankings = {}
    for name, (auc, precision, n_values) in means.items():
        has_lost = precision < (1 - PRECISION_LOST) * own_precision or auc < own_auc - AUC_LOST
        has_ties = n_values < own_values / 2 and name not in CONTROLS
        rankings[name] = Discrimination(float(auc), float(precision), bool(has_lost and has_ties))
    return rankings


def _rows_repeat(rows: Rows, rng: np.random.Generator) -> bool:
    """Whether a row's nearest neighbour knows its label suspiciously well.

    Among independent rows, copying the neighbour's label errs more often than the best rule does (Cover and
    Hart, 1967). A calibrator's top class stands in for that rule.
    """
    rows = rows.take(rng.permutation(len(rows.labels)))  # so that ties do not follow the file's order
    p, labels, sample = rows.probabilities(), rows.labels, slice(REPEAT_ROWS)
    found = NearestNeighbors(n_neighbors=2).fit(p).kneighbors(p[sample], return_distance=False)
    nearest = np.where(found[:, 0] == np.arange(len(found)), found[:, 1], found[:, 0])
    rule = StructuredMatrixScaling() if p.shape[1] <= REPEAT_MATRIX_CLASSES else TemperatureScaling()
    rule_errs = fit_calibrator(rule, p[sample], labels[sample]).predict(p[sample]) != labels[sample]
    neighbour_errs = labels[nearest] != labels[sample]
    lead = rule_errs.sum() - neighbour_errs.sum()
    is_large = lead > 0.25 * rule_errs.sum()
    is_beyond_chance = lead > 3 * np.sqrt((rule_errs != neighbour_errs).sum())
    return bool(is_large and is_beyond_chance)
