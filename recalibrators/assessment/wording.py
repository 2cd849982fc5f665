"""How an evaluation reads: its verdict in sentences, and its figures in tables. `verdict` has the rule."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from recalibrators.checks.headers import is_numeral
from recalibrators.display import Document, Entry, Grid, Line, counted

if TYPE_CHECKING:
    from recalibrators.assessment.verdict import Evaluation, TopClassEvaluation

#: `l1_ce` gets a note if more than this share of the rows is in sparse bins.
SPARSE_SHARE = 0.25
MOST_RATES = 4
IF_CALIBRATED = '"If calibrated": the value if the labels followed these predictions exactly.'
TOP_CLASS_NOTES = (
    "The other metrics, the verdict and recalibrating need every class's score.",
    IF_CALIBRATED,
)


class Grounds(NamedTuple):
    """What the rule worked out on its way to the verdict.

    The lists are of classes: the one to name, if any; all, the worst first; and those without `enough_cases`.
    """

    named: list[Any]
    worst: list[Any]
    rare: list[Any]
    enough_cases: int
    possible_gain: float
    gain_share: float
    gain_is_slight: bool


def sentence(found: "Evaluation", grounds: Grounds, compare: str) -> str:
    """The finding and the advice."""
    return f"{finding(found, grounds)} {_advice(found, grounds, compare)}"


def finding(found: "Evaluation", grounds: Grounds) -> str:
    """The verdict, with what was predicted and what happened."""
    unit, n_units, n_effective, _ = found.evidence
    worth = f", which by weight count as {n_effective:.0f}" if n_effective < 0.8 * n_units else ""
    start = {
        "miscalibrated": "The model is miscalibrated",
        "slightly off": "The model is slightly off",
        "calibrated": "The model looks calibrated",
        "uninformative": "The model looks calibrated, but is no better than the class frequencies",
        "too few rows": f"Too few {unit}s ({n_units:,}{worth}) to tell whether the model is calibrated",
    }[found.verdict]
    named = [found.main_class] if len(found.rates) == 2 else grounds.named
    if named:
        predicted, observed = percentages(*found.rates[named[0]][:2])
        return f"{start}: it predicts {predicted} {called(named[0])}, and {observed} occurs."
    if not found.rates:
        return f"{start}."
    sure, right = percentages(found.confidence, found.metrics["accuracy"].value)
    return f"{start}: it is {sure} sure of its top class on average, and right in {right}."


def _advice(found: "Evaluation", grounds: Grounds, compare: str) -> str:
    rare = _rare_classes(found, grounds)
    if found.verdict == "too few rows":
        return f"{rare}Evaluate it on more {found.evidence.unit}s."
    if found.verdict == "uninformative":
        return "As far as these rows show, recalibrating will not help: improve the model itself."
    if found.verdict == "calibrated":
        return (
            f"Recalibrating would lower its log loss by at most {grounds.possible_gain:.2g}, "
            "so keep the scores as they are."
        )
    way = f"It is {_listed(found.faults)}"
    if found.verdict == "slightly off":
        doubt = f" {rare}That is too few to tell." if rare else ""
        return f"{way}, but recalibrating would lower its log loss by under 1%, so keep the scores.{doubt}"
    if grounds.gain_is_slight:
        return f"{way}, though that hardly shows in its log loss. Run {compare} to choose a method."
    return (
        f"{way}. Recalibrating would lower its log loss by {found.gain.value:.2g} "
        f"({grounds.gain_share:.0%}), so run {compare} to choose a method."
    )


def _rare_classes(found: "Evaluation", grounds: Grounds) -> str:
    if not grounds.rare:
        return ""
    rarest, *others = grounds.rare
    cases = counted(round(found.rates[rarest].cases), "case")
    more = f", and under {grounds.enough_cases} of {len(others):,} more" if others else ""
    return f"The rows hold only {cases} of {called(rarest)}{more}. "


def documents(found: "Evaluation", grounds: Grounds, compare: str, subject: str) -> list[Document]:
    """The verdict, and then the tables."""
    start = f"{subject}: " if subject else ""
    ideals = {"gain": 0, "slope": 1, "intercept": 0}
    lines = [_line(*metric) for metric in found.metrics.values()]
    for name, figure in found.figures().items():
        if name not in found.metrics and math.isfinite(figure.low):
            is_of_one_class = name == "intercept" and len(found.classes) > 2
            title = f"{name} ({str(found.main_class)[:12]})" if is_of_one_class else name
            lines.append(_line(title, figure.value, figure.low, figure.high, ideals.get(name)))
    title = f"{start}{counted(found.n_rows, 'row')}, {len(found.classes):,} classes"
    grids = [*_rates_grid(found, grounds, start), _metrics_grid(title, lines)]
    notes = [start + note for note in _notes(found)]
    if not subject:
        notes += shared_notes(found)
    return [Document([], [start + sentence(found, grounds, compare)]), Document(grids, notes)]


def top_class_documents(found: "TopClassEvaluation", subject: str) -> list[Document]:
    """One table, and no verdict."""
    start = f"{subject}: " if subject else ""
    title = f"{start}{counted(found.n_rows, 'row')}, top class only"
    grid = _metrics_grid(title, [_line(*metric) for metric in found.metrics.values()])
    return [Document([grid], [] if subject else [*TOP_CLASS_NOTES])]


def _rates_grid(found: "Evaluation", grounds: Grounds, start: str) -> list[Grid]:
    shown, title = list(found.rates), "Each class's share of the rows"
    if len(shown) > MOST_RATES:
        shown = [*dict.fromkeys([*grounds.named, *grounds.worst])][:MOST_RATES]
        title += f", the worst {MOST_RATES} first"
    lines = []
    for label in shown:
        predicted, observed, low, high = percentages(*found.rates[label][:4])
        texts = predicted, observed, f"  {low} to {high}", f"{found.rates[label].cases:,.0f}"
        lines.append((str(label), [*map(Entry, texts)]))
    heads = ["class", "predicted", "observed", "95% interval", "cases"]
    return [Grid(start + title, heads, [lines])] if lines else []


def _notes(found: "Evaluation") -> list[str]:
    notes = []
    if found.miscalibrated and not found.informative:
        notes.append(
            "Even recalibrated, the model is not clearly better than the class frequencies. "
            "Are the labels in the order of the scores' rows?"
        )
    if found.sparse_share > SPARSE_SHARE:
        notes.append("l1_ce has too few rows in a bin to mean anything here.")
    return notes


def shared_notes(found: "Evaluation") -> list[str]:
    """What holds for any rows of these classes."""
    if len(found.classes) == 2:
        return ["brier sums over both classes, so it is twice scikit-learn's.", IF_CALIBRATED]
    return [IF_CALIBRATED]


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
