"""How well calibrated predictions are, with the uncertainty of each figure."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.predictions.loading import Predictions
from bir_bench.progress import progress
from bir_bench.report.grids import Document, Entry, Grid
from recalibrators import metrics
from recalibrators.simplex import softmax

UPPER_BOUNDS = {"l1_ce": 2.0, "brier": 2.0, "log_loss": np.inf}


class Finding(NamedTuple):
    """A metric with its 95% interval, and for a binned error, its mean if labels followed the predictions."""

    metric: str
    value: float
    low: float
    high: float
    if_calibrated: float | None


def probabilities_of(predictions: Predictions) -> np.ndarray:
    """The scores as probabilities."""
    return softmax(predictions.scores) if predictions.kind == "logits" else predictions.scores


def evaluate(predictions: Predictions, seed: int) -> list[Finding]:
    """The six metrics.

    An interval is the value ± t·(bootstrap standard error). Resampling repeats rows, which raises binned
    errors further, so percentiles would often miss the value itself.
    """
    p, y, rng = probabilities_of(predictions), predictions.labels, np.random.default_rng(seed)
    n_resamples, cumulative = int(np.clip(5e7 / p.size, 20, 400)), p[:, :-1].cumsum(axis=1)

    def measure(labels: np.ndarray, probabilities: np.ndarray) -> list[float]:
        return list(metrics.evaluate(labels, probabilities, classes=np.arange(p.shape[1])).values())

    resampled, simulated = [], []
    with progress("Resampling", n_resamples, quiet_start=True) as advance:
        for step in range(n_resamples):
            rows = np.sort(rng.integers(len(y), size=len(y)))
            resampled.append(measure(y[rows], p[rows]))
            if step % 4 == 0:
                simulated.append(measure((cumulative <= rng.random((len(y), 1))).sum(axis=1), p))
            advance()
    margins = stats.t.ppf(0.975, n_resamples - 1) * np.std(resampled, axis=0, ddof=1)
    return [
        Finding(
            name,
            value,
            max(value - margin, 0.0),
            min(value + margin, UPPER_BOUNDS.get(name, 1.0)),
            ideal if name.endswith("_ce") else None,
        )
        for name, value, margin, ideal in zip(
            metrics.METRICS, measure(y, p), margins.tolist(), np.mean(simulated, axis=0).tolist(), strict=True
        )
    ]


def as_document(predictions: Predictions, findings: list[Finding]) -> Document:
    """The table that a person reads."""
    lines = [
        (
            f.metric,
            [
                Entry(f"{f.value:.4f}"),
                Entry(f"  {f.low:.4f} to {f.high:.4f}"),
                Entry("" if f.if_calibrated is None else f"{f.if_calibrated:.4f}"),
            ],
        )
        for f in findings
    ]
    title = f"{len(predictions.labels):,} rows, {len(predictions.classes)} classes"
    note = (
        '"If calibrated" is what these same predictions would score if the labels followed them exactly. '
        "Binned errors are above 0 even then, so only the excess is miscalibration."
    )
    return Document([Grid(title, ["metric", "value", "95% interval", " if calibrated"], [lines])], [note])
