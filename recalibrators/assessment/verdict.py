"""The rule that turns the findings into a verdict.

The tests of the rates and the slope together spend 4.5% in false alarms. The other two hardly ever reject a
calibrated model: refitting one costs a little, and the ranges' test has a tolerance. `benchmarks/ranges.py`
measures the total.
"""

from typing import Any

from scipy.special import ndtri

from recalibrators.assessment.finding import (
    Finding,
    Measurements,
    Tested,
    findings_of,
    rules_out_large_gain,
    worst_first,
)
from recalibrators.assessment.ranges import RANGES_LEVEL, off_ranges
from recalibrators.assessment.rates import RATES_LEVEL, Rate
from recalibrators.assessment.slope import SLOPE_LEVEL
from recalibrators.assessment.uncertainty import ALPHA
from recalibrators.metrics.curves import Range

LEVELS = {Tested.RATE: RATES_LEVEL, Tested.SLOPE: SLOPE_LEVEL, Tested.RANGE: RANGES_LEVEL}
MAY_BE_CHANCE = "may be chance"
#: With fewer cases, a class's rate could be half as high again as predicted, and the test would miss it.
ENOUGH_CASES = 25
#: A class with no case and less predicted probability than this is ruled out, and needs no cases.
RULED_OUT = 1e-6
#: Shuffled labels give a slope of 0. They are suspected if its interval starts below this,
SHUFFLED_LOW = 0.05
#: and ends below this.
SHUFFLED_HIGH = 0.5


def verdict_of(measured: Measurements, n_subgroups: int = 1) -> str:
    """The first of the five verdicts that holds. Among several subgroups, it can also be `MAY_BE_CHANCE`."""
    clear_alone = [finding for finding in findings_of(measured) if finding.is_clear]
    clear = [finding for finding in clear_alone if _is_clear_among(n_subgroups, finding, measured)]
    if any(finding.is_material for finding in clear):
        return "miscalibrated"
    if clear:
        return "slightly off"
    if clear_alone:
        return MAY_BE_CHANCE
    if with_few_cases(measured.rates) or not rules_out_large_gain(measured):
        return "too few rows"
    return "calibrated" if measured.informative else "uninformative"


def _is_clear_among(n_subgroups: int, finding: Finding, measured: Measurements) -> bool:
    """Whether a test that rejects still does with its level divided by their number, as Bonferroni has it."""
    if finding.tested != Tested.GAIN:
        return finding.p_value < LEVELS[finding.tested] / n_subgroups
    widening = ndtri(ALPHA / 2 / n_subgroups) / ndtri(ALPHA / 2)
    return bool(measured.gain.value > widening * (measured.gain.value - measured.gain.low))


def has_fault(measured: Measurements) -> bool:
    """Whether any test rejects, so that the verdict is "miscalibrated" or "slightly off"."""
    return any(finding.is_clear for finding in findings_of(measured))


def with_few_cases(rates: dict[Any, Rate]) -> list[Any]:
    """The classes that have too few cases to tell, the rarest first."""
    few = [label for label, rate in rates.items() if rate.cases < ENOUGH_CASES]
    if len(rates) > 2:
        few = [label for label in few if rates[label].cases or rates[label].predicted > RULED_OUT]
    return sorted(few, key=lambda label: rates[label].cases)


def classes_to_show(rates: dict[Any, Rate], ranges: list[Range]) -> list[Any]:
    """The classes of the worst range and of the worst rate that are off. Else the rarest of too few cases."""
    of_ranges = [line.event for line in off_ranges(ranges) if not line.of_top_class]
    of_rates = [label for label in worst_first(rates) if rates[label].is_off]
    return of_ranges[:1] + of_rates[:1] or with_few_cases(rates)[:1]


def can_judge_top_class(measured: Measurements) -> bool:
    """Whether the rows are enough for the model as a whole, though not for each of its many classes."""
    accuracy = measured.metrics["accuracy"].value
    n_rarer_outcome = min(accuracy, 1 - accuracy) * measured.evidence.n_effective
    return len(measured.classes) > 2 and rules_out_large_gain(measured) and n_rarer_outcome >= ENOUGH_CASES


def labels_seem_shuffled(measured: Measurements) -> bool:
    """Whether scores that claim to tell the classes apart clearly do not: their slope is about 0."""
    is_about_zero = measured.slope.low < SHUFFLED_LOW and measured.slope.high < SHUFFLED_HIGH
    return has_fault(measured) and not measured.informative and is_about_zero
