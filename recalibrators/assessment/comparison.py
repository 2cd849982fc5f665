"""Which calibrator helps, by cross-validation on the rows."""

import inspect
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.validation import has_fit_parameter

from recalibrators.assessment.ranges import differ_materially, off_ranges, ranges_of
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
    ALPHA,
    LEAST_UNITS,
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
from recalibrators.metrics.curves import Event, Range, wilson_interval
from recalibrators.metrics.ranking import areas_of, ranked_columns, ranking_keys
from recalibrators.metrics.table import proper_scores, row_scores
from recalibrators.registry import available, make

MAX_ROWS = 100_000
#: A sample keeps so many rows of each class, if it has them.
ENOUGH_OF_A_CLASS = 1000
#: Each method is checked on so many of the ranges that are off.
MOST_RANGES = 4
#: Ties damage a ranking if average precision loses this share of itself,
PRECISION_LOST = 0.05
#: or if AUC loses this amount.
AUC_LOST = 0.02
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
        With more rows than this, a random sample of this size is used. It keeps the cases of rare classes,
        and weights the rows to make up for that.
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
    all_rows, rng = rows.cleaned(), np.random.default_rng(random_state)
    probabilities = all_rows.as_probabilities()
    has_wrong_rate = any(rate.is_far_off for rate in class_rates(probabilities).values())
    ranges = off_ranges(ranges_of(probabilities))[:MOST_RANGES]
    del probabilities
    sample = _sample(all_rows, max_rows, rng)
    rows = sample.rows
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
        (name, fold): partial(_held_out_scores, calibrator, sample, is_held_out, ranges)
        for name, calibrator in calibrators.items()
        for fold, is_held_out in enumerate(folds)
    }
    outcomes = dict(run(tasks))
    problems = {key[0]: outcomes[key] for key in tasks if isinstance(outcomes[key], Problem)}
    results = {
        name: [outcomes[name, fold] for fold in range(N_FOLDS)]
        for name in calibrators
        if name not in problems
    }
    in_fold_order = rows.take(np.concatenate([np.flatnonzero(is_held_out) for is_held_out in folds]))
    ranked, tied = _ranked(results, in_fold_order, metric)
    unmended = {name: _unmended(ranges, own_folds) for name, own_folds in results.items() if ranges}
    return Comparison(
        metric, len(rows.labels), ranked, problems, tied, _rankings(results), has_wrong_rate, ranges, unmended
    )


class Subsample(NamedTuple):
    """Rows in which rare classes may be oversampled.

    `in_simple_sample` then marks a simple random sample among them, for methods that take no weights.
    """

    rows: Rows
    in_simple_sample: Array | None = None


def _sample(rows: Rows, max_rows: int, rng: np.random.Generator) -> Subsample:
    """At most so many rows. Too rare a class is oversampled, with inverse-probability weights."""
    n_rows = len(rows.labels)
    if n_rows <= max_rows:
        return Subsample(rows)
    counts = np.bincount(rows.labels)
    least_quotas = np.minimum(counts, min(ENOUGH_OF_A_CLASS, max_rows // (2 * len(counts))))
    if (counts * max_rows / n_rows >= least_quotas).all():
        return Subsample(rows.take(rng.choice(n_rows, max_rows, replace=False)))
    # Each class gets its least quota. The rest is shared in proportion to the rows that each has to spare.
    running_spare = np.cumsum(counts - least_quotas)
    quotas = least_quotas + np.diff(
        running_spare * (max_rows - least_quotas.sum()) // running_spare[-1], prepend=0
    )
    chosen = [
        rng.choice(np.flatnonzero(rows.labels == c), quota, replace=False) for c, quota in enumerate(quotas)
    ]
    sample = rows.take(rng.permutation(np.concatenate(chosen)))
    rows_stood_for = counts[sample.labels] / quotas[sample.labels]
    # Thinning each class to the lowest chance of being chosen undoes the oversampling.
    in_simple_sample = rng.random(max_rows) < rows_stood_for / rows_stood_for.max()
    has_own_weights = (rows.weights != 1).any()
    return Subsample(
        replace(sample, weights=sample.weights * rows_stood_for),
        None if has_own_weights else in_simple_sample,
    )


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
    """What one method did on one fold."""

    #: Each of `SCORES` for each row.
    scores: Array
    seconds: float
    #: For each ranked class: the AUC, the average precision, and the number of distinct outputs.
    ranking: list[tuple[float, float, int]]
    #: For each range that is off: the weighted sum of the output for its event on its rows, and their weight.
    in_ranges: list[tuple[float, float]]


def _held_out_scores(calibrator: Any, sample: Subsample, is_held_out: Array, ranges: list[Range]) -> HeldOut:
    rows, is_trained_on = sample.rows, ~is_held_out
    weights: Array | None = rows.weights[is_trained_on]
    if sample.in_simple_sample is not None and not has_fit_parameter(calibrator, "sample_weight"):
        is_trained_on, weights = is_trained_on & sample.in_simple_sample, None
    inputs = readable(rows.table, rows.input_kind, inspect.signature(type(calibrator)).parameters)
    training = rows.take(is_trained_on)
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        fitted = fit_calibrator(calibrator, inputs[is_trained_on], training.labels, weights, training.groups)
        seconds = time.perf_counter() - start
    before = rows.take(is_held_out).as_probabilities()
    p = require_probabilities(model_scores(fitted, inputs[is_held_out], inputs.shape[1]))
    # Scores that are left as they are keep the order of their logits.
    after = before if np.array_equal(p, before.table) else replace(before, table=p, logs=None)
    ranking = []
    for column in ranked_columns(rows):
        keys, is_case = ranking_keys(after, column), after.labels == column
        if is_case.any() and not is_case.all():
            ranking.append((*areas_of(keys, is_case, after.weights), len(np.unique(keys))))
    scores = np.array([row_scores()[name](after.labels, p) for name in SCORES])
    return HeldOut(scores, seconds, ranking, [_summed_output(line, before, p) for line in ranges])


def _summed_output(line: Range, before: Rows, output: Array) -> tuple[float, float]:
    """Σ w·output and Σ w over a range's rows. Those rows and the top class go by the scores `before`."""
    column = None if line.of_top_class else before.classes.tolist().index(line.event)
    event = Event.of(before, column)
    weights = before.weights * line.holds(event.predicted)
    return float(weights @ output[np.arange(len(output)), event.columns]), float(weights.sum())


def _unmended(ranges: list[Range], folds: list[HeldOut]) -> list[Range]:
    """The ranges on whose rows a method's held-out output is still off, materially and beyond chance.

    Wilson's interval counts plain rows here. With weights or groups it is too narrow, which errs toward
    saying that a range stays off.
    """
    unmended = []
    for line, (total, weight) in zip(ranges, np.sum([fold.in_ranges for fold in folds], axis=0), strict=True):
        output = total / weight if weight else line.predicted  # a sample may have none of its rows
        low, high = wilson_interval(line.observed, line.rows, 1.96)
        if differ_materially(output, line.observed) and not low <= output <= high:
            unmended.append(line)
    return unmended


def _ranked(
    results: Mapping[str, list[HeldOut]], rows: Rows, metric: str
) -> tuple[list[MethodScores], tuple[str, ...]]:
    """The methods' scores, the best first, and those that a paired test cannot tell from the best."""
    scores = {name: np.hstack([fold.scores for fold in folds]) for name, folds in results.items()}
    # Many methods are tried, so the intervals are widened to hold for all at once (Bonferroni).
    level = ALPHA / max(1, len(results.keys() - CONTROLS))

    def difference(name: str, other: str) -> Estimate:
        if name == other:
            return Estimate(0.0, 0.0, 0.0)
        return difference_with_interval((scores[name] - scores[other])[SCORES.index(metric)], rows, level)

    ranked = []
    for name, folds in results.items():
        log_loss, brier, accuracy = np.average(scores[name], axis=1, weights=rows.weights).tolist()
        seconds = float(np.median([fold.seconds for fold in folds]))
        ranked.append(MethodScores(name, log_loss, brier, accuracy, *difference(name, "none"), seconds))
    ranked.sort(key=lambda each: each.difference)
    contestants = [each.method for each in ranked if each.method not in CONTROLS]
    return ranked, tuple(name for name in contestants if difference(name, contestants[0]).low <= 0)


def _rankings(results: Mapping[str, list[HeldOut]]) -> dict[str, Discrimination]:
    """Means over the folds. Pooled, the outputs of different fits would be ranked against each other."""
    if not any(fold.ranking for fold in results["none"]):
        return {}
    means = {
        name: np.mean([each for fold in folds for each in fold.ranking], axis=0)
        for name, folds in results.items()
    }
    auc_before, precision_before, n_values_before = means["none"]
    rankings = {}
    for name, (auc, precision, n_values) in means.items():
        has_lost = precision < (1 - PRECISION_LOST) * precision_before or auc < auc_before - AUC_LOST
        has_ties = n_values < n_values_before / 2 and name not in CONTROLS
        rankings[name] = Discrimination(float(auc), float(precision), bool(has_lost and has_ties))
    return rankings


def _rows_repeat(rows: Rows, rng: np.random.Generator) -> bool:
    """Whether a row's nearest neighbour knows its label suspiciously well.

    Among independent rows, copying the neighbour's label errs more often than the best rule does (Cover and
    Hart, 1967). A calibrator's top class stands in for that rule.
    """
    rows = rows.take(rng.permutation(len(rows.labels)))  # so that ties do not follow the file's order
    p, labels = rows.probabilities(), rows.labels
    tried = slice(REPEAT_ROWS)
    nearest_two = NearestNeighbors(n_neighbors=2).fit(p).kneighbors(p[tried], return_distance=False)
    is_itself = nearest_two[:, 0] == np.arange(len(nearest_two))
    neighbour = np.where(is_itself, nearest_two[:, 1], nearest_two[:, 0])
    rule = StructuredMatrixScaling() if p.shape[1] <= REPEAT_MATRIX_CLASSES else TemperatureScaling()
    rule_errs = fit_calibrator(rule, p[tried], labels[tried]).predict(p[tried]) != labels[tried]
    neighbour_errs = labels[neighbour] != labels[tried]
    lead = rule_errs.sum() - neighbour_errs.sum()
    is_large = lead > 0.25 * rule_errs.sum()
    is_beyond_chance = lead > 3 * np.sqrt((rule_errs != neighbour_errs).sum())  # McNemar's test, at z = 3
    return bool(is_large and is_beyond_chance)
