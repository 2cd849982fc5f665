"""What the tests measured, and the result of each in one form: a *finding*."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from recalibrators.assessment.gain import Split
from recalibrators.assessment.ranges import off_ranges
from recalibrators.assessment.rates import Rate
from recalibrators.assessment.slope import SLOPE_LEVEL
from recalibrators.assessment.uncertainty import NO_ESTIMATE, Estimate
from recalibrators.metrics.curves import Range

#: A gain is slight if it is below this share of the log loss.
SLIGHT_GAIN = 0.01
#: A gain is large if it is above this share of the log loss, and above `LARGE_AMOUNT`.
LARGE_SHARE = 0.05
LARGE_AMOUNT = 0.002
#: The log likelihood, over all outcomes, that a gain needs before it is detected. A saving S has a standard
#: error of about √(2·S), so it lies two of those above 0 from S = 8.
DETECTABLE_TOTAL = 8


class MetricEstimate(NamedTuple):
    """A metric with its 95% interval, and for a binned error, its mean if labels followed the predictions."""

    metric: str
    value: float
    low: float
    high: float
    if_calibrated: float | None


class Evidence(NamedTuple):
    """The sample size: the `unit`, which is "row" or "group", and the three counts of `uncertainty`."""

    unit: str
    n_units: int
    n_effective: float
    n_outcomes: float


class Tested(StrEnum):
    """What a test compares with what the scores predict."""

    GAIN = "gain"
    RATE = "rate"
    SLOPE = "slope"
    RANGE = "range"


class Finding(NamedTuple):
    """One test's result: what was `tested`, of which `subject`, and the predicted against the observed value.

    A rate's subject is its class, and a range's is that range. The gain is tested by its interval, and has
    NaN for a p-value. A finding `is_clear` if the test rejects, and `is_material` unless the rows
    show that the fault is too small to be worth correcting.
    """

    tested: Tested
    subject: Any
    predicted: float
    observed: float
    p_value: float
    is_clear: bool
    is_material: bool


@dataclass(frozen=True, repr=False)
class Measurements:
    """All figures of an evaluation. `results.Evaluation` describes each, and adds the verdict."""

    n_rows: int
    classes: list[Any]
    metrics: dict[str, MetricEstimate]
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
    ranges: list[Range] = field(default_factory=list)
    n_certain: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"rates": {}, "ranges": []} | state)

    @property
    def gain(self) -> Estimate:
        """The estimate of the log loss that recalibrating would save on new rows."""
        return self.splits["log_loss"].saved


def gain_share(measured: Measurements) -> float:
    """The gain as a share of the log loss."""
    return measured.gain.value / max(measured.metrics["log_loss"].value, 1e-300)


def possible_gain(measured: Measurements) -> float:
    """The largest gain that could have gone undetected in these rows."""
    value, lower_limit, upper_limit = measured.gain
    smallest_significant = value - lower_limit
    smallest_detectable = DETECTABLE_TOTAL / measured.evidence.n_outcomes
    return max(upper_limit, smallest_significant, smallest_detectable)


def rules_out_large_gain(measured: Measurements) -> bool:
    """Whether the rows are enough to show that the gain is not large."""
    return possible_gain(measured) <= max(LARGE_SHARE * measured.metrics["log_loss"].value, LARGE_AMOUNT)


def findings_of(measured: Measurements) -> list[Finding]:
    """The ranges that are off and all rates, each with the worst first. Then the slope and the gain."""
    gain_may_matter = gain_share(measured) >= SLIGHT_GAIN or not rules_out_large_gain(measured)
    findings = [
        Finding(
            Tested.RANGE, line, line.predicted, line.observed, line.p_value, is_clear=True, is_material=True
        )
        for line in off_ranges(measured.ranges)
    ]
    for label in worst_first(measured.rates):
        rate = measured.rates[label]
        is_material = gain_may_matter or rate.is_far_off
        findings.append(
            Finding(Tested.RATE, label, rate.predicted, rate.observed, rate.p_value, rate.is_off, is_material)
        )
    p_value = measured.slope_p_value
    findings.append(
        Finding(
            Tested.SLOPE, None, 1.0, measured.slope.value, p_value, p_value < SLOPE_LEVEL, gain_may_matter
        )
    )
    findings.append(
        Finding(Tested.GAIN, None, 0.0, measured.gain.value, math.nan, measured.gain.low > 0, gain_may_matter)
    )
    return findings


def worst_first(rates: dict[Any, Rate]) -> list[Any]:
    """The classes that are far off, then those that are off, then the others. Within each, by |z|."""

    def badness(label: Any) -> tuple[bool, bool, float]:
        rate = rates[label]
        return rate.is_far_off, rate.is_off, abs(rate.z)

    return sorted(rates, key=badness, reverse=True)
