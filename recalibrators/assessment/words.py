"""The verdict in sentences. Their numbers and directions are copied from the results of the tests."""

import math
from typing import Any

from recalibrators.assessment.deviance import Causes
from recalibrators.assessment.finding import (
    SLIGHT_GAIN,
    Finding,
    Measurements,
    Tested,
    findings_of,
    gain_share,
    possible_gain,
)
from recalibrators.assessment.verdict import (
    ENOUGH_CASES,
    can_judge_top_class,
    has_fault,
    labels_seem_shuffled,
    verdict_of,
    with_few_cases,
)
from recalibrators.checks.headers import is_numeral
from recalibrators.display import counted
from recalibrators.metrics.curves import Range

#: A bias names so many classes at most.
MOST_NAMED = 3
MOST_DECIMALS = 5
BIASED, TOO_CONFIDENT, TOO_TIMID = "biased", "too confident", "too timid"
IMPOSSIBLE = "certain that the true class is impossible"
ARE_LABELS_IN_ORDER = "Are the labels in the order of the scores' rows?"


def faults(measured: Measurements, causes: Causes) -> list[str]:
    """In which ways a miscalibrated model is off, as phrases that follow "it is".

    The analysis of deviance says which causes are worth naming. A cause is named only if its finding bears it
    out.
    """
    slope = _slope_phrase(measured, causes)
    bias = _bias_phrase(measured) if causes.has_biases or not slope else ""
    phrases = [slope, bias] if causes.slope_leads else [bias, slope]
    if causes.has_remainder:
        phrases.append("off in a way that no temperature or class bias mends")
    if causes.n_impossible:
        phrases.append(f"{IMPOSSIBLE} in {counted(causes.n_impossible, 'row')}")
    otherwise = "off in a range of its scores" if _clear(measured, Tested.RANGE) else "off in no simple way"
    return [phrase for phrase in phrases if phrase] or [otherwise]


def _slope_phrase(measured: Measurements, causes: Causes) -> str:
    """Nothing if the reported slope lies on the other side of 1. Separable rows have none to report."""
    if causes.slope is None or (causes.slope - 1) * (measured.slope.value - 1) < 0:
        return ""
    return TOO_CONFIDENT if causes.slope < 1 else TOO_TIMID


def _bias_phrase(measured: Measurements) -> str:
    direction, labels = _biased_classes(measured)
    if not labels:
        return ""
    names = ", ".join(repr(label) for label in labels[:MOST_NAMED])
    more = f" and {len(labels) - MOST_NAMED} more" if len(labels) > MOST_NAMED else ""
    return f"{BIASED} {direction} {'class' if len(labels) == 1 else 'classes'} {names}{more}"


def _biased_classes(measured: Measurements) -> tuple[str, list[Any]]:
    """A direction, "toward" or "against", and the classes whose rates are furthest off that way.

    The overpredicted classes are named, unless an underpredicted one has twice their largest |z|. Beside the
    worst class stand those with at least half of its |z|.
    """
    z = {finding.subject: measured.rates[finding.subject].z for finding in _clear(measured, Tested.RATE)}
    if len(measured.classes) == 2:
        z = {label: value for label, value in z.items() if label == measured.main_class}
    if not z:
        return "", []
    most_under, most_over = max(z.values()), -min(z.values())
    direction, sign = ("against", 1) if most_under > 2 * most_over else ("toward", -1)
    worst = sorted(z, key=lambda label: -sign * z[label])
    return direction, [label for label in worst if sign * z[label] >= sign * z[worst[0]] / 2]


def _clear(measured: Measurements, tested: Tested) -> list[Finding]:
    return [finding for finding in findings_of(measured) if finding.is_clear and finding.tested == tested]


def sentence(measured: Measurements, compare: str) -> str:
    """The headline and the advice. `compare` is what the reader would run to compare calibrators."""
    return f"{headline(measured)} {_advice(measured, compare)}"


def headline(measured: Measurements) -> str:
    """The verdict, with the evidence that decided it."""
    verdict = verdict_of(measured)
    if labels_seem_shuffled(measured):
        return f"{ARE_LABELS_IN_ORDER} The model says nothing about them: {_slope_clause(measured)}."
    if has_fault(measured):
        return f"The model is {verdict}: {_evidence_of_fault(measured)}."
    if verdict == "too few rows" and can_judge_top_class(measured):
        return f"The top class looks calibrated: {_top_class_clause(measured)}."
    unit, n_units, n_effective, _ = measured.evidence
    worth = f", which by weight count as {n_effective:.0f}" if n_effective < 0.8 * n_units else ""
    start = {
        "calibrated": "The model looks calibrated",
        "uninformative": "The model looks calibrated, but is no better than the class frequencies",
        "too few rows": f"Too few {unit}s ({n_units:,}{worth}) to tell whether the model is calibrated",
    }[verdict]
    if not measured.rates:  # a pickle from before they were measured
        return f"{start}."
    named = [measured.main_class] if len(measured.classes) == 2 else with_few_cases(measured.rates)
    return f"{start}: {_rate_clause(measured, named[0]) if named else _top_class_clause(measured)}."


def _evidence_of_fault(measured: Measurements) -> str:
    """The worst range that is off, and the bias or the slope that is named. Else any clear finding."""
    overall, ranges = _evidence_of_cause(measured), [each.subject for each in _clear(measured, Tested.RANGE)]
    if not ranges:
        return overall or _other_evidence(measured)
    worst = ranges[0]
    if not overall or worst.label == "all":
        return _range_clause(worst)
    # Where most rows are off, no single range is the story.
    if sum(line.share for line in ranges if line.event == worst.event) > 0.5:
        return f"{overall}; {_range_clause(worst)}"
    return f"{_range_clause(worst)}; over all rows, {overall}"


def _evidence_of_cause(measured: Measurements) -> str:
    """A bias that is named always gets its rates. Else a slope that is named gets its figures."""
    labels = _biased_classes(measured)[1]
    if labels and _is_named(BIASED, measured):
        return _rate_clause(measured, labels[0])
    if {TOO_CONFIDENT, TOO_TIMID} & set(measured.faults) and math.isfinite(measured.slope.value):
        return _slope_clause(measured)
    return ""


def _is_named(phrase: str, measured: Measurements) -> bool:
    return any(fault.startswith(phrase) for fault in measured.faults)


def _other_evidence(measured: Measurements) -> str:
    if rates := _clear(measured, Tested.RATE):
        return _rate_clause(measured, measured.main_class if len(measured.classes) == 2 else rates[0].subject)
    slope_shows_it = math.isfinite(measured.slope.value) and not _is_named(IMPOSSIBLE, measured)
    if _clear(measured, Tested.GAIN) or not slope_shows_it:
        before, after = measured.metrics["log_loss"].value, measured.splits["log_loss"].remaining
        return f"its log loss is {before:.4f}, and {after:.4f} once it is recalibrated on other rows"
    return _slope_clause(measured)


def _range_clause(line: Range) -> str:
    predicted, observed = percentage(line.predicted), percentage(line.observed)
    where = "" if line.label == "all" else f"in the {counted(line.rows, 'row')} with {range_name(line)}, "
    if line.of_top_class:
        return f"{where}it is {predicted} sure of its top class, and right in {observed}"
    return f"{where}it predicts {predicted} {called(line.event)}, and {observed} occurs"


def range_name(line: Range, with_class: bool = False) -> str:
    """Such as "a score of 0.9 and above", "a score below 0.01 for fraud" or "a confidence below 0.4"."""
    noun = "a confidence" if line.of_top_class else "a score"
    name = f"{noun} {line.label}" if line.label.startswith(("above", "below")) else f"{noun} of {line.label}"
    if line.label == "all":
        name = "any score"
    return f"{name} for {called(line.event)}" if with_class and not line.of_top_class else name


def _rate_clause(measured: Measurements, label: Any) -> str:
    rate = measured.rates[label]
    predicted, observed = percentages(rate.predicted, rate.observed, must_differ=rate.is_off)
    return f"it predicts {predicted} {called(label)}, and {observed} occurs"


def _top_class_clause(measured: Measurements) -> str:
    sure, right = percentages(measured.confidence, measured.metrics["accuracy"].value)
    return f"it is {sure} sure of its top class on average, and right in {right}"


def _slope_clause(measured: Measurements) -> str:
    """Beyond two classes, confidence against accuracy says it more plainly, if that is clearly off too."""
    slope, accuracy = measured.slope.value, measured.metrics["accuracy"]
    agrees = measured.confidence > accuracy.high if slope < 1 else measured.confidence < accuracy.low
    if len(measured.classes) > 2 and agrees:
        return _top_class_clause(measured)
    decimals = 3 if abs(slope - 1) < 0.05 else 2
    return f"its calibration slope is {slope:z,.{decimals}f}, and should be 1"


def _advice(measured: Measurements, compare: str) -> str:
    verdict, rare = verdict_of(measured), _rare_classes(measured)
    units = f"{measured.evidence.unit}s"
    if labels_seem_shuffled(measured):
        return "If they are in order, the model is miscalibrated and has learnt nothing: improve it."
    if verdict == "too few rows" and can_judge_top_class(measured):
        return (
            f"There are too few {units} to tell for each class. {rare}For those, evaluate it on more {units}."
        )
    if verdict == "too few rows":
        return f"{rare}Evaluate it on more {units}."
    if verdict == "uninformative":
        return "As far as these rows show, recalibrating will not help: improve the model itself."
    if verdict == "calibrated":
        return (
            f"Recalibrating would lower its log loss by at most {possible_gain(measured):.2g}, "
            "so keep the scores as they are."
        )
    way = f"It is {_listed(measured.faults)}"
    if verdict == "slightly off":
        doubt = f" {rare}That is too few to tell." if rare else ""
        gain = f"recalibrating would lower its log loss by under {SLIGHT_GAIN:.0%}"
        return f"{way}, but {gain}, so keep the scores.{doubt}"
    if gain_share(measured) >= SLIGHT_GAIN:
        return (
            f"{way}. Recalibrating would lower its log loss by {measured.gain.value:.2g} "
            f"({gain_share(measured):.0%}), so run {compare} to choose a method."
        )
    task = (
        "see which method mends that range, if any" if _clear(measured, Tested.RANGE) else "choose a method"
    )
    return f"{way}, though that hardly shows in its log loss. Run {compare} to {task}."


def _rare_classes(measured: Measurements) -> str:
    if not with_few_cases(measured.rates):
        return ""
    rarest, *others = with_few_cases(measured.rates)
    cases = counted(round(measured.rates[rarest].cases), "case")
    more = f", and under {ENOUGH_CASES} of {len(others):,} more" if others else ""
    return f"The rows hold only {cases} of {called(rarest)}{more}. "


def called(label: Any) -> str:
    """A class within a sentence: "fraud", but "class 1"."""
    is_bare = is_numeral(str(label)) or str(label).casefold() in ("true", "false", "yes", "no", "y", "n")
    return f"class {label}" if is_bare else str(label)


def percentages(*shares: float, must_differ: bool = False) -> list[str]:
    """With enough decimals for two digits of the first two shares, and to part them if they must differ."""
    nearest_end = min((min(share, 1 - share) for share in shares[:2] if 0 < share < 1), default=1)
    decimals = min(max(1, -math.floor(math.log10(nearest_end * 1.005)) - 1), MOST_DECIMALS)
    while (
        must_differ
        and decimals < MOST_DECIMALS
        and round(shares[0], decimals + 2) == round(shares[1], decimals + 2)
    ):
        decimals += 1
    return [f"{share:.{decimals}%}" for share in shares]


def percentage(share: float) -> str:
    """One share, with the decimals that it needs itself."""
    return percentages(share)[0]


def _listed(phrases: list[str]) -> str:
    return " and ".join(phrases) if len(phrases) < 3 else f"{', '.join(phrases[:-1])}, and {phrases[-1]}"
