"""What `compare` returns: the ranked methods, the one to choose, and their table."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from recalibrators.assessment.results import FORMAT_VERSION, plain
from recalibrators.assessment.words import range_name
from recalibrators.display import Document, Entry, Grid, Line, Printed
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import Problem
from recalibrators.metrics.curves import Range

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
    ranges : list of named tuples
        The worst ranges of scores that are off, at most four, as in `Evaluation`.
    unmended : dict
        If there are such ranges: for each method, those in which its held-out output is still off.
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
    ranges: list[Range] = field(default_factory=list)
    unmended: dict[str, list[Range]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        absent_from_older_pickles: dict[str, Any] = {"rankings": {}, "ranges": [], "unmended": {}}
        self.__dict__.update(absent_from_older_pickles | state)

    @property
    def winner(self) -> str | None:
        """The name of the method to use, or None to keep the scores as they are.

        1. A method helps if its loss is clearly below that of ``none``. Where a class's rate is far off, any
           lower loss will do.
        2. If one helps, ``auto`` wins a tie for the lead. Else the best wins whose ties do no damage.
        3. If that leaves a range of scores off, a method that mends it wins instead, unless its loss is
           clearly worse.
        """
        by_loss = self._winner_by_loss()
        if not self.ranges or (by_loss and not self.unmended[by_loss]):
            return by_loss
        no_worse_than_none = [each.method for each in self._contestants() if each.low <= 0]
        acceptable = self.tied if by_loss else no_worse_than_none
        return self._safest([name for name in acceptable if not self.unmended[name]]) or by_loss

    def _contestants(self) -> list[MethodScores]:
        return [each for each in self.verdicts if each.method not in CONTROLS]

    def _winner_by_loss(self) -> str | None:
        """Steps 1 and 2 of `winner`."""
        better = [each for each in self._contestants() if each.difference < 0]
        helping = [each.method for each in better if each.high < 0 or self.has_wrong_rate]
        if not helping:
            return None
        if SAFE_CHOICE in self.tied and any(each.method == SAFE_CHOICE for each in better):
            return SAFE_CHOICE
        harmless = (name for name in helping if name in self.tied and not self._ranking(name).damage)
        return next(harmless, helping[0])

    def _safest(self, names: list[str]) -> str | None:
        """``auto``, or else the first whose ties do no damage, or else the first."""
        return min(names, key=lambda name: (name != SAFE_CHOICE, self._ranking(name).damage), default=None)

    def _ranking(self, method: str) -> Discrimination:
        return self.rankings.get(method, Discrimination(np.nan, np.nan))

    def table(self) -> Document:
        """Lay out the ranking without the advice.

        Returns
        -------
        Document
            The table and its notes.
        """
        title = f"{N_FOLDS}-fold cross-validation on {self.n_rows:,} rows, ranked by {self.metric}"
        heads = ["method", *SCORES, "auc", "against none", "fit (s)"]
        return Document([Grid(title, heads, [[*map(self._line, self.verdicts)]])], self._notes())

    def _line(self, scores: MethodScores) -> Line:
        auc = self._ranking(scores.method).auc
        texts = [f"{getattr(scores, name):.4f}" for name in SCORES] + ["" if np.isnan(auc) else f"{auc:.4f}"]
        end_nearer_zero = scores.high if scores.difference < 0 else scores.low
        margin = abs(end_nearer_zero - scores.difference)
        change = "" if scores.method == "none" else f" {scores.difference:+.4f} ± {margin:.4f}"
        return scores.method, [
            *map(Entry, texts),
            Entry(change, scores.high < 0),
            Entry(f"{scores.fit_seconds:.3f}"),
        ]

    def _notes(self) -> list[str]:
        notes = [
            "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all "
            "methods at once; ± is the distance to their end nearer 0. prior ignores the scores."
        ]
        if self.winner in self.tied and len(self.tied) > 1:
            choice = f" Of those, {SAFE_CHOICE} is the safest." if self.winner == SAFE_CHOICE else ""
            notes.append(f"Tied for the lead, as far as these rows show: {', '.join(self.tied)}.{choice}")
        if self.winner and self.has_wrong_rate and not any(each.high < 0 for each in self.verdicts):
            notes.append("A class's rate is clearly off, though the losses hardly show it.")
        if self.ranges:
            notes.append(self._note_on_ranges())
        if damaged := [each.method for each in self.verdicts if self._ranking(each.method).damage]:
            falls = ", ".join(f"{self._ranking(name).average_precision:.2f} by {name}" for name in damaged)
            before = self._ranking("none").average_precision
            notes.append(f"Ties damage the ranking: average precision falls from {before:.2f} to {falls}.")
        return notes + [
            f"{name} {problem.status}: {problem.reason}" for name, problem in self.problems.items()
        ]

    def _mending(self, line: Range) -> list[str]:
        """The methods whose held-out output is no longer off in this range, the best first."""
        return [each.method for each in self._contestants() if line not in self.unmended[each.method]]

    def _still_off(self) -> list[Range]:
        """The ranges that are off for one who follows the advice."""
        return self.unmended[self.winner] if self.winner and self.ranges else self.ranges

    def _note_on_ranges(self) -> str:
        line = (self._still_off() or self.ranges)[0]
        fault = f"The rows with {range_name(line, with_class=True)} are off"
        if not self._still_off():
            return f"{fault}, and {self.winner} mends that."
        if mending := self._mending(line):
            return f"{fault}. That is mended only by {', '.join(mending)}, at a cost in other rows."
        return f"{fault}, and none of these methods mends that."

    @property
    def advice(self) -> str:
        """What to do next, in a sentence."""
        if self.winner:
            leads_alone = self.winner == self._winner_by_loss() and self.tied in ((), (self.winner,))
            lead = "helps most" if leads_alone else "is the one to choose"
            step = f"{self.winner} {lead}: fit it on all these rows"
        else:
            step = "No method clearly helps on these rows: keep the scores as they are"
        if still_off := self._still_off():
            return f"{step}, but do not rely on the rows with {range_name(still_off[0], with_class=True)}."
        return f"{step}."

    def to_records(self) -> list[dict[str, Any]]:
        """Convert the table to flat dicts, which ``pd.DataFrame`` takes as they are.

        Returns
        -------
        list of dict
            Each method's fields in `verdicts` and in `rankings`, the best method first.
        """
        return [each._asdict() | self._ranking(each.method)._asdict() for each in self.verdicts]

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
            "methods": [each._asdict() | plain(self._ranking(each.method)) for each in self.verdicts],
            "gaps": [{"method": name, **vars(problem)} for name, problem in self.problems.items()],
            "tied": list(self.tied),
            "ranges": [line._asdict() | {"mended_by": self._mending(line)} for line in self.ranges],
        }
