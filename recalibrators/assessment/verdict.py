"""The rule that turns the findings into a verdict."""

from typing import Any

from recalibrators.assessment.finding import Measurements, findings_of, rules_out_large_gain, worst_first
from recalibrators.assessment.rates import Rate

#: With fewer cases, a class's rate could be half as high again as predicted, and the test would miss it.
ENOUGH_CASES = 25
#: A class with no case and less predicted probability than this is ruled out, and needs no cases.
RULED_OUT = 1e-6


def verdict_of(measured: Measurements) -> str:
    """The first of the five verdicts that holds."""
    clear = [finding for finding in findings_of(measured) if finding.is_clear]
    if any(finding.is_material for finding in clear):
        return "miscalibrated"
    if clear:
        return "slightly off"
    if with_few_cases(measured.rates) or not rules_out_large_gain(measured):
        return "too few rows"
    return "calibrated" if measured.informative else "uninformative"


def has_fault(measured: Measurements) -> bool:
    """Whether any test rejects, so that the verdict is "miscalibrated" or "slightly off"."""
    return any(finding.is_clear for finding in findings_of(measured))


def with_few_cases(rates: dict[Any, Rate]) -> list[Any]:
    """The classes that have too few cases to tell, the rarest first."""
    few = [label for label, rate in rates.items() if rate.cases < ENOUGH_CASES]
    if len(rates) > 2:
        few = [label for label in few if rates[label].cases or rates[label].predicted > RULED_OUT]
    return sorted(few, key=lambda label: rates[label].cases)


def class_to_name(rates: dict[Any, Rate]) -> list[Any]:
    """The class that the verdict names, if any: the worst that is off, or else the rarest of too few."""
    off = [label for label in worst_first(rates) if rates[label].is_off]
    return off[:1] if off else with_few_cases(rates)[:1]
