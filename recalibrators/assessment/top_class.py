"""What can be said of predictions that give only their top class and its probability."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment.binned import confidence_cells
from recalibrators.assessment.display import Document, Printed, counted
from recalibrators.assessment.evaluation import binned_finding, finding, simulated_labels
from recalibrators.assessment.findings import IF_CALIBRATED, Finding, metrics_grid
from recalibrators.bins import N_INTERVALS, Bins
from recalibrators.checks.rows import Rows
from recalibrators.checks.scores import score_table
from recalibrators.checks.weights import as_counts, check_groups, check_weights

METRICS = ("confidence_ce", "accuracy")
ONLY_TWO = "The other metrics, the verdict and recalibrating need every class's score."


@dataclass(frozen=True, repr=False)
class TopClassEvaluation(Printed):
    """The two `metrics` that need no other class's score, on the `n_rows` that have weight."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]

    def documents(self, compare: str = "", subject: str = "") -> list[Document]:
        """As `Evaluation.documents`, but with no verdict, and so no use for `compare`."""
        start = f"{subject}: " if subject else ""
        title = f"{start}{counted(self.n_rows, 'row')}, top class only"
        return [Document([metrics_grid(title, self.metrics)], [] if subject else [ONLY_TWO, IF_CALIBRATED])]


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
    """From whether each predicted class is the true one, and its probability. The options are `evaluate`'s.

    >>> found = evaluate_top_class([True, True, True, False], [0.4] * 4)
    >>> [round(finding.value, 2) for finding in found.metrics.values()]
    [0.35, 0.75]
    """
    hits = np.asarray(is_right, dtype=bool).astype(np.intp)
    weights, groups = as_counts(check_weights(sample_weight, len(hits))), check_groups(groups, len(hits))
    rows = Rows(score_table(confidence), "probabilities", hits, np.arange(2), weights, groups).cleaned()
    cells = confidence_cells(rows.table, np.ones_like(rows.labels), rows.weights, Bins(bins, n_bins))
    simulated = simulated_labels(rows, np.random.default_rng(random_state))
    findings = binned_finding("confidence_ce", cells, rows, simulated), finding("accuracy", rows.labels, rows)
    return TopClassEvaluation(len(rows.labels), list(classes), dict(zip(METRICS, findings, strict=True)))
