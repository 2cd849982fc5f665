"""How well calibrated predictions are, with the uncertainty of each figure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment import words
from recalibrators.assessment.deviance import causes_of
from recalibrators.assessment.discrimination import auc_and_average_precision
from recalibrators.assessment.finding import Evidence, MetricEstimate, worst_first
from recalibrators.assessment.gain import recalibrated_losses, split_of
from recalibrators.assessment.quick_calibrator import FIT_ENTRIES
from recalibrators.assessment.ranges import ranges_of
from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.results import Evaluation, TopClassEvaluation
from recalibrators.assessment.slope import has_log_odds, slope_and_intercept, slope_p_value
from recalibrators.assessment.tables import SPARSE_ROWS
from recalibrators.assessment.uncertainty import (
    mean_with_interval,
    n_effective,
    n_outcomes,
    n_units,
    share_with_interval,
    uniform_draws,
)
from recalibrators.checks.errors import DataError, check_choice
from recalibrators.checks.rows import Rows, as_counts, check_groups, check_weights
from recalibrators.checks.scores import score_table
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.binned import (
    N_INTERVALS,
    BinnedError,
    Bins,
    classwise_error,
    confidence_error,
    joint_error,
)
from recalibrators.metrics.curves import TOP_CLASS, Event, positive_column
from recalibrators.metrics.scores import RowScore, hits
from recalibrators.metrics.table import TABLE, row_scores

#: Beyond so many scores, half of the rows are more than a fit reads, so more than two folds add nothing.
TWO_FOLD_SCORES = 2 * FIT_ENTRIES
#: Labels are simulated about until this many entries have been seen, but 2 to 100 times.
SIMULATED_ENTRIES = 1e7


class Options(NamedTuple):
    """Those of `evaluate`. For a subgroup, `whole_size` is the number of scores in all subgroups together."""

    n_bins: int
    bins: str
    random_state: int | None
    whole_size: int = 0


@with_shared_text
def evaluate(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    random_state: int | None = 0,
) -> Evaluation:
    """Say whether predictions are calibrated, and what recalibrating them would gain.

    Use rows that the model was not trained on. The *gain* is the log loss that a quick, flexible calibrator
    saves in cross-validation. The model is miscalibrated if the gain is clearly above 0, or if a class's
    rate, the calibration slope or a range of scores is clearly off. The ECE is reported too, but plays no
    part in the verdict.

    Parameters
    ----------
    $y
    $p
    $classes
    $weights_and_groups
    $input_kind
    $n_bins
    $bins
    $seed

    Returns
    -------
    Evaluation
        The verdict, and the metrics with 95% intervals. Print it to see them as tables.

    Examples
    --------
    $three_classes
    >>> result = rc.evaluate(y, scores)
    >>> result.verdict, result.faults
    ('miscalibrated', ['too confident'])
    """
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    return evaluate_rows(rows.as_probabilities(), Options(n_bins, bins, random_state))


def evaluate_rows(rows: Rows, options: Options) -> Evaluation:
    """`evaluate`, for rows that are checked and hold probabilities."""
    check_choice("bins", options.bins, ("equal", "quantile"))
    rng = np.random.default_rng(options.random_state)
    # The subgroups of a large table get as few folds and simulations as the whole would.
    size = options.whole_size if options.whole_size > TWO_FOLD_SCORES else rows.table.size
    classes = rows.classes.tolist()
    by_row = {name: _values_by_row(score, rows) for name, score in row_scores().items()}
    recalibrated = recalibrated_losses(rows, 2 if size > TWO_FOLD_SCORES else 5, rng)
    top_class = Event.of(rows, None)
    simulated = _simulated_labels(rows, size, rng)
    binned, sparse_share = _binned_errors(rows, top_class, Bins(options.bins, options.n_bins), simulated)
    rates = class_rates(rows)
    main_column = positive_column(rows) if len(classes) == 2 else classes.index(worst_first(rates)[0])
    slope, intercept = slope_and_intercept(rows, main_column, rng)
    second_intercept = np.nan_to_num(intercept.value) * (1 if main_column == 1 else -1)
    auc, average_precision = auc_and_average_precision(rows)
    unit = "row" if rows.groups is None else "group"
    result = Evaluation(
        n_rows=len(rows.labels),
        classes=classes,
        metrics=binned | {name: _estimate(name, values, rows) for name, values in by_row.items()},
        splits={name: split_of(by_row[name], losses, rows) for name, losses in recalibrated.items()},
        faults=[],
        informative=auc.low > 0.5,
        sparse_share=sparse_share,
        evidence=Evidence(unit, n_units(rows), n_effective(rows), n_outcomes(rows)),
        rates=rates,
        slope_p_value=slope_p_value(rows, second_intercept),
        slope=slope,
        intercept=intercept,
        auc=auc,
        average_precision=average_precision,
        main_class=classes[main_column],
        confidence=float(np.average(top_class.predicted, weights=rows.weights)),
        ranges=ranges_of(rows, top_class),
        n_certain=int(np.count_nonzero(~has_log_odds(rows, main_column))),
    )
    if not result.informative:
        best = recalibrated if result.miscalibrated else by_row
        result = replace(result, informative=_beats_class_frequencies(best["log_loss"], rows))
    if result.miscalibrated:
        has_wrong_rate = any(rate.is_off for rate in rates.values())
        causes = causes_of(rows, by_row["log_loss"] - recalibrated["log_loss"], has_wrong_rate, rng)
        result = replace(result, faults=words.faults(result, causes))
    return result


def _values_by_row(score: RowScore, rows: Rows) -> Array:
    blocks = row_blocks(*rows.table.shape)
    return np.concatenate(map_blocks(lambda block: score(rows.labels[block], rows.table[block]), blocks))


def _beats_class_frequencies(log_losses: Array, rows: Rows) -> bool:
    """Whether the log loss is clearly below that of always predicting the frequencies, by a paired t-test."""
    frequencies = np.bincount(rows.labels, rows.weights) / rows.weights.sum()
    return mean_with_interval(log_losses + np.log(frequencies[rows.labels]), rows).high < 0


def _binned_errors(
    rows: Rows, top_class: Event, bins: Bins, simulated: list[Array]
) -> tuple[dict[str, MetricEstimate], float]:
    """The three binned errors, and the share of the rows in sparse bins of `l1_ce`."""
    classwise = classwise_error(rows.table.__getitem__, len(rows.classes), rows.weights, bins)
    joint = joint_error(classwise, bins)
    sparse_share = joint.share_in_cells_below(SPARSE_ROWS)
    estimates = [_binned_estimate("l1_ce", joint, rows, simulated)]
    del joint  # it holds a number for each class in each of up to n cells
    estimates.append(_binned_estimate("classwise_ce", classwise, rows, simulated))
    of_top_class = confidence_error(top_class.predicted, np.asarray(top_class.columns), rows.weights, bins)
    estimates.append(_binned_estimate("confidence_ce", of_top_class, rows, simulated))
    return {estimate.metric: estimate for estimate in estimates}, sparse_share


def _binned_estimate(name: str, error: BinnedError, rows: Rows, simulated: list[Array]) -> MetricEstimate:
    """A binned error, beside its mean under the simulated labels, which is a parametric bootstrap.

    With the sign of each bin's gap held fixed, the error is a mean of signed residuals. The interval is that
    mean's. So it surrounds the error's expected value on this many rows, with its upward bias.
    """
    if_calibrated = float(np.mean([error.value(labels) for labels in simulated]))
    return _estimate(name, error.by_row(rows.labels), rows, if_calibrated)


def _estimate(name: str, values: Array, rows: Rows, if_calibrated: float | None = None) -> MetricEstimate:
    """A metric that is the mean of one value for each row, with its interval."""
    metric = TABLE[name]
    with_interval = share_with_interval if metric.by_row is hits else mean_with_interval
    value, low, high = np.clip(with_interval(values, rows), 0, metric.bound).tolist()
    return MetricEstimate(name, value, low, high, if_calibrated)


def _simulated_labels(rows: Rows, size: int, rng: np.random.Generator) -> list[Array]:
    """Several sets of labels that are drawn from the predictions: the fewer, the larger the `size`."""
    times = int(np.clip(SIMULATED_ENTRIES // size, 2, 100))
    draws = np.array([uniform_draws(rows, rng) for _ in range(times)])

    def labels(block: slice) -> Array:
        cumulative = rows.table[block, :-1].cumsum(axis=1)
        return np.array([np.count_nonzero(cumulative <= each[block, None], axis=1) for each in draws])

    return list(np.hstack(map_blocks(labels, row_blocks(*rows.table.shape))))


@with_shared_text
def evaluate_top_class(
    is_right: ArrayLike,
    confidence: ArrayLike,
    *,
    classes: Sequence[Any] = (),
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    random_state: int | None = 0,
) -> TopClassEvaluation:
    """Compute the ECE and accuracy with intervals, when only each row's top class is known.

    There is no verdict, as that needs the score of every class.

    Parameters
    ----------
    is_right : array-like of shape (n,)
        Whether each row's predicted class is the true one.
    confidence : array-like of shape (n,)
        The probability that the model gave to its predicted class.
    classes : sequence, optional
        The names of the classes. They are only recorded in the result.
    $weights_and_groups
    $n_bins
    $bins
    $seed

    Returns
    -------
    TopClassEvaluation
        The metrics "confidence_ce" and "accuracy".

    Examples
    --------
    >>> import recalibrators as rc
    >>> result = rc.evaluate_top_class([True, True, True, False], [0.4] * 4)
    >>> round(result.metrics["confidence_ce"].value, 2)
    0.35
    """
    table = score_table(confidence)
    labels = _wrong_or_right(is_right, len(table))
    weights = as_counts(check_weights(sample_weight, len(labels)))
    groups = check_groups(groups, len(labels))
    rows = Rows(table, "probabilities", labels, np.arange(2), weights, groups).cleaned()
    error = confidence_error(rows.table[:, 1], np.ones_like(rows.labels), rows.weights, Bins(bins, n_bins))
    simulated = _simulated_labels(rows, rows.table.size, np.random.default_rng(random_state))
    metrics = {
        "confidence_ce": _binned_estimate("confidence_ce", error, rows, simulated),
        "accuracy": _estimate("accuracy", rows.labels, rows),
    }
    ranges = [line._replace(event=TOP_CLASS, of_top_class=True) for line in ranges_of(rows)]
    return TopClassEvaluation(len(rows.labels), list(classes), metrics, ranges)


def _wrong_or_right(is_right: ArrayLike, n_rows: int) -> Array:
    """Labels of two classes: 0 for wrong, and 1 for right."""
    values = np.asarray(is_right)
    if values.shape != (n_rows,):
        raise DataError(f"is_right must have shape ({n_rows},), as confidence has; got {values.shape}")
    if others := [value for value in dict.fromkeys(values.tolist()) if value not in {False, True}]:
        raise DataError(f"is_right must hold True and False, or 1 and 0; got {others[0]!r}")
    return values.astype(np.intp)
