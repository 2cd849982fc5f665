"""What `compare` returns: the ranked methods, the one to choose, and their table."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from recalibrators.assessment.results import FORMAT_VERSION, plain
from recalibrators.display import Document, Entry, Grid, Printed
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import Problem

N_FOLDS = 5
CONTROLS = ("none", "prior")
#: The metrics of the table, in the order of `MethodScores`.
SCORES = ("log_loss", "brier", "accuracy")
SAFE_CHOICE = "auto"


class MethodScores(NamedTuple):
    """A method's held-out scores, its difference from `none` with an interval, and seconds for one fit."""

    method: str
    log_loss: float
    brier: float
    accuracy: float
    difference: float
    low: float
    high: float
    fit_seconds: float


class Discrimination(NamedTuple):
    """How well a method's held-out output ranks the rows, and whether its ties damage that."""

    auc: float
    average_precision: float
    damage: bool = False


@with_shared_text
@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """The result of `compare`. Print it to see the ranking of the methods, and which to choose.

    Attributes
    ----------
    verdicts : list of named tuples
        One for each `method`, the best first, with its held-out `log_loss`, `brier` and `accuracy`, and its
        `fit_seconds`. `difference` is its metric minus that of the uncalibrated scores, with an interval from
        `low` to `high`. The intervals hold at 95% for all methods at once.
    tied : tuple of str
        The best method, and those that these rows cannot tell from it.
    problems : dict
        For each method without a result, its `status` ("skipped" or "failed") and the `reason`.
    rankings : dict
        For each method, its held-out `auc` and `average_precision`, and whether ties `damage` them.
    has_wrong_rate : bool
        Whether a class's predicted rate is far off, which calls for a method even if the loss hides it.
    metric : str
        The metric that ranks the methods.
    n_rows : int
        The number of rows that were used.

    Examples
    --------
    $three_classes
    >>> comparison = rc.compare(y, scores, ["ts"])
    >>> [verdict.method for verdict in comparison.verdicts]
    ['ts', 'prior', 'none']
    >>> comparison.advice
    'ts helps most: fit it on all these rows.'
    """

    metric: str
    n_rows: int
    verdicts: list[MethodScores]
    problems: dict[str, Problem]
    tied: tuple[str, ...] = ()
    rankings: dict[str, Discrimination] = field(default_factory=dict)
    has_wrong_rate: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"rankings": {}} | state)  # which older pickles lack

    @property
    def winner(self) -> str | None:
        """The name of the method to use, or None if none clearly helps. A tie goes to ``auto``."""
        better = [v for v in self.verdicts if v.difference < 0 and v.method not in CONTROLS]
        helping = [v.method for v in better if v.high < 0 or self.has_wrong_rate]
        if not helping:
            return None
        if SAFE_CHOICE in self.tied and any(v.method == SAFE_CHOICE for v in better):
            return SAFE_CHOICE
        harmless = (name for name in helping if name in self.tied and not self._ranking(name).damage)
        return next(harmless, helping[0])

    def _ranking(self, method: str) -> Discrimination:
        return self.rankings.get(method, Discrimination(np.nan, np.nan))

    def table(self) -> Document:
        """Lay out the ranking without the advice.

        Returns
        -------
        Document
            The table and its notes.
        """
        lines = []
        for v in self.verdicts:
            auc = self._ranking(v.method).auc
            texts = [
                f"{v.log_loss:.4f}",
                f"{v.brier:.4f}",
                f"{v.accuracy:.4f}",
                "" if np.isnan(auc) else f"{auc:.4f}",
            ]
            toward_zero = v.high - v.difference if v.difference < 0 else v.difference - v.low
            change = "" if v.method == "none" else f" {v.difference:+.4f} ± {toward_zero:.4f}"
            seconds = Entry(f"{v.fit_seconds:.3f}")
            lines.append((v.method, [*map(Entry, texts), Entry(change, v.high < 0), seconds]))
        title = f"{N_FOLDS}-fold cross-validation on {self.n_rows:,} rows, ranked by {self.metric}"
        return Document(
            [Grid(title, ["method", *SCORES, "auc", "against none", "fit (s)"], [lines])], self._notes()
        )

    def _notes(self) -> list[str]:
        notes = [
            "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all "
            "methods at once; ± is the distance to their end nearer 0. prior ignores the scores."
        ]
        if self.winner and len(self.tied) > 1:
            choice = f" Of those, {SAFE_CHOICE} is the safest." if self.winner == SAFE_CHOICE else ""
            notes.append(f"Tied for the lead, as far as these rows show: {', '.join(self.tied)}.{choice}")
        if self.winner and self.has_wrong_rate and not any(v.high < 0 for v in self.verdicts):
            notes.append("A class's rate is clearly off, though the losses hardly show it.")
        if damaged := [v.method for v in self.verdicts if self._ranking(v.method).damage]:
            falls = ", ".join(f"{self._ranking(name).average_precision:.2f} by {name}" for name in damaged)
            before = self._ranking("none").average_precision
            notes.append(f"Ties damage the ranking: average precision falls from {before:.2f} to {falls}.")
        return notes + [
            f"{name} {problem.status}: {problem.reason}" for name, problem in self.problems.items()
        ]

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        if self.winner is None:
            return "No method clearly helps on these rows: keep the scores as they are."
        lead = "helps most" if len(self.tied) < 2 else "is the one to choose"
        return f"{self.winner} {lead}: fit it on all these rows."

    def documents(self) -> list[Document]:
        return [self.table(), Document([], [self.advice])]

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain values.

        Returns
        -------
        dict
            What ``bir-bench compare --format json`` writes.
        """
        return {
            "format": "bir-bench comparison",
            "version": FORMAT_VERSION,
            "rows": self.n_rows,
            "metric": self.metric,
            "winner": self.winner,
            "methods": [v._asdict() | plain(self._ranking(v.method)) for v in self.verdicts],
            "gaps": [{"method": name, **vars(problem)} for name, problem in self.problems.items()],
            "tied": list(self.tied),
        }
