"""Which calibrator helps, by cross-validation on the rows."""

import inspect
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors

from recalibrators.assessment.gain import LOSSES
from recalibrators.assessment.ranking import ranked_columns, ranking_scores
from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.uncertainty import (
    LEVEL,
    MIN_ROWS,
    Estimate,
    difference_with_interval,
    n_independent,
    random_folds,
)
from recalibrators.assessment.verdict import FORMAT_VERSION, plain
from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.checks.errors import DataError, Fix, check_choice, check_number, warn
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import Document, Entry, Grid, Printed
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
from recalibrators.metrics import ROW_SCORES
from recalibrators.registry import available, make

N_FOLDS, MAX_ROWS = 5, 100_000
CONTROLS = ("none", "prior")
SCORES = (*LOSSES, "accuracy")
SAFE_CHOICE = "auto"
#: Ties do damage if average precision loses this share of itself, or AUC that amount.
PRECISION_LOST, AUC_LOST = 0.05, 0.02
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


class Order(NamedTuple):
    """How well a method's held-out output ranks the rows, and whether its ties damage that."""

    auc: float
    average_precision: float
    damage: bool = False


@with_shared_text
@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """The result of `compare`. Print it to see the ranking of the methods, and which to choose.

    Attributes
    ----------
    verdicts : list of named tuples
        One for each `method`, the best first, with its held-out `log_loss`, `brier` and `accuracy`, and its
        `fit_seconds`. `difference` is its metric minus that of the uncalibrated scores, with an interval from
        `low` to `high`. The intervals hold at 95% for all methods at once.
    tied : tuple of str
        The best method, and those that these rows cannot tell from it.
    problems : dict
        For each method without a result, its `status` ("skipped" or "failed") and the `reason`.
    rankings : dict
        For each method, its held-out `auc` and `average_precision`, and whether ties `damage` them.
    has_wrong_rate : bool
        Whether a class's predicted rate is far off, which calls for a method even if the loss hides it.
    metric : str
        The metric that ranks the methods.
    n_rows : int
        The number of rows that were used.

    Examples
    --------
    $three_classes
    >>> comparison = rc.compare(y, scores, ["ts"])
    >>> [verdict.method for verdict in comparison.verdicts]
    ['ts', 'prior', 'none']
    >>> comparison.advice
    'ts helps most: fit it on all these rows.'
    """

    metric: str
    n_rows: int
    verdicts: list[Verdict]
    problems: dict[str, Problem]
    tied: tuple[str, ...] = ()
    rankings: dict[str, Order] = field(default_factory=dict)
    has_wrong_rate: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"rankings": {}} | state)  # which older pickles lack

    @property
    def winner(self) -> str | None:
        """The name of the method to use, or None if none clearly helps. A tie goes to ``auto``."""
        better = [v for v in self.verdicts if v.difference < 0 and v.method not in CONTROLS]
        helping = [v.method for v in better if v.high < 0 or self.has_wrong_rate]
        if not helping:
            return None
        if SAFE_CHOICE in self.tied and any(v.method == SAFE_CHOICE for v in better):
            return SAFE_CHOICE
        harmless = (name for name in helping if name in self.tied and not self._order(name).damage)
        return next(harmless, helping[0])

    def _order(self, method: str) -> Order:
        return self.rankings.get(method, Order(np.nan, np.nan))

    def table(self) -> Document:
        """Lay out the ranking without the advice.

        Returns
        -------
        Document
            The table and its notes.
        """
        lines = []
        for v in self.verdicts:
            auc = self._order(v.method).auc
            texts = [
                f"{v.log_loss:.4f}",
                f"{v.brier:.4f}",
                f"{v.accuracy:.4f}",
                "" if np.isnan(auc) else f"{auc:.4f}",
            ]
            toward_zero = v.high - v.difference if v.difference < 0 else v.difference - v.low
            change = "" if v.method == "none" else f" {v.difference:+.4f} ± {toward_zero:.4f}"
            seconds = Entry(f"{v.fit_seconds:.3f}")
            lines.append((v.method, [*map(Entry, texts), Entry(change, v.high < 0), seconds]))
        title = f"{N_FOLDS}-fold cross-validation on {self.n_rows:,} rows, ranked by {self.metric}"
        return Document(
            [Grid(title, ["method", *SCORES, "auc", "against none", "fit (s)"], [lines])], self._notes()
        )

    def _notes(self) -> list[str]:
        notes = [
            "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all "
            "methods at once; ± is the distance to their end nearer 0. prior ignores the scores."
        ]
        if self.winner and len(self.tied) > 1:
            choice = f" Of those, {SAFE_CHOICE} is the safest." if self.winner == SAFE_CHOICE else ""
            notes.append(f"Tied for the lead, as far as these rows show: {', '.join(self.tied)}.{choice}")
        if self.winner and self.has_wrong_rate and not any(v.high < 0 for v in self.verdicts):
            notes.append("A class's rate is clearly off, though the losses hardly show it.")
        if damaged := [v.method for v in self.verdicts if self._order(v.method).damage]:
            falls = ", ".join(f"{self._order(name).average_precision:.2f} by {name}" for name in damaged)
            before = self._order("none").average_precision
            notes.append(f"Ties damage the ranking: average precision falls from {before:.2f} to {falls}.")
        return notes + [
            f"{name} {problem.status}: {problem.reason}" for name, problem in self.problems.items()
        ]

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        if self.winner is None:
            return "No method clearly helps on these rows: keep the scores as they are."
        lead = "helps most" if len(self.tied) < 2 else "is the one to choose"
        return f"{self.winner} {lead}: fit it on all these rows."

    def documents(self) -> list[Document]:
        return [self.table(), Document([], [self.advice])]

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain values.

        Returns
        -------
        dict
            What ``bir-bench compare --format json`` writes.
        """
        return {
            "format": "bir-bench comparison",
            "version": FORMAT_VERSION,
            "rows": self.n_rows,
            "metric": self.metric,
            "winner": self.winner,
            "methods": [v._asdict() | plain(self._order(v.method)) for v in self.verdicts],
            "gaps": [{"method": name, **vars(problem)} for name, problem in self.problems.items()],
            "tied": list(self.tied),
        }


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
    verdicts, tied = _verdicts(results, in_fold_order, metric)
    has_wrong_rate = any(rate.is_far_off for rate in class_rates(rows.as_probabilities()).values())
    return Comparison(metric, len(rows.labels), verdicts, problems, tied, _orders(results), has_wrong_rate)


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
        (*ranking_scores(p[:, c], labels == c, weights), len(np.unique(p[:, c])))
        for c in ranked_columns(rows)
        if 0 < np.count_nonzero(labels == c) < len(labels)
    ]
    return HeldOut(np.array([ROW_SCORES[name](labels, p) for name in SCORES]), seconds, ranking)


def _verdicts(
    results: Mapping[str, list[HeldOut]], rows: Rows, metric: str
) -> tuple[list[Verdict], tuple[str, ...]]:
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
        verdicts.append(Verdict(name, log_loss, brier, accuracy, *difference(name, "none"), seconds))
    verdicts.sort(key=lambda verdict: verdict.difference)
    ranked = [verdict.method for verdict in verdicts if verdict.method not in CONTROLS]
    return verdicts, tuple(name for name in ranked if difference(name, ranked[0]).low <= 0)


def _orders(results: Mapping[str, list[HeldOut]]) -> dict[str, Order]:
    """Means over the folds. Pooled rows would be ranked across different calibrators."""
    if not any(fold.ranking for fold in results["none"]):
        return {}
    means = {
        name: np.mean([each for fold in folds for each in fold.ranking], axis=0)
        for name, folds in results.items()
    }
    own_auc, own_precision, own_values = means["none"]
    orders = {}
    for name, (auc, precision, n_values) in means.items():
        has_lost = precision < (1 - PRECISION_LOST) * own_precision or auc < own_auc - AUC_LOST
        has_ties = n_values < own_values / 2 and name not in CONTROLS
        orders[name] = Order(float(auc), float(precision), bool(has_lost and has_ties))
    return orders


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
