"""What `evaluate` and `evaluate_top_class` return."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any

from recalibrators.assessment import tables, words
from recalibrators.assessment.finding import Finding, Measurements, MetricEstimate, findings_of
from recalibrators.assessment.verdict import has_fault, verdict_of
from recalibrators.checks.errors import check_choice
from recalibrators.display import Document, Printed, counted
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.curves import Range
from recalibrators.metrics.table import default_metrics, row_scores

FORMAT_VERSION = 1


class Result(Printed):
    """Some `metrics` of the `n_rows` rows that have weight."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, MetricEstimate]
    ranges: list[Range]

    @abstractmethod
    def shared_notes(self) -> list[str]:
        """Give the notes that are shown once under several results.

        Returns
        -------
        list of str
            What holds for any rows of these classes.
        """

    def figures(self) -> dict[str, Any]:
        """Collect all figures that have an interval.

        Returns
        -------
        dict
            Each figure by name, with its `value`, and its 95% interval from `low` to `high`.
        """
        return dict(self.metrics)

    def to_records(self, table: str = "metrics") -> list[dict[str, Any]]:
        """Convert one of the tables to flat dicts, which ``pd.DataFrame`` takes as they are.

        Parameters
        ----------
        table : {"metrics", "ranges", "rates"}, default="metrics"
            Which table. The last two have all lines, also those that printing leaves out. A result for the
            top class alone has no rates.

        Returns
        -------
        list of dict
            One for each line.
        """
        records = self._tables()
        check_choice("table", table, records)
        return records[table]

    def _tables(self) -> dict[str, list[dict[str, Any]]]:
        return {
            "metrics": [metric._asdict() for metric in self.metrics.values()],
            "ranges": [line._asdict() for line in self.ranges],
        }

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain values.

        Returns
        -------
        dict
            What ``bir-bench evaluate --format json`` writes.
        """
        return {
            "format": "bir-bench evaluation",
            "version": FORMAT_VERSION,
            "rows": self.n_rows,
            "classes": self.classes,
            "metrics": [metric._asdict() for metric in self.metrics.values()],
        }


@with_shared_text
@dataclass(frozen=True, repr=False)
class Evaluation(Measurements, Result):
    """The result of `evaluate`. Print it to see the verdict and the tables.

    Start with `verdict`, or with `sentence` for the same in words. An *estimate* below is a named tuple of a
    `value` and the `low` and `high` ends of its 95% interval. It is NaN if the rows do not determine it.

    Attributes
    ----------
    metrics : dict
        "l1_ce", "classwise_ce", "confidence_ce" (the ECE), "accuracy", "brier" and "log_loss", each with
        `value`, `low` and `high`. The first three also have `if_calibrated`: the error that a calibrated
        model would show on this many rows.
    faults : list of str
        The ways in which a miscalibrated model is off, such as "too confident".
    rates : dict
        For each class, its mean `predicted` probability, its `observed` share with `low` and `high`, its
        number of `cases`, and the `p_value` of the difference.
    ranges : list of named tuples
        Predicted against observed by range of predicted probability. Each has its `label`, its ends `low` and
        `high`, its number of `rows`, their mean `predicted` and `observed`, and whether it `is_off`: clearly,
        and by 1.5 times in odds. Its `event` is the positive class of two. With more classes, the ranges of
        the event "confidence" come first, which are `of_top_class`, and then those of each class.
    slope, intercept : estimate
        The calibration slope and intercept, ideally 1 and 0. A slope below 1 means overconfidence. The
        intercept is fitted with the slope held at 1.
    n_certain : int
        The number of rows that the intercept leaves out, as their probability is exactly 0 or 1. With two
        classes, the slope does too.
    slope_p_value : float
        The p-value of the test that the slope is 1.
    auc, average_precision : estimate
        How well the scores rank the rows. Beyond two classes, these are means of each class against the rest.
    main_class : label
        The class of the intercept: the positive class of two, or else the one whose rate is worst.
    splits : dict
        For "log_loss" and "brier", the estimate of what recalibrating would have `saved`, and the loss
        `remaining` after it.
    informative : bool
        Whether the scores clearly tell more than the class frequencies do.
    confidence : float
        The mean probability of the top class.
    sparse_share : float
        The share of the rows whose bin of "l1_ce" has fewer than 10 rows.
    n_rows : int
        The number of rows with a weight above 0.
    classes : list
        The class of each score column.
    evidence : named tuple
        The independent `unit` ("row" or "group"), their number `n_units`, and `n_effective`, the number
        that they are worth given their weights. `n_outcomes` is the same for independent labels.

    Examples
    --------
    $three_classes
    >>> result = rc.evaluate(y, scores)
    >>> result.miscalibrated, round(result.gain.value, 1)
    (True, 0.3)
    >>> round(result.metrics["confidence_ce"].value, 2)
    0.3
    """

    @property
    def verdict(self) -> str:
        """One of "miscalibrated", "slightly off", "calibrated", "too few rows" and "uninformative".

        "slightly off" is a real fault that is too small to be worth correcting. "uninformative" is a model
        that looks calibrated, but is no better than the class frequencies.
        """
        return verdict_of(self)

    @property
    def miscalibrated(self) -> bool:
        """Whether a test found a fault, so that the verdict is "miscalibrated" or "slightly off"."""
        return has_fault(self)

    @property
    def findings(self) -> list[Finding]:
        """The results of the tests, as named tuples, from which the verdict follows.

        Each says what was `tested` and of which `subject`, the `predicted` and the `observed` value, and the
        `p_value`. One that `is_clear` and `is_material` makes the verdict "miscalibrated".
        """
        return findings_of(self)

    @property
    def conclusive(self) -> bool:
        """Whether there are enough rows for a verdict."""
        return self.verdict != "too few rows"

    def sentence(self, compare: str = "rc.compare") -> str:
        """Put the verdict in words, with what to do next.

        Parameters
        ----------
        compare : str, default="rc.compare"
            What the advice should tell the reader to run in order to compare calibrators.

        Returns
        -------
        str
            The `finding`, followed by the advice.
        """
        return words.sentence(self, compare)

    def finding(self) -> str:
        """Put the verdict in words, without advice.

        Returns
        -------
        str
            The verdict, with the evidence that decided it.
        """
        return words.headline(self)

    @staticmethod
    def figure_names() -> list[str]:
        """List the figures that every evaluation has.

        Returns
        -------
        list of str
            The keys of `figures`.
        """
        return [*dict.fromkeys([*default_metrics(), *row_scores(), *tables.IDEALS])]

    def figures(self) -> dict[str, Any]:
        return self.metrics | {name: getattr(self, name) for name in tables.IDEALS}

    def to_dict(self) -> dict[str, Any]:
        added = {name: plain(each) for name, each in self.figures().items() if name not in self.metrics}
        return super().to_dict() | {
            "verdict": self.verdict,
            "miscalibrated": self.miscalibrated,
            "faults": self.faults,
            **added,
            "main_class": self.main_class,
            "rates": [{"class": label, **plain(rate)} for label, rate in self.rates.items()],
            "ranges": self.to_records("ranges"),
        }

    def _tables(self) -> dict[str, list[dict[str, Any]]]:
        return super()._tables() | {
            "metrics": [figure._asdict() for figure in tables.figure_rows(self)],
            "rates": [{"class": label, **rate._asdict()} for label, rate in self.rates.items()],
        }

    @with_shared_text
    def documents(self, compare: str = "rc.compare", subject: str = "") -> list[Document]:
        """Lay out the verdict, and then the tables.

        $documents
        """
        prefix = f"{subject}: " if subject else ""
        title = f"{prefix}{counted(self.n_rows, 'row')}, {len(self.classes):,} classes"
        intercept_of = self.main_class if len(self.classes) > 2 else None
        grids = [
            *tables.rates_grids(self, prefix),
            *tables.ranges_grids(self.ranges, prefix),
            tables.figures_grid(title, tables.figure_rows(self), intercept_of),
        ]
        notes = [prefix + note for note in tables.own_notes(self)] + ([] if subject else self.shared_notes())
        return [Document([], [prefix + self.sentence(compare)]), Document(grids, notes)]

    def shared_notes(self) -> list[str]:
        return tables.shared_notes(self)


@dataclass(frozen=True, repr=False)
class TopClassEvaluation(Result):
    """The result of `evaluate_top_class`. Print it to see the table.

    Attributes
    ----------
    metrics : dict
        "confidence_ce" (the ECE) and "accuracy", each as a `value` with a 95% interval from `low` to `high`.
        The first also has `if_calibrated`: the error that a calibrated model would show on this many rows.
    ranges : list of named tuples
        Confidence against accuracy by range of confidence, as in `Evaluation`.
    n_rows : int
        The number of rows with a weight above 0.
    classes : list
        The names of the classes, if they were given.

    Examples
    --------
    >>> import recalibrators as rc
    >>> result = rc.evaluate_top_class([True, True, True, False], [0.4] * 4)
    >>> result.n_rows, result.metrics["accuracy"].value
    (4, 0.75)
    """

    n_rows: int
    classes: list[Any]
    metrics: dict[str, MetricEstimate]
    ranges: list[Range] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"ranges": []} | state)  # which older pickles lack

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"ranges": self.to_records("ranges")}

    @with_shared_text
    def documents(self, compare: str = "", subject: str = "") -> list[Document]:
        """Lay out the tables. There is no verdict, and so no advice.

        $documents
        """
        prefix = f"{subject}: " if subject else ""
        title = f"{prefix}{counted(self.n_rows, 'row')}, top class only"
        grid = tables.figures_grid(title, list(self.metrics.values()))
        notes = [prefix + note for note in tables.range_notes(self.ranges)] + (
            [] if subject else self.shared_notes()
        )
        return [Document([grid, *tables.ranges_grids(self.ranges, prefix)], notes)]

    def shared_notes(self) -> list[str]:
        return [*tables.TOP_CLASS_NOTES]


def plain(figures: Any) -> dict[str, float | None]:
    """A tuple of named numbers for JSON, which has no NaN or infinity."""
    return {name: value if math.isfinite(value) else None for name, value in figures._asdict().items()}
