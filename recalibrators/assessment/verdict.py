"""What `evaluate` returns: the verdict, the way in which predictions are off, and how that reads."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recalibrators.assessment.gain import Fitting, Inputs, sample_to_fit
from recalibrators.assessment.uncertainty import MIN_ROWS, Estimate
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import Document, Entry, Grid, Printed, counted
from recalibrators.metrics import LOG_LOSS_CLIP, residuals

#: A saving is too small to matter below this share of the log loss, or below that amount.
SMALL_SHARE, SMALL_AMOUNT = 0.05, 0.002
#: A saving shows only once it adds up to about this much over all outcomes.
VISIBLE_TOTAL = 8
#: `l1_ce` gets a note if this share of the rows has fewer than that many rows in its bin.
SPARSE_SHARE, SPARSE_ROWS = 0.25, 10
#: A fault is named if it accounts for this share of the saving.
NOTABLE = 0.1
MOST_NAMED = 3
IF_CALIBRATED = (
    '"If calibrated" is what these same predictions would score if the labels followed them exactly. '
    "Binned errors are above 0 even then, so only the excess is miscalibration."
)
ONLY_TWO = "The other metrics, the verdict and recalibrating need every class's score."


class Finding(NamedTuple):
    """A metric with its 95% interval, and for a binned error, its mean if labels followed the predictions."""

    metric: str
    value: float
    low: float
    high: float
    if_calibrated: float | None


class Split(NamedTuple):
    """A loss as the sum of what recalibrating would save, with its 95% interval, and what would remain."""

    saved: Estimate
    remaining: float


class Evidence(NamedTuple):
    """How many rows or groups (`unit`) there are, what they count as by weight, and their outcomes."""

    unit: str
    n_units: int
    n_effective: float
    n_outcomes: float


class Measured(Printed):
    """Some `metrics` of the `n_rows` rows that have weight."""

    #: What to show once under several results, each of which has a subject.
    SHARED_NOTE = IF_CALIBRATED

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]

    def to_dict(self) -> dict[str, Any]:
        """What `bir-bench evaluate --format json` writes."""
        metrics = [finding._asdict() for finding in self.metrics.values()]
        return {"rows": self.n_rows, "classes": self.classes, "metrics": metrics}


@dataclass(frozen=True, repr=False)
class Evaluation(Measured):
    """What `evaluate` found. It prints as the command's tables.

    Attributes
    ----------
    verdict : one sentence on whether the model is miscalibrated, by how much and how, and what to do
    miscalibrated : whether the gain's whole interval is above 0
    conclusive : False if there are too few rows to tell
    gain : the held-out log loss that recalibrating would save, as `value`, `low` and `high`
    metrics : each of the six metrics by name, as `value`, `low`, `high` and `if_calibrated`
    splits : for "log_loss" and "brier", what would be `saved`, and what would be `remaining`
    faults : the ways in which a miscalibrated model is off, such as "too confident"
    informative : whether the log loss, after recalibrating if needed, is clearly below the class frequencies'
    sparse_share : the share of rows with fewer than 10 rows in their bin of `l1_ce`
    n_rows, classes, evidence : the rows that have weight, the class of each column, and the effective counts
    """

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]
    splits: dict[str, Split]
    faults: list[str]
    informative: bool
    sparse_share: float
    evidence: Evidence

    @property
    def gain(self) -> Estimate:
        return self.splits["log_loss"].saved

    @property
    def miscalibrated(self) -> bool:
        return self.gain.low > 0

    @property
    def conclusive(self) -> bool:
        small = max(SMALL_SHARE * self.metrics["log_loss"].value, SMALL_AMOUNT)
        return self.miscalibrated or self._possible_gain <= small

    @property
    def _possible_gain(self) -> float:
        """The largest gain that these rows could hide."""
        value, low, high = self.gain
        return max(high, value - low, VISIBLE_TOTAL / self.evidence.n_outcomes)

    @property
    def verdict(self) -> str:
        return self.sentence("rc.compare")

    def sentence(self, compare: str) -> str:
        """The verdict, where `compare` is what the reader would run to compare calibrators."""
        if self.miscalibrated:
            share = self.gain.value / self.metrics["log_loss"].value
            return (
                f"The model is miscalibrated: it is {_listed(self.faults)}; recalibrating would "
                f"lower its log loss by {self.gain.value:.2g} ({_percent(share)}), so run {compare} "
                "to choose a method."
            )
        unit, n_units, n_effective, _ = self.evidence
        if not self.conclusive:
            worth = f", which by weight count as {n_effective:.0f}" if n_effective < 0.8 * n_units else ""
            return (
                f"Too few {unit}s ({n_units:,}{worth}) to tell whether the model is calibrated: "
                f"evaluate it on more {unit}s."
            )
        if not self.informative:
            return (
                "The model looks calibrated, but is no better than the class frequencies as far as these "
                "rows show, so improve the model itself: recalibrating will not help."
            )
        return (
            f"The model looks calibrated: recalibrating would lower its log loss by at most "
            f"{self._possible_gain:.2g}, so keep the scores as they are."
        )

    def documents(self, compare: str = "rc.compare", subject: str = "") -> list[Document]:
        """The verdict, and then the tables. `subject` says which rows these are."""
        start = f"{subject}: " if subject else ""
        title = f"{start}{counted(self.n_rows, 'row')}, {len(self.classes):,} classes"
        grids = [_metrics_grid(title, self.metrics)]
        if self.evidence.n_effective >= MIN_ROWS:
            lines = [(name, _entries(*saved, remaining)) for name, (saved, remaining) in self.splits.items()]
            heads = ["loss", "would save", "95% interval", " would remain"]
            grids.append(Grid(f"{start}Recalibrating, on held-out rows", heads, [lines]))
        notes = []
        if self.miscalibrated and not self.informative:
            notes.append(
                f"{start}Even recalibrated, the model is not clearly better than the class frequencies. "
                "Are the labels in the order of the scores' rows?"
            )
        if self.sparse_share > SPARSE_SHARE:
            notes.append(
                f"{start}l1_ce has too few rows in a bin to mean anything here: {self.sparse_share:.0%} "
                f"of the rows are in bins of fewer than {SPARSE_ROWS}."
            )
        if not subject:
            notes.append(IF_CALIBRATED)
        return [Document([], [start + self.sentence(compare)]), Document(grids, notes)]


@dataclass(frozen=True, repr=False)
class TopClassEvaluation(Measured):
    """The two `metrics` that need no other class's score, on the `n_rows` that have weight."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]

    def documents(self, compare: str = "", subject: str = "") -> list[Document]:
        """As `Evaluation.documents`, but with no verdict, and so no use for `compare`."""
        start = f"{subject}: " if subject else ""
        title = f"{start}{counted(self.n_rows, 'row')}, top class only"
        return [Document([_metrics_grid(title, self.metrics)], [] if subject else [ONLY_TWO, IF_CALIBRATED])]


def _metrics_grid(title: str, metrics: dict[str, Finding]) -> Grid:
    """A line for each metric."""
    lines = [(f.metric, _entries(*f[1:])) for f in metrics.values()]
    return Grid(title, ["metric", "value", "95% interval", " if calibrated"], [lines])


def _entries(value: float, low: float, high: float, last: float | None) -> list[Entry]:
    texts = f"{value:z.4f}", f"  {low:z.4f} to {high:z.4f}", "" if last is None else f"{last:.4f}"
    return [*map(Entry, texts)]


def _listed(phrases: list[str]) -> str:
    return " and ".join(phrases) if len(phrases) < 3 else f"{', '.join(phrases[:-1])}, and {phrases[-1]}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def faults(rows: Rows, savings: Array, rng: np.random.Generator) -> list[str]:
    """Phrases that follow "it is". `rows` hold probabilities; `savings` are held-out, in log loss."""
    ruled_out = rows.table[np.arange(len(savings)), rows.labels] <= LOG_LOSS_CLIP
    parts, found = rows.weights * savings, []
    # Rows whose true class was ruled out would make even a timid model look too confident.
    if not ruled_out.all():
        saving = parts[~ruled_out].sum() / rows.weights[~ruled_out].sum()
        found = _systematic_faults(sample_to_fit(rows, ~ruled_out, rng), saving)
    if parts[ruled_out].sum() > NOTABLE * parts.sum():
        found.append(f"certain that the true class is impossible in {counted(ruled_out.sum(), 'row')}")
    return found or ["off in no simple way"]


def _systematic_faults(rows: Rows, saving: float) -> list[str]:
    """A temperature and class biases are each blamed for what the other cannot mend."""
    fitting = Fitting(Inputs.of(rows.table, 1e-100), rows.labels, rows.weights)
    fits = [fitting.solve(names) for names in (["slope"], ["bias"], ["slope", "bias"])]
    by_slope, by_bias, by_both = (
        fitting.loss(rows.table) - fitting.loss(fitting.inputs.probabilities(terms)) for terms in fits
    )
    # Each parameter saves a half by chance alone, on the rows that it was fitted on.
    by_chance, total = (len(rows.classes) - 1) / 2, saving * rows.weights.sum()
    notable = max(NOTABLE * total, 3)
    notable_bias = max(notable, 3 * np.sqrt(by_chance)) + by_chance
    sloped, biased = by_both - by_bias > notable, by_both - by_slope > notable_bias
    if not (sloped or biased):  # either may stand in for the other, as with a rare class
        sloped = by_slope > max(notable, by_bias - by_chance)
        biased = not sloped and by_bias > notable_bias
    terms, found = fits[2 if biased else 0], []
    if biased:
        unmended = fitting.inputs.probabilities(terms | {"bias": 0 * terms["bias"]})
        found.append(_bias(residuals(rows.labels, unmended, rows.weights).sum(axis=0), rows.classes))
    if sloped:
        found.append("too confident" if terms["slope"][0] < 0 else "too timid")
    if by_slope > by_bias:
        found.reverse()
    if total > 2 * max(by_both - by_chance, 3):
        found.append("off in a way that no temperature or class bias mends")
    return found


def _bias(excess: Array, classes: Array) -> str:
    """Names the classes that get the most probability beyond their due, or those that stand out by lack."""
    direction, excess = ("against", -excess) if -excess.min() > 2 * excess.max() else ("toward", excess)
    worst = [c for c in np.argsort(-excess) if excess[c] >= excess.max() / 2]
    names = ", ".join(repr(name) for name in classes[worst[:MOST_NAMED]].tolist())
    more = f" and {len(worst) - MOST_NAMED} more" if len(worst) > MOST_NAMED else ""
    return f"biased {direction} {'class' if len(worst) == 1 else 'classes'} {names}{more}"
