"""One record for each metric. Studies, `evaluate` and its gates know a metric only from here.

To add one, write its function and give it a line in `TABLE`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.rows import Rows, already_checked
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics import binned, ranking, scores
from recalibrators.metrics.binned import N_INTERVALS


@dataclass(frozen=True)
class Metric:
    """All that is known of a metric."""

    #: It takes labels and probabilities, and the keywords `classes` and `sample_weight`. Its name is the
    #: metric's.
    function: Callable[..., float]
    #: As it stands within a sentence.
    title: str
    #: Each row's value, if the metric is their mean. `evaluate` then reports it, with an interval.
    by_row: scores.RowScore | None = None
    higher_is_better: bool = False
    #: Its values lie between 0 and this.
    bound: float = 1.0
    #: Whether only the true probabilities minimise it. Summaries rank by these, and `evaluate` splits them.
    is_proper: bool = False
    #: Whether a constant prediction does well by it, as by every binned error.
    can_be_gamed: bool = False
    #: Whether tables show it without being asked.
    is_default: bool = False

    @property
    def name(self) -> str:
        """What options and stored files call it."""
        return self.function.__name__

    @property
    def heading(self) -> str:
        """The title, at the start of a line."""
        return self.title[0].upper() + self.title[1:]


_RECORDS = (
    Metric(binned.l1_ce, "L1 calibration error", bound=2.0, can_be_gamed=True, is_default=True),
    Metric(binned.classwise_ce, "classwise calibration error", can_be_gamed=True, is_default=True),
    Metric(binned.confidence_ce, "confidence calibration error", can_be_gamed=True, is_default=True),
    Metric(scores.accuracy, "accuracy", scores.hits, higher_is_better=True, is_default=True),
    Metric(scores.brier, "Brier score", scores.squared_errors, bound=2.0, is_proper=True, is_default=True),
    Metric(
        scores.log_loss,
        "log loss",
        scores.log_losses,
        bound=-np.log(scores.LOG_LOSS_CLIP),
        is_proper=True,
        is_default=True,
    ),
    Metric(binned.adaptive_ce, "adaptive calibration error", can_be_gamed=True),
    Metric(ranking.auc, "AUC", higher_is_better=True),
    Metric(ranking.average_precision, "average precision", higher_is_better=True),
)
TABLE = {metric.name: metric for metric in _RECORDS}


def default_metrics() -> tuple[str, ...]:
    """The names of those that tables show without being asked."""
    return tuple(name for name, metric in TABLE.items() if metric.is_default)


def proper_scores() -> tuple[str, ...]:
    """The names of the proper scores."""
    return tuple(name for name, metric in TABLE.items() if metric.is_proper)


def row_scores() -> dict[str, scores.RowScore]:
    """The per-row form of each metric that has one."""
    return {name: metric.by_row for name, metric in TABLE.items() if metric.by_row}


@with_shared_text
def evaluate(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> dict[str, float]:
    """Compute six metrics at once, as bare numbers.

    For intervals and a verdict, use `recalibrators.evaluate`.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins

    Returns
    -------
    dict
        `l1_ce`, `classwise_ce`, `confidence_ce`, `accuracy`, `brier` and `log_loss`, by name.

    Examples
    --------
    $three_classes
    >>> figures = rc.metrics.evaluate(y, scores)
    >>> round(figures["confidence_ce"], 3), figures["accuracy"]
    (0.3, 0.6)
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    shared = {
        "classes": np.arange(len(rows.classes)),
        "sample_weight": rows.weights,
        "input_kind": input_kind,
    }
    with_bins = shared | {"n_bins": n_bins, "bins": bins}
    with already_checked():
        return {
            name: metric.function(rows.labels, rows.table, **(shared if metric.by_row else with_bins))
            for name, metric in TABLE.items()
            if metric.is_default
        }
