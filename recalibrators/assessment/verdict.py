"""What `evaluate` returns: the rule that turns its figures into a verdict, and how that reads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recalibrators.assessment.uncertainty import NO_ESTIMATE, Estimate
from recalibrators.checks.headers import is_numeral
from recalibrators.display import Document, Entry, Grid, Line, Printed, counted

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
#: `l1_ce` gets a note if this share of the rows has fewer than that many rows in its bin.
SPARSE_SHARE, SPARSE_ROWS = 0.25, 10
MOST_RATES = 4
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
    return ([label for label in worst_first(rates) if rates[label].is_off] or with_few_cases(rates))[:1]


class Measured(Printed):
    """Some `metrics` of the `n_rows` rows that have weight."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, Finding]

    def shared_notes(self) -> list[str]:
        """What holds for any rows of these classes, and is shown once under several results."""
        return ['"If calibrated": the value if the labels followed these predictions exactly.']

    def figures(self) -> dict[str, Any]:
        """Everything that has a `value`, a `low` and a `high`, by name."""
        return dict(self.metrics)

    def to_dict(self) -> dict[str, Any]:
        """What `bir-bench evaluate --format json` writes."""
        return {
            "format": "bir-bench evaluation",
            "version": FORMAT_VERSION,
            "rows": self.n_rows,
            "classes": self.classes,
            "metrics": [finding._asdict() for finding in self.metrics.values()],
        }


@dataclass(frozen=True, repr=False)
class Evaluation(Measured):
    """What `evaluate` found. It prints as the command's output.

    Attributes
    ----------
    verdict : "miscalibrated", "slightly off", "calibrated", "too few rows" or "uninformative"
        `sentence()` says it in full, with what to do.
    miscalibrated : True for the first two
    conclusive : False if there are too few rows to tell
    rates : for each class, its `predicted` and `observed` share, and the latter's `low` and `high`
    gain : the held-out log loss that recalibrating would save, as `value`, `low` and `high`
    slope, intercept : the calibration slope and intercept, likewise. They are 1 and 0 if calibrated
    auc, average_precision : how well the scores rank the rows, likewise
        Like the two before, they are NaN where the rows do not determine them.
    main_class : the class of the intercept: the positive class of two, or else the one whose rate is worst
    metrics : each of the six metrics by name, as `value`, `low`, `high` and `if_calibrated`
    splits : for "log_loss" and "brier", what would be `saved`, and what would be `remaining`
    faults : the ways in which a miscalibrated model is off, such as "too confident"
    informative : whether the scores clearly tell more than the class frequencies do
    confidence, slope_p_value : the mean probability of the top class, and the test of the slope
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
        if self.miscalibrated:
            return "slightly off" if self._is_slight else "miscalibrated"
        if not self.conclusive:
            return "too few rows"
        return "calibrated" if self.informative else "uninformative"

    @property
    def miscalibrated(self) -> bool:
        has_wrong_rate = any(rate.is_off for rate in self.rates.values())
        return self.gain.low > 0 or has_wrong_rate or self.slope_p_value < SLOPE_LEVEL

    @property
    def _is_slight(self) -> bool:
        is_far_off = any(rate.is_far_off for rate in self.rates.values())
        return self._gain_share < SLIGHT_GAIN and self._hides_no_gain and not is_far_off

    @property
    def conclusive(self) -> bool:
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
        return self.splits["log_loss"].saved

    @property
    def _gain_share(self) -> float:
        return self.gain.value / max(self.metrics["log_loss"].value, 1e-300)

    def sentence(self, compare: str = "rc.compare") -> str:
        """The verdict in full, where `compare` is what the reader would run to compare calibrators."""
        return f"{self.finding()} {self._advice(compare)}"

    def finding(self) -> str:
        """The verdict, with what was predicted and what happened."""
        unit, n_units, n_effective, _ = self.evidence
        worth = f", which by weight count as {n_effective:.0f}" if n_effective < 0.8 * n_units else ""
        start = {
            "miscalibrated": "The model is miscalibrated",
            "slightly off": "The model is slightly off",
            "calibrated": "The model looks calibrated",
            "uninformative": "The model looks calibrated, but is no better than the class frequencies",
            "too few rows": f"Too few {unit}s ({n_units:,}{worth}) to tell whether the model is calibrated",
        }[self.verdict]
        named = [self.main_class] if len(self.rates) == 2 else class_to_name(self.rates)
        if named:
            predicted, observed = percentages(*self.rates[named[0]][:2])
            return f"{start}: it predicts {predicted} {called(named[0])}, and {observed} occurs."
        if not self.rates:
            return f"{start}."
        sure, right = percentages(self.confidence, self.metrics["accuracy"].value)
        return f"{start}: it is {sure} sure of its top class on average, and right in {right}."

    def _advice(self, compare: str) -> str:
        rare = self._rare_classes()
        if self.verdict == "too few rows":
            return f"{rare}Evaluate it on more {self.evidence.unit}s."
        if self.verdict == "uninformative":
            return "As far as these rows show, recalibrating will not help: improve the model itself."
        if self.verdict == "calibrated":
            return (
                f"Recalibrating would lower its log loss by at most {self._possible_gain:.2g}, "
                "so keep the scores as they are."
            )
        way = f"It is {_listed(self.faults)}"
        if self.verdict == "slightly off":
            doubt = f" {rare}That is too few to tell." if rare else ""
            return (
                f"{way}, but recalibrating would lower its log loss by under 1%, so keep the scores.{doubt}"
            )
        if self._gain_share < SLIGHT_GAIN:
            return f"{way}, though that hardly shows in its log loss. Run {compare} to choose a method."
        return (
            f"{way}. Recalibrating would lower its log loss by {self.gain.value:.2g} "
            f"({self._gain_share:.0%}), so run {compare} to choose a method."
        )

    def _rare_classes(self) -> str:
        if not (few := with_few_cases(self.rates)):
            return ""
        cases = counted(round(self.rates[few[0]].cases), "case")
        others = f", and under {ENOUGH_CASES} of {len(few) - 1:,} more" if few[1:] else ""
        return f"The rows hold only {cases} of {called(few[0])}{others}. "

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

    def documents(self, compare: str = "rc.compare", subject: str = "") -> list[Document]:
        """The verdict, and then the tables. `subject` says which rows these are."""
        start = f"{subject}: " if subject else ""
        ideals = {"gain": 0, "slope": 1, "intercept": 0}
        lines = [_line(*finding) for finding in self.metrics.values()]
        for name, figure in self.figures().items():
            if name not in self.metrics and math.isfinite(figure.low):
                is_of_one_class = name == "intercept" and len(self.classes) > 2
                title = f"{name} ({str(self.main_class)[:12]})" if is_of_one_class else name
                lines.append(_line(title, figure.value, figure.low, figure.high, ideals.get(name)))
        title = f"{start}{counted(self.n_rows, 'row')}, {len(self.classes):,} classes"
        grids = [*self._rates_grid(start), _metrics_grid(title, lines)]
        notes = [start + note for note in self._notes()]
        if not subject:
            notes += self.shared_notes()
        return [Document([], [start + self.sentence(compare)]), Document(grids, notes)]

    def _rates_grid(self, start: str) -> list[Grid]:
        shown, title = list(self.rates), "Each class's share of the rows"
        if len(shown) > MOST_RATES:
            shown = [*dict.fromkeys([*class_to_name(self.rates), *worst_first(self.rates)])][:MOST_RATES]
            title += f", the worst {MOST_RATES} first"
        lines = []
        for label in shown:
            predicted, observed, low, high = percentages(*self.rates[label][:4])
            texts = predicted, observed, f"  {low} to {high}", f"{self.rates[label].cases:,.0f}"
            lines.append((str(label), [*map(Entry, texts)]))
        heads = ["class", "predicted", "observed", "95% interval", "cases"]
        return [Grid(start + title, heads, [lines])] if lines else []

    def _notes(self) -> list[str]:
        notes = []
        if self.miscalibrated and not self.informative:
            notes.append(
                "Even recalibrated, the model is not clearly better than the class frequencies. "
                "Are the labels in the order of the scores' rows?"
            )
        if self.sparse_share > SPARSE_SHARE:
            notes.append("l1_ce has too few rows in a bin to mean anything here.")
        return notes

    def shared_notes(self) -> list[str]:
        twice = (
            ["brier sums over both classes, so it is twice scikit-learn's."] if len(self.classes) == 2 else []
        )
        return [*twice, *super().shared_notes()]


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
        grid = _metrics_grid(title, [_line(*finding) for finding in self.metrics.values()])
        return [Document([grid], [] if subject else self.shared_notes())]

    def shared_notes(self) -> list[str]:
        return [
            "The other metrics, the verdict and recalibrating need every class's score.",
            *super().shared_notes(),
        ]


def plain(figures: Any) -> dict[str, float | None]:
    """A tuple of named numbers for JSON, which has no NaN or infinity."""
    return {name: value if math.isfinite(value) else None for name, value in figures._asdict().items()}


def called(label: Any) -> str:
    """A class within a sentence: "fraud", but "class 1"."""
    is_bare = is_numeral(str(label)) or str(label).casefold() in ("true", "false", "yes", "no", "y", "n")
    return f"class {label}" if is_bare else str(label)


def percentages(*shares: float) -> list[str]:
    """With one decimal, or as many as show two digits of a rare event."""
    nearest_end = min((min(share, 1 - share) for share in shares[:2] if 0 < share < 1), default=1)
    decimals = min(max(1, -math.floor(math.log10(nearest_end * 1.005)) - 1), 5)
    return [f"{share:.{decimals}%}" for share in shares]


def _metrics_grid(title: str, lines: list[Line]) -> Grid:
    return Grid(title, ["metric", "value", "95% interval", " if calibrated"], [lines])


def _line(name: str, value: float, low: float, high: float, ideal: float | None) -> Line:
    texts = f"{value:z.4f}", f"  {low:z.4f} to {high:z.4f}", "" if ideal is None else f"{ideal:.4f}"
    return name, [*map(Entry, texts)]


def _listed(phrases: list[str]) -> str:
    return " and ".join(phrases) if len(phrases) < 3 else f"{', '.join(phrases[:-1])}, and {phrases[-1]}"
