"""How well calibrated predictions are, with the uncertainty of each figure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment.gain import faults, recalibrated_losses
from recalibrators.assessment.ranking import positive_column, rankings
from recalibrators.assessment.rates import class_rates, slope_and_intercept, slope_p_value
from recalibrators.assessment.uncertainty import (
    MIN_ROWS,
    Estimate,
    difference_with_interval,
    mean_with_interval,
    n_effective,
    n_independent,
    n_outcomes,
    share_with_interval,
    uniform_draws,
)
from recalibrators.assessment.verdict import (
    SPARSE_ROWS,
    Evaluation,
    Evidence,
    Finding,
    Split,
    TopClassEvaluation,
    worst_first,
)
from recalibrators.bins import N_INTERVALS, BinnedError, Bins, classwise_error, confidence_error, joint_error
from recalibrators.checks.errors import check_choice
from recalibrators.checks.rows import Rows, as_counts, check_groups, check_weights
from recalibrators.checks.scores import score_table
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics import LOG_LOSS_CLIP, ROW_SCORES

UPPER_BOUNDS = {"l1_ce": 2.0, "brier": 2.0, "log_loss": -np.log(LOG_LOSS_CLIP)}
#: Labels are simulated about until this many entries have been seen, but 2 to 100 times.
SIMULATED_ENTRIES = 1e7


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
    saves in cross-validation. The model is miscalibrated if the gain is clearly above 0, or if a class's rate
    or the calibration slope is clearly off. The ECE is reported too, but plays no part in the verdict.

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
    return evaluate_rows(rows.as_probabilities(), n_bins, bins, random_state)


def evaluate_rows(rows: Rows, n_bins: int, bins: str, random_state: int | None) -> Evaluation:
    """`evaluate`, for rows that are checked and hold probabilities."""
    check_choice("bins", bins, ("equal", "quantile"))
    binning, rng = Bins(bins, n_bins), np.random.default_rng(random_state)
    scores = {name: _row_scores(name, rows) for name in ROW_SCORES}
    remaining = recalibrated_losses(rows, rng)
    confidence, top = rows.top_class()
    binned, sparse_share = _binned_findings(rows, confidence, top, binning, rng)
    rates, classes = class_rates(rows), rows.classes.tolist()
    main = positive_column(rows) if len(classes) == 2 else classes.index(worst_first(rates)[0])
    slope, intercept = slope_and_intercept(rows, main, rng)
    auc, average_precision = rankings(rows)
    unit = "row" if rows.groups is None else "group"
    found = Evaluation(
        n_rows=len(rows.labels),
        classes=classes,
        metrics=binned | {name: _finding(name, values, rows) for name, values in scores.items()},
        splits={name: _split(scores[name], losses, rows) for name, losses in remaining.items()},
        faults=[],
        informative=auc.low > 0.5,
        sparse_share=sparse_share,
        evidence=Evidence(unit, n_independent(rows), n_effective(rows), n_outcomes(rows)),
        rates=rates,
        slope_p_value=slope_p_value(rows),
        slope=slope,
        intercept=intercept,
        auc=auc,
        average_precision=average_precision,
        main_class=classes[main],
        confidence=float(np.average(confidence, weights=rows.weights)),
    )
    if found.miscalibrated:
        has_wrong_rate = any(rate.is_off for rate in rates.values())
        found = replace(
            found, faults=faults(rows, scores["log_loss"] - remaining["log_loss"], has_wrong_rate, rng)
        )
    best_losses = (remaining if found.miscalibrated else scores)["log_loss"]
    return found if found.informative else replace(found, informative=_beats_frequencies(best_losses, rows))


def _row_scores(name: str, rows: Rows) -> Array:
    blocks = row_blocks(*rows.table.shape)
    return np.concatenate(map_blocks(lambda b: ROW_SCORES[name](rows.labels[b], rows.table[b]), blocks))


def _split(before: Array, after: Array, rows: Rows) -> Split:
    saved = difference_with_interval(before - after, rows)
    if n_effective(rows) < MIN_ROWS:
        saved = Estimate(saved.value, -np.inf, np.inf)
    return Split(saved, float(np.average(after, weights=rows.weights)))


def _beats_frequencies(log_losses: Array, rows: Rows) -> bool:
    frequencies = np.bincount(rows.labels, rows.weights) / rows.weights.sum()
    return mean_with_interval(log_losses + np.log(frequencies[rows.labels]), rows).high < 0


def _binned_findings(
    rows: Rows, confidence: Array, top: Array, bins: Bins, rng: np.random.Generator
) -> tuple[dict[str, Finding], float]:
    """The binned errors, and the share of rows in sparse cells of `l1_ce`."""
    simulated = _simulated_labels(rows, rng)
    classwise = classwise_error(rows.table.__getitem__, len(rows.classes), rows.weights, bins)
    joint = joint_error(classwise, bins)
    sparse_share = joint.share_in_cells_below(SPARSE_ROWS)
    findings = [_binned_finding("l1_ce", joint, rows, simulated)]
    del joint  # it holds a number for each class in each of up to n cells
    findings.append(_binned_finding("classwise_ce", classwise, rows, simulated))
    of_top = confidence_error(confidence, top, rows.weights, bins)
    findings.append(_binned_finding("confidence_ce", of_top, rows, simulated))
    return {each.metric: each for each in findings}, sparse_share


def _binned_finding(name: str, error: BinnedError, rows: Rows, simulated: list[Array]) -> Finding:
    """A binned error, beside its mean under the simulated labels."""
    ideal = float(np.mean([error.value(labels) for labels in simulated]))
    return _finding(name, error.by_row(rows.labels), rows, ideal)


def _finding(name: str, terms: Array, rows: Rows, if_calibrated: float | None = None) -> Finding:
    """A metric that is the mean of a term a row, with its interval."""
    estimate = share_with_interval(terms, rows) if name == "accuracy" else mean_with_interval(terms, rows)
    value, low, high = np.clip(estimate, 0, UPPER_BOUNDS.get(name, 1.0)).tolist()
    return Finding(name, value, low, high, if_calibrated)


def _simulated_labels(rows: Rows, rng: np.random.Generator) -> list[Array]:
    """Labels drawn from the predictions."""
    times = int(np.clip(SIMULATED_ENTRIES // rows.table.size, 2, 100))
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
    hits = np.asarray(is_right, dtype=bool).astype(np.intp)
    weights, groups = as_counts(check_weights(sample_weight, len(hits))), check_groups(groups, len(hits))
    rows = Rows(score_table(confidence), "probabilities", hits, np.arange(2), weights, groups).cleaned()
    error = confidence_error(rows.table[:, 1], np.ones_like(rows.labels), rows.weights, Bins(bins, n_bins))
    simulated = _simulated_labels(rows, np.random.default_rng(random_state))
    metrics = {
        "confidence_ce": _binned_finding("confidence_ce", error, rows, simulated),
        "accuracy": _finding("accuracy", rows.labels, rows),
    }
    return TopClassEvaluation(len(rows.labels), list(classes), metrics)
