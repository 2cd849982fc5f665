"""What a fitted calibrator changes on new rows."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from recalibrators.assessment.evaluation import Options, evaluate_rows
from recalibrators.assessment.gain import proper_row_scores
from recalibrators.assessment.results import FORMAT_VERSION, Evaluation, plain
from recalibrators.assessment.tables import IF_CALIBRATED
from recalibrators.assessment.uncertainty import Estimate, difference_with_interval
from recalibrators.assessment.words import called
from recalibrators.checks.fingerprints import warn_if_fitted_on
from recalibrators.checks.labels import column_order, headers_of
from recalibrators.checks.rows import Rows
from recalibrators.checks.scores import score_table
from recalibrators.display import Document, Entry, Grid, Printed, counted
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import require_probabilities
from recalibrators.metrics.binned import N_INTERVALS
from recalibrators.metrics.curves import positive_column

SHOWN = ("log_loss", "brier", "confidence_ce", "accuracy", "slope", "auc", "average_precision")


@dataclass(frozen=True, repr=False)
class Change(Printed):
    """The result of `before_after`. Print it to see both verdicts, and the metrics side by side.

    Attributes
    ----------
    before, after : Evaluation
        The evaluations of the scores as they came, and of the calibrator's output.
    losses : dict
        For "log_loss" and "brier", the change as `value`, with a 95% interval from `low` to `high`.
        A negative change is an improvement.
    n_changed : int
        The number of rows whose top class is now another.
    threshold : float or None
        With two classes, the calibrated probability of ``before.main_class`` that makes the decisions
        which a threshold of 0.5 made before. With more classes it is None.
    n_other_decisions : int
        The number of rows that this threshold decides otherwise, as the calibrator ties or reorders them.

    Examples
    --------
    >>> import recalibrators as rc
    >>> calibrator = rc.make("ts").fit([0.99] * 100, [0, 0, 1, 1, 1] * 20)
    >>> change = rc.before_after(calibrator, [0, 0, 1, 1, 1] * 80, [0.99] * 400)
    >>> round(change.losses["log_loss"].value, 1), change.n_changed
    (-1.2, 0)
    """

    before: Evaluation
    after: Evaluation
    losses: dict[str, Estimate]
    n_changed: int
    threshold: float | None = None
    n_other_decisions: int = 0

    def to_records(self) -> list[dict[str, Any]]:
        """Convert the table to flat dicts, which ``pd.DataFrame`` takes as they are.

        Returns
        -------
        list of dict
            Each `metric` with its value `before` and `after`, and its `change`. That of a loss has a 95%
            interval from `low` to `high`.
        """
        records = []
        for name in SHOWN:
            before, after = (each.figures()[name].value for each in (self.before, self.after))
            _, low, high = self.losses.get(name, (None, None, None))
            if math.isfinite(before + after):
                records.append(
                    {
                        "metric": name,
                        "before": before,
                        "after": after,
                        "change": after - before,
                        "low": low,
                        "high": high,
                    }
                )
        return records

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain values.

        Returns
        -------
        dict
            What ``bir-bench evaluate --model MODEL --format json`` writes.
        """
        return {
            "format": "bir-bench before and after",
            "version": FORMAT_VERSION,
            "before": self.before.to_dict(),
            "after": self.after.to_dict(),
            "change": {name: plain(change) for name, change in self.losses.items()},
            "top_classes_changed": self.n_changed,
            "threshold": self.threshold,
            "other_decisions": self.n_other_decisions,
        }

    @with_shared_text
    def documents(self, compare: str = "", subject: str = "") -> list[Document]:
        """Lay out both verdicts, the figures side by side, and what becomes of decisions.

        $documents
        """
        start = f"{subject}: " if subject else ""
        lines = []
        for name, before, after, change, low, high in map(dict.values, self.to_records()):
            interval = "" if low is None else f"  {low:+z.4f} to {high:+z.4f}"
            lines.append(
                (name, [*map(Entry, (f"{before:.4f}", f"{after:.4f}", f"{change:+z.4f}", interval))])
            )
        title = f"{start}{counted(self.before.n_rows, 'row')}, {len(self.before.classes):,} classes"
        grid = Grid(title, ["metric", "before", "after", "change", "95% interval"], [lines])
        verdicts = [f"Before: {self.before.finding()}", f"After: {self.after.finding()}", self._effect()]
        notes = [start + note for note in self._decisions()] + ([] if subject else self.shared_notes())
        return [Document([], [start + verdict for verdict in verdicts]), Document([grid], notes)]

    def shared_notes(self) -> list[str]:
        """Give the notes that are shown once under several results.

        Returns
        -------
        list of str
            What holds for any rows of these classes.
        """
        return [note for note in self.before.shared_notes() if note != IF_CALIBRATED]

    def _effect(self) -> str:
        value, low, high = self.losses["log_loss"]
        share = f"{abs(value) / max(self.before.metrics['log_loss'].value, 1e-300):.1%}"
        if high < 0:
            return f"The calibrator clearly lowers the log loss, by {share}."
        if low > 0:
            return f"The calibrator clearly raises the log loss, by {share}: do not use it on such rows."
        return "These rows show no clear change in the log loss."

    def _decisions(self) -> list[str]:
        notes = [f"The top class changed in {self.n_changed:,} of {counted(self.before.n_rows, 'row')}."]
        if self.threshold is not None:
            but = f", in all but {counted(self.n_other_decisions, 'row')}" if self.n_other_decisions else ""
            notes.append(
                f"A threshold of {self.threshold:g} on {called(self.before.main_class)} now makes the same "
                f"decisions as 0.5 did{but}, for a rule that acts at or above it."
            )
        return notes


@with_shared_text
def before_after(
    calibrator: Any,
    y: ArrayLike,
    scores: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    random_state: int | None = 0,
) -> Change:
    """Evaluate scores before and after a fitted calibrator, to see whether it helps on new rows.

    Parameters
    ----------
    calibrator : Calibrator
        A fitted calibrator. One from this package warns if it was fitted on these same rows.
    $y
    scores : array-like of shape (n, d) or (n,)
        The model's uncalibrated scores, as the calibrator's `predict_proba` takes them.
    $weights_and_groups
    $n_bins
    $bins
    $seed

    Returns
    -------
    Change
        Both evaluations, and the change in each loss with its interval.

    Examples
    --------
    >>> import recalibrators as rc
    >>> calibrator = rc.make("ts").fit([0.99] * 100, [0, 0, 1, 1, 1] * 20)
    >>> change = rc.before_after(calibrator, [0, 0, 1, 1, 1] * 80, [0.99] * 400)
    >>> change.before.miscalibrated, change.after.miscalibrated
    (True, False)
    """
    rows = rows_for(calibrator, y, scores, sample_weight=sample_weight, groups=groups).cleaned()
    warn_if_fitted_on(calibrator, rows.table, rows.labels)
    return change_in_rows(calibrator, rows, Options(n_bins, bins, random_state))


def rows_for(calibrator: Any, y: ArrayLike, scores: ArrayLike, **about: Any) -> Rows:
    """New rows, read with the classes and the kind of scores of a fitted calibrator."""
    check_is_fitted(calibrator)
    kind = getattr(calibrator, "input_kind", "probabilities")
    classes = np.asarray(calibrator.classes_)
    table = score_table(scores)
    order = column_order(headers_of(scores), getattr(calibrator, "headers_", None), classes)
    return Rows.read(table[:, order] if order else table, y, input_kind=kind, classes=classes, **about)


def change_in_rows(calibrator: Any, rows: Rows, options: Options) -> Change:
    """`before_after`, for rows that are checked and cleaned."""
    before = rows.as_probabilities()
    after = replace(
        before, table=require_probabilities(np.asarray(calibrator.predict_proba(rows.table))), logs=None
    )
    losses = {}
    for name, score in proper_row_scores().items():
        differences = score(rows.labels, after.table) - score(rows.labels, before.table)
        losses[name] = difference_with_interval(differences, rows)
    change = Change(
        evaluate_rows(before, options),
        evaluate_rows(after, options),
        losses,
        int(np.count_nonzero(before.table.argmax(axis=1) != after.table.argmax(axis=1))),
    )
    if len(rows.classes) > 2:
        return change
    column = positive_column(rows)
    even_odds = np.full((1, 2), 0.0 if rows.input_kind == "logits" else 0.5)
    at_half = calibrator.predict_proba(even_odds)[0, column]
    threshold, n_other = _same_decisions(before.table[:, column] >= 0.5, after.table[:, column], at_half)
    return replace(change, threshold=threshold, n_other_decisions=n_other)


def _same_decisions(acted: np.ndarray, calibrated: np.ndarray, at_half: float) -> tuple[float, int]:
    """The calibrated threshold that best repeats the old decisions, and the number of rows where it fails.

    The candidates are the calibrator's output for 0.5, rounded to three to six digits, and one last digit to
    either side of that, since a step may reach to both sides of 0.5.
    """
    candidates = []
    for digits in range(3, 7):
        unit = 10.0 ** (math.floor(math.log10(max(at_half, 1e-300))) + 1 - digits)
        candidates += [float(f"{at_half + shift:.{digits}g}") for shift in (0, -unit, unit)]
    errors = [int(np.count_nonzero((calibrated >= threshold) != acted)) for threshold in candidates]
    return candidates[int(np.argmin(errors))], min(errors)
