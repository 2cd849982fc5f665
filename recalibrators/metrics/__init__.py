"""Calibration errors, proper scores and measures of ranking. They read input as `Calibrator.fit` does."""

from collections.abc import Callable

import numpy as np

from recalibrators.metrics.binned import N_INTERVALS, Bins, adaptive_ce, classwise_ce, confidence_ce, l1_ce
from recalibrators.metrics.curves import wilson_interval
from recalibrators.metrics.ranking import auc, average_precision
from recalibrators.metrics.scores import LOG_LOSS_CLIP, accuracy, brier, log_loss, residuals, top_class
from recalibrators.metrics.table import TABLE, Metric, default_metrics, evaluate, row_scores

# Only users' programs read these three.
#: The six default metrics, and the per-row form of each that is a mean over rows.
METRICS: dict[str, Callable[..., float]] = {name: TABLE[name].function for name in default_metrics()}
ROW_SCORES = row_scores()
#: Where one interval ends and the next begins, by default.
EDGES = {kind: Bins(kind).starts((), np.empty(0)) for kind in ("equal", "paper")}

__all__ = [
    "EDGES",
    "LOG_LOSS_CLIP",
    "METRICS",
    "N_INTERVALS",
    "ROW_SCORES",
    "TABLE",
    "Metric",
    "accuracy",
    "adaptive_ce",
    "auc",
    "average_precision",
    "brier",
    "classwise_ce",
    "confidence_ce",
    "evaluate",
    "l1_ce",
    "log_loss",
    "residuals",
    "top_class",
    "wilson_interval",
]
