"""Reliability diagrams."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure, SubFigure
from scipy import stats

from bir_bench.figures.style import BLUE, GREY, styled
from bir_bench.messages import notice
from recalibrators.checks.weights import as_counts, check_weights
from recalibrators.metrics import EDGES, N_INTERVALS

MOST_CLASSES = 23


@styled
def reliability_figure(
    probabilities: np.ndarray, labels: np.ndarray, classes: Sequence[str], weights: np.ndarray | None = None
) -> Figure:
    """A diagram of the confidence, and one for each of the most frequent classes, with row counts below."""
    shown = np.sort(np.argsort(-np.bincount(labels, minlength=len(classes)), kind="stable")[:MOST_CLASSES])
    if len(shown) < len(classes):
        notice(f"The diagrams show the {MOST_CLASSES} most frequent of the {len(classes)} classes.")
    weights = as_counts(check_weights(weights, len(labels)))
    across = min(len(shown) + 1, 4)
    down = len(shown) // across + 1
    figure = Figure(figsize=(2.6 * across, 3.1 * down))
    panels = figure.subfigures(down, across, squeeze=False).ravel()
    _diagram(
        panels[0],
        "Confidence (top class)",
        probabilities.max(axis=1),
        probabilities.argmax(axis=1) == labels,
        weights,
    )
    for panel, c in zip(panels[1:], shown, strict=False):
        _diagram(panel, f"Class {classes[c][:24]}", probabilities[:, c], labels == c, weights)
    return figure


def _diagram(
    panel: SubFigure, title: str, predicted: np.ndarray, hits: np.ndarray, weights: np.ndarray
) -> None:
    """Observed against predicted frequency in each interval, with exact 95% binomial intervals."""
    interval = np.searchsorted(EDGES["equal"], predicted)
    counts, sums, found = (np.bincount(interval, weights * x, N_INTERVALS) for x in (1, predicted, hits))
    n, k = counts[counts > 0], found[counts > 0]
    low = np.nan_to_num(stats.beta.ppf(0.025, k, n - k + 1), nan=0)
    high = np.nan_to_num(stats.beta.ppf(0.975, k + 1, n - k), nan=1)
    curve, bars = panel.subplots(2, sharex=True, height_ratios=[3, 1])
    curve.plot([0, 1], [0, 1], "--", color=GREY, linewidth=0.8)
    curve.errorbar(
        sums[counts > 0] / n,
        k / n,
        np.array([k / n - low, high - k / n]),
        fmt="o",
        color=BLUE,
        markersize=3,
        linewidth=0.7,
    )
    curve.set(title=title, ylabel="observed", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    drawn = bars.bar((np.flatnonzero(counts) + 0.5) / N_INTERVALS, n, 0.9 / N_INTERVALS, color=GREY, log=True)
    bars.bar_label(drawn, fmt="%d", fontsize=5, rotation=90, padding=1)
    bars.set(xlabel="predicted", ylabel="rows", ylim=(0.5, 40 * n.max() ** 1.4), yticks=[])
    bars.minorticks_off()
