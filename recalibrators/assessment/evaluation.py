"""How well calibrated predictions are, with the uncertainty of each figure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment.binned import binned_errors
from recalibrators.assessment.uncertainty import mean_with_interval
from recalibrators.bins import Bins
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics import ROW_SCORES

UPPER_BOUNDS = {"l1_ce": 2.0, "brier": 2.0, "log_loss": -np.log(1e-15)}
#: Labels are simulated about until this many entries have been seen, but 2 to 100 times.
SIMULATED_ENTRIES = 1e7


class Finding(NamedTuple):
    """A metric with its 95% interval, and for a binned error, its mean if labels followed the predictions."""

    metric: str
    value: float
    low: float
    high: float
    if_calibrated: float | None


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]


def evaluate(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    input_kind: str = "probabilities",
    random_state: int | None = 0,
) -> Evaluation:
    """The six metrics, with intervals."""
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    rows, rng = rows.cleaned(), np.random.default_rng(random_state)
    return Evaluation(len(rows.labels), rows.classes.tolist(), _findings(rows, Bins(), rng))


def _findings(rows: Rows, bins: Bins, rng: np.random.Generator) -> dict[str, Finding]:
    p, findings = rows.probabilities(), []
    simulated = _simulated_labels(p, rows, rng)
    for name, cells in binned_errors(p, rows.weights, bins):
        ideal = float(np.mean([cells.error(labels) for labels in simulated]))
        findings.append(_finding(name, cells.terms(rows.labels), rows, ideal))
    findings += [_finding(name, score(rows.labels, p), rows) for name, score in ROW_SCORES.items()]
    return {finding.metric: finding for finding in findings}


def _finding(name: str, terms: Array, rows: Rows, if_calibrated: float | None = None) -> Finding:
    value, low, high = np.clip(mean_with_interval(terms, rows), 0, UPPER_BOUNDS.get(name, 1.0)).tolist()
    return Finding(name, value, low, high, if_calibrated)


def _simulated_labels(p: Array, rows: Rows, rng: np.random.Generator) -> list[Array]:
    """Labels drawn from the predictions. Where each group has one label, its rows share one draw."""
    draw_of_row = np.arange(len(p))
    if rows.groups is not None:
        label_of_group = np.zeros(rows.groups.max() + 1, dtype=np.intp)
        label_of_group[rows.groups] = rows.labels
        draw_of_row = rows.groups if (label_of_group[rows.groups] == rows.labels).all() else draw_of_row
    cumulative = p[:, :-1].cumsum(axis=1)
    draws = rng.random((int(np.clip(SIMULATED_ENTRIES / p.size, 2, 100)), draw_of_row.max() + 1))
    return [np.count_nonzero(cumulative <= draw[draw_of_row, None], axis=1) for draw in draws]
