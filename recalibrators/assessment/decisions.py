"""What follows from acting on every row whose probability reaches a threshold."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment.words import called, percentage
from recalibrators.checks.errors import DataError, Fix, check_number
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import Document, Entry, Grid, Printed
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.curves import Event, named_column, positive_column


class Decision(NamedTuple):
    """The figures of one threshold. `Decisions` describes each."""

    threshold: float
    flagged: float
    precision: float
    recall: float
    predicted: float
    cost: float
    net_benefit: float


@with_shared_text
class Decisions(Printed, list[Decision]):
    """The result of `decisions`: a list with a named tuple for each threshold. Print it to see the table.

    A row is *flagged* if its probability is at or above the tuple's `threshold`. With weights, a row counts
    as its weight. The tuple has:

    - `flagged`, the number of those rows;
    - `precision`, the share of them that have the class, and `predicted`, their mean probability. The two
      agree for a calibrated model, and both are NaN if no row is flagged;
    - `recall`, the share of the class's rows that are flagged;
    - `cost`, that of all false alarms and misses, divided by all rows. It is NaN if no costs were given;
    - `net_benefit`, which is (true alarms − false alarms·t/(1 − t)) / all rows, at the threshold t (Vickers
      and Elkin, 2006). Flagging no row has a net benefit of 0.

    Parameters
    ----------
    lines : iterable of named tuples
        The figures of each threshold.
    positive_class : label
        The class that is flagged. It is kept as an attribute.
    costs : pair of float or None
        The costs of a false alarm and of a miss. They are kept as an attribute.

    Examples
    --------
    $two_classes
    >>> (decision,) = rc.decisions(y, scores, thresholds=[0.5])
    >>> decision.flagged, round(decision.predicted, 2), decision.precision
    (100, 0.9, 0.7)
    """

    def __init__(
        self, lines: Iterable[Decision], positive_class: Any, costs: tuple[float, float] | None
    ) -> None:
        super().__init__(lines)
        self.positive_class = positive_class
        self.costs = costs

    def to_records(self) -> list[dict[str, float]]:
        """Convert the table to flat dicts, which ``pd.DataFrame`` takes as they are.

        Returns
        -------
        list of dict
            One for each threshold.
        """
        return [decision._asdict() for decision in self]

    def documents(self) -> list[Document]:
        """Lay out the table.

        Returns
        -------
        list of Document
            The table with its notes.
        """
        heads = ["threshold", "flagged", "predicted", "precision", "recall", "net benefit", "cost"]
        notes = ['"Predicted" is the precision that the scores promise.']
        if self.costs:
            false_alarm, miss = self.costs
            notes.append(
                f"The cost is per row, at {false_alarm:,g} for a false alarm and {miss:,g} for a miss. "
                f"For calibrated scores, it is least at a threshold of {implied_threshold(self.costs):.4g}."
            )
        else:
            heads.pop()
        lines = [(f"{each.threshold:.4g}", _entries(each)[: len(heads) - 1]) for each in self]
        title = f"Flagging {called(self.positive_class)[:24]} at or above a threshold"
        return [Document([Grid(title, heads, [lines])], notes)]


def _entries(decision: Decision) -> list[Entry]:
    shares = decision.predicted, decision.precision, decision.recall
    percentages = ("-" if math.isnan(share) else percentage(share) for share in shares)
    cost = f"{decision.cost:,.0f}" if decision.cost >= 1000 else f"{decision.cost:.4g}"
    return [*map(Entry, (f"{decision.flagged:,.0f}", *percentages, f"{decision.net_benefit:z.4f}", cost))]


@with_shared_text
def decisions(
    y: ArrayLike,
    p: ArrayLike,
    thresholds: float | Sequence[float] | None = None,
    costs: Sequence[float] | None = None,
    *,
    positive_class: Any = None,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> Decisions:
    """Say what happens if every row at or above a threshold is flagged.

    Parameters
    ----------
    $y
    $p
    thresholds : float or sequence of float, optional
        Probabilities from 0 to 1, also for logits. The default is the one that the costs imply for calibrated
        scores: false alarm / (false alarm + miss). It is never searched for on these rows.
    costs : pair of float, optional
        The cost of a false alarm, and that of a miss.
    positive_class : label, optional
        The class to flag, which must be given if there are more than two. The default is the class of a lone
        score column, or else the one that `evaluate` reports on.
    $classes
    $sample_weight
    $input_kind

    Returns
    -------
    Decisions
        A list with the figures of each threshold, in their order. Print it to see the table.

    Examples
    --------
    $two_classes
    >>> (decision,) = rc.decisions(y, scores, costs=(1, 3))
    >>> decision.threshold, decision.recall, decision.cost
    (0.25, 0.7, 0.6)
    """
    thresholds, costs = _checked_thresholds_and_costs(thresholds, costs)
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight)
    column = _column_to_flag(rows, positive_class)
    event = Event.of(rows.as_probabilities(), column)
    return Decisions(_decide(event, thresholds, costs), rows.classes.tolist()[column], costs)


def _checked_thresholds_and_costs(
    thresholds: Any, costs: Any
) -> tuple[list[float], tuple[float, float] | None]:
    """The thresholds to use and the two costs, from what a user gave."""
    if costs is not None:
        if np.shape(costs) != (2,):
            raise DataError(f"costs must be two numbers, for a false alarm and for a miss; got {costs!r}")
        false_alarm, miss = costs
        check_number("the cost of a false alarm", false_alarm, 0)
        check_number("the cost of a miss", miss, 0)
        if false_alarm == miss == 0:
            raise DataError("a false alarm and a miss cannot both cost 0")
        costs = float(false_alarm), float(miss)
    thresholds = [] if thresholds is None else np.ravel(thresholds).tolist()
    for threshold in thresholds:
        check_number("a threshold", threshold, 0, 1)
    if not (thresholds or costs):
        raise DataError("give thresholds, or the costs of a false alarm and of a miss")
    return [*map(float, thresholds)] or [implied_threshold(costs)], costs


def implied_threshold(costs: tuple[float, float]) -> float:
    """The probability at which flagging a row and leaving it have the same expected cost."""
    false_alarm, miss = costs
    return false_alarm / (false_alarm + miss)


def _column_to_flag(rows: Rows, positive_class: Any) -> int:
    if positive_class is not None:
        return named_column(rows, positive_class, "flag")
    if len(rows.classes) > 2:
        raise DataError(f"there are {len(rows.classes):,} classes", Fix.POSITIVE_CLASS)
    return 1 if rows.table.shape[1] == 1 else positive_column(rows)


def _decide(event: Event, thresholds: list[float], costs: tuple[float, float] | None) -> list[Decision]:
    """One pass over the rows serves all thresholds."""
    cuts, places = np.unique(thresholds, return_inverse=True)
    n_cuts_reached = np.searchsorted(cuts, _as_rounded(event.predicted), side="right")

    def totals_at_or_above(values: Any) -> list[float]:
        between_cuts = np.bincount(n_cuts_reached, values, len(cuts) + 1)
        return np.cumsum(between_cuts[::-1])[::-1].tolist()

    # The first of each list is the total of all rows.
    weights = totals_at_or_above(event.weights)
    cases = totals_at_or_above(event.weights * event.happened)
    expected = totals_at_or_above(event.weights * event.predicted)
    cost_of_false_alarm, cost_of_miss = costs or (math.nan, math.nan)
    lines = []
    for threshold, place in zip(thresholds, places + 1, strict=True):
        flagged, true_alarms = weights[place], cases[place]
        false_alarms, misses = flagged - true_alarms, cases[0] - true_alarms
        odds = threshold / (1 - threshold) if threshold < 1 else math.inf
        harm = false_alarms * odds if false_alarms else 0.0
        lines.append(
            Decision(
                threshold=threshold,
                flagged=int(flagged) if flagged.is_integer() else flagged,
                precision=_ratio(true_alarms, flagged),
                recall=_ratio(true_alarms, cases[0]),
                predicted=_ratio(expected[place], flagged),
                cost=(cost_of_false_alarm * false_alarms + cost_of_miss * misses) / weights[0],
                net_benefit=(true_alarms - harm) / weights[0],
            )
        )
    return lines


def _as_rounded(p: Array) -> Array:
    """Scores of a few decimals as they were meant: in float32, or as 1 − 0.3, 0.7 falls short of 0.7."""
    rounded = p.round(4)
    return rounded if np.allclose(p, rounded, rtol=2e-6, atol=0) else p


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
