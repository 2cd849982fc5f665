"""The verdict in sentences."""

import math
from typing import Any

import numpy as np

from recalibrators.assessment.deviance import Causes
from recalibrators.assessment.finding import SLIGHT_GAIN, Measurements, gain_share, possible_gain
from recalibrators.assessment.verdict import ENOUGH_CASES, class_to_name, verdict_of, with_few_cases
from recalibrators.checks.headers import is_numeral
from recalibrators.display import counted

MOST_NAMED = 3


def faults(measured: Measurements, causes: Causes) -> list[str]:
    """In which ways a miscalibrated model is off, as phrases that follow "it is"."""
    phrases = [_bias(measured, np.array(causes.excess))] if causes.has_biases else []
    if causes.slope is not None:
        phrases.append("too confident" if causes.slope < 1 else "too timid")
    if causes.slope_leads:
        phrases.reverse()
    if causes.has_remainder:
        phrases.append("off in a way that no temperature or class bias mends")
    if causes.n_impossible:
        phrases.append(f"certain that the true class is impossible in {counted(causes.n_impossible, 'row')}")
    return phrases or ["off in no simple way"]


def _bias(measured: Measurements, excess: np.ndarray) -> str:
    classes = np.array(measured.classes)
    if len(classes) == 2:
        main = [measured.classes.index(measured.main_class)]
        classes, excess = classes[main], excess[main]
    direction, excess = ("against", -excess) if -excess.min() > 2 * excess.max() else ("toward", excess)
    worst = [c for c in np.argsort(-excess) if excess[c] >= excess.max() / 2]
    names = ", ".join(repr(name) for name in classes[worst[:MOST_NAMED]].tolist())
    more = f" and {len(worst) - MOST_NAMED} more" if len(worst) > MOST_NAMED else ""
    return f"biased {direction} {'class' if len(worst) == 1 else 'classes'} {names}{more}"


def sentence(measured: Measurements, compare: str) -> str:
    """The finding and the advice."""
    return f"{headline(measured)} {_advice(measured, compare)}"


def headline(measured: Measurements) -> str:
    """The verdict, with what was predicted and what happened."""
    unit, n_units, n_effective, _ = measured.evidence
    worth = f", which by weight count as {n_effective:.0f}" if n_effective < 0.8 * n_units else ""
    start = {
        "miscalibrated": "The model is miscalibrated",
        "slightly off": "The model is slightly off",
        "calibrated": "The model looks calibrated",
        "uninformative": "The model looks calibrated, but is no better than the class frequencies",
        "too few rows": f"Too few {unit}s ({n_units:,}{worth}) to tell whether the model is calibrated",
    }[verdict_of(measured)]
    named = [measured.main_class] if len(measured.rates) == 2 else class_to_name(measured.rates)
    if named:
        predicted, observed = percentages(*measured.rates[named[0]][:2])
        return f"{start}: it predicts {predicted} {called(named[0])}, and {observed} occurs."
    if not measured.rates:
        return f"{start}."
    sure, right = percentages(measured.confidence, measured.metrics["accuracy"].value)
    return f"{start}: it is {sure} sure of its top class on average, and right in {right}."


def _advice(measured: Measurements, compare: str) -> str:
    rare = _rare_classes(measured)
    if verdict_of(measured) == "too few rows":
        return f"{rare}Evaluate it on more {measured.evidence.unit}s."
    if verdict_of(measured) == "uninformative":
        return "As far as these rows show, recalibrating will not help: improve the model itself."
    if verdict_of(measured) == "calibrated":
        return (
            f"Recalibrating would lower its log loss by at most {possible_gain(measured):.2g}, "
            "so keep the scores as they are."
        )
    way = f"It is {_listed(measured.faults)}"
    if verdict_of(measured) == "slightly off":
        doubt = f" {rare}That is too few to tell." if rare else ""
        return f"{way}, but recalibrating would lower its log loss by under 1%, so keep the scores.{doubt}"
    if gain_share(measured) < SLIGHT_GAIN:
        return f"{way}, though that hardly shows in its log loss. Run {compare} to choose a method."
    return (
        f"{way}. Recalibrating would lower its log loss by {measured.gain.value:.2g} "
        f"({gain_share(measured):.0%}), so run {compare} to choose a method."
    )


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


def percentages(*shares: float) -> list[str]:
    """With one decimal, or as many as show two digits of a rare event."""
    nearest_end = min((min(share, 1 - share) for share in shares[:2] if 0 < share < 1), default=1)
    decimals = min(max(1, -math.floor(math.log10(nearest_end * 1.005)) - 1), 5)
    return [f"{share:.{decimals}%}" for share in shares]


def _listed(phrases: list[str]) -> str:
    return " and ".join(phrases) if len(phrases) < 3 else f"{', '.join(phrases[:-1])}, and {phrases[-1]}"
