"""What `evaluate` returns: its figures, and the rule that turns them into a verdict."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recalibrators.assessment import wording
from recalibrators.assessment.uncertainty import NO_ESTIMATE, Estimate
from recalibrators.display import Document, Printed
from recalibrators.docstrings import with_shared_text

#: The chances of a false alarm that the tests of the rates and of the slope may take. The gain takes little.
RATES_LEVEL, SLOPE_LEVEL = 0.03, 0.015
#: A fault is slight if the gain is below this share of the log loss, and no rate is off by that share.
SLIGHT_GAIN, SLIGHT_RATE = 0.01, 0.1
#: With fewer cases, a class's rate could be half as high again as predicted, and nobody would notice.
ENOUGH_CASES = 25
#: The rows are too few if they could hide a gain of over this share of the log loss, and over that amount.
SMALL_SHARE, SMALL_AMOUNT = 0.05, 0.002
#: A saving shows only once it adds up to about this much over all outcomes.
VISIBLE_TOTAL = 8
#: A bin of `l1_ce` is sparse if it has fewer rows than this.
SPARSE_ROWS = 10
FORMAT_VERSION = 1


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


class Rate(NamedTuple):
    """A class's mean `predicted` probability, and its `observed` share of the rows with a 95% interval.

    `cases` counts its rows, or its groups, as if they had equal weights. `error` is how far the two shares
    would usually differ if the model were calibrated. The `p_value` allows for all classes being tested.
    """

    predicted: float
    observed: float
    low: float
    high: float
    cases: float
    error: float
    p_value: float

    @property
    def is_off(self) -> bool:
        return self.p_value < RATES_LEVEL

    @property
    def is_far_off(self) -> bool:
        return self.is_off and abs(self.observed - self.predicted) - self.error > SLIGHT_RATE * self.predicted


def worst_first(rates: Mapping[Any, Rate]) -> list[Any]:
    """The classes that are far off, then those that are off, then the others; each by its test's size."""

    def badness(label: Any) -> tuple[bool, bool, float]:
        rate = rates[label]
        return rate.is_far_off, rate.is_off, abs(rate.observed - rate.predicted) / max(rate.error, 1e-300)

    return sorted(rates, key=badness, reverse=True)


def with_few_cases(rates: Mapping[Any, Rate]) -> list[Any]:
    """The classes that have too few cases to tell, the rarest first. One that is ruled out needs none."""
    few = [label for label, rate in rates.items() if rate.cases < ENOUGH_CASES]
    if len(rates) > 2:
        few = [label for label in few if rates[label].cases or rates[label].predicted > 1e-6]
    return sorted(few, key=lambda label: rates[label].cases)


def class_to_name(rates: Mapping[Any, Rate]) -> list[Any]:
    """The class that the verdict names, if any: the worst that is off, or else the rarest of too few."""
    off = [label for label in worst_first(rates) if rates[label].is_off]
    return off[:1] if off else with_few_cases(rates)[:1]


class Measured(Printed):
    """Some `metrics` of the `n_rows` rows that have weight."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]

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
            "metrics": [finding._asdict() for finding in self.metrics.values()],
        }


@with_shared_text
@dataclass(frozen=True, repr=False)
class Evaluation(Measured):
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
    slope, intercept : estimate
        The calibration slope and intercept, ideally 1 and 0. A slope below 1 means overconfidence.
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

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]
    splits: dict[str, Split]
    faults: list[str]
    informative: bool
    sparse_share: float
    evidence: Evidence
    # Pickles from before these were measured lack them.
    rates: dict[Any, Rate] = field(default_factory=dict)
    slope_p_value: float = 1.0
    slope: Estimate = NO_ESTIMATE
    intercept: Estimate = NO_ESTIMATE
    auc: Estimate = NO_ESTIMATE
    average_precision: Estimate = NO_ESTIMATE
    main_class: Any = None
    confidence: float = math.nan

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"rates": {}} | state)

    @property
    def verdict(self) -> str:
        """One of "miscalibrated", "slightly off", "calibrated", "too few rows" and "uninformative".

        "slightly off" is a real fault that is too small to be worth correcting. "uninformative" is a model
        that looks calibrated, but is no better than the class frequencies.
        """
        if self.miscalibrated:
            return "slightly off" if self._is_slight else "miscalibrated"
        if not self.conclusive:
            return "too few rows"
        return "calibrated" if self.informative else "uninformative"

    @property
    def miscalibrated(self) -> bool:
        """Whether a test found a fault, so that the verdict is "miscalibrated" or "slightly off"."""
        has_wrong_rate = any(rate.is_off for rate in self.rates.values())
        return self.gain.low > 0 or has_wrong_rate or self.slope_p_value < SLOPE_LEVEL

    @property
    def _is_slight(self) -> bool:
        is_far_off = any(rate.is_far_off for rate in self.rates.values())
        return self._gain_share < SLIGHT_GAIN and self._hides_no_gain and not is_far_off

    @property
    def conclusive(self) -> bool:
        """Whether there are enough rows for a verdict."""
        return self.miscalibrated or (self._hides_no_gain and not with_few_cases(self.rates))

    @property
    def _hides_no_gain(self) -> bool:
        return self._possible_gain <= max(SMALL_SHARE * self.metrics["log_loss"].value, SMALL_AMOUNT)

    @property
    def _possible_gain(self) -> float:
        """The largest gain that these rows could hide."""
        value, low, high = self.gain
        return max(high, value - low, VISIBLE_TOTAL / self.evidence.n_outcomes)

    @property
    def gain(self) -> Estimate:
        """The estimate of the log loss that recalibrating would save on new rows."""
        return self.splits["log_loss"].saved

    @property
    def _gain_share(self) -> float:
        return self.gain.value / max(self.metrics["log_loss"].value, 1e-300)

    @property
    def _grounds(self) -> wording.Grounds:
        return wording.Grounds(
            named=class_to_name(self.rates),
            worst=worst_first(self.rates),
            rare=with_few_cases(self.rates),
            enough_cases=ENOUGH_CASES,
            possible_gain=self._possible_gain,
            gain_share=self._gain_share,
            gain_is_slight=self._gain_share < SLIGHT_GAIN,
        )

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
        return wording.sentence(self, self._grounds, compare)

    def finding(self) -> str:
        """Put the verdict in words, without advice.

        Returns
        -------
        str
            One sentence, with what was predicted and what happened.
        """
        return wording.finding(self, self._grounds)

    def figures(self) -> dict[str, Any]:
        names = ("gain", "slope", "intercept", "auc", "average_precision")
        return self.metrics | {name: getattr(self, name) for name in names}

    def to_dict(self) -> dict[str, Any]:
        added = {name: plain(each) for name, each in self.figures().items() if name not in self.metrics}
        return super().to_dict() | {
            "verdict": self.verdict,
            "miscalibrated": self.miscalibrated,
            "faults": self.faults,
            **added,
            "main_class": self.main_class,
            "rates": [{"class": label, **plain(rate)} for label, rate in self.rates.items()],
        }

    @with_shared_text
    def documents(self, compare: str = "rc.compare", subject: str = "") -> list[Document]:
        """Lay out the verdict, and then the tables.

        $documents
        """
        return wording.documents(self, self._grounds, compare, subject)

    def shared_notes(self) -> list[str]:
        return wording.shared_notes(self)


@dataclass(frozen=True, repr=False)
class TopClassEvaluation(Measured):
    """The result of `evaluate_top_class`. Print it to see the table.

    Attributes
    ----------
    metrics : dict
        "confidence_ce" (the ECE) and "accuracy", each as a `value` with a 95% interval from `low` to `high`.
        The first also has `if_calibrated`: the error that a calibrated model would show on this many rows.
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
    metrics: dict[str, Finding]

    @with_shared_text
    def documents(self, compare: str = "", subject: str = "") -> list[Document]:
        """Lay out the table. There is no verdict, and so no advice.

        $documents
        """
        return wording.top_class_documents(self, subject)

    def shared_notes(self) -> list[str]:
        return [*wording.TOP_CLASS_NOTES]


def plain(figures: Any) -> dict[str, float | None]:
    """A tuple of named numbers for JSON, which has no NaN or infinity."""
    return {name: value if math.isfinite(value) else None for name, value in figures._asdict().items()}
