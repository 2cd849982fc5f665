"""An evaluation's figures as tables, with their notes."""

import math
from typing import Any

from recalibrators.assessment.finding import Measurements, MetricEstimate, worst_first
from recalibrators.assessment.ranges import MATERIAL_ODDS, off_ranges
from recalibrators.assessment.verdict import classes_to_show, has_fault, labels_seem_shuffled
from recalibrators.assessment.words import ARE_LABELS_IN_ORDER, called, percentage, percentages
from recalibrators.display import Entry, Grid, Line, counted
from recalibrators.metrics.curves import Range

#: A bin of `l1_ce` is sparse with fewer rows than this.
SPARSE_ROWS = 10
#: A note says so if sparse bins hold over this share of the rows.
SPARSE_SHARE = 0.25
#: So many classes' rates are shown.
MOST_RATES = 4
#: Below the top class's ranges, so many of single classes are shown.
MOST_CLASS_RANGES = 3
#: The figures that an evaluation has beside its metrics, with the value of each for a calibrated model.
IDEALS = {"gain": 0.0, "slope": 1.0, "intercept": 0.0, "auc": None, "average_precision": None}
IF_CALIBRATED = '"If calibrated": the value if the labels followed these predictions exactly.'
TOP_CLASS_NOTES = (
    "The other metrics, the verdict and recalibrating need every class's score.",
    IF_CALIBRATED,
)


def figure_rows(measured: Measurements) -> list[MetricEstimate]:
    """The lines of the main table: the metrics, and then those other figures that the rows determine."""
    others = (MetricEstimate._make((name, *getattr(measured, name), ideal)) for name, ideal in IDEALS.items())
    return [*measured.metrics.values(), *(figure for figure in others if math.isfinite(figure.low))]


def figures_grid(title: str, figures: list[MetricEstimate], intercept_of: Any = None) -> Grid:
    """The main table. Beyond two classes, the intercept's line names its class."""
    lines: list[Line] = []
    for name, value, low, high, ideal in figures:
        if name == "intercept" and intercept_of is not None:
            name = f"intercept ({str(intercept_of)[:12]})"
        texts = f"{value:z.4f}", f"  {low:z.4f} to {high:z.4f}", "" if ideal is None else f"{ideal:.4f}"
        lines.append((name, [*map(Entry, texts)]))
    return Grid(title, ["metric", "value", "95% interval", " if calibrated"], [lines])


def rates_grids(measured: Measurements, prefix: str) -> list[Grid]:
    """Each class's predicted and observed rate, or those of the worst classes."""
    rates, title = measured.rates, "Each class's share of the rows"
    shown = list(rates)
    if len(shown) > MOST_RATES:
        shown = [*dict.fromkeys([*classes_to_show(rates, measured.ranges), *worst_first(rates)])][:MOST_RATES]
        title += f", the worst {MOST_RATES} first"
    lines = []
    for label in shown:
        predicted, observed, low, high = percentages(*rates[label][:4])
        texts = predicted, observed, f"  {low} to {high}", f"{rates[label].cases:,.0f}"
        lines.append((str(label), [*map(Entry, texts)]))
    heads = ["class", "predicted", "observed", "95% interval", "cases"]
    return [Grid(prefix + title, heads, [lines])] if lines else []


def ranges_grids(ranges: list[Range], prefix: str) -> list[Grid]:
    """The first event's ranges. If those of the top class are right, the worst of single classes follow."""
    if not ranges:
        return []

    def line(label: str, of: Range) -> Line:
        observed = Entry(percentage(of.observed), bold=of.is_off)
        return label, [Entry(f"{of.rows:,}"), Entry(percentage(of.predicted)), observed]

    event = ranges[0].event
    own = [line(each.label, each) for each in ranges if each.event == event]
    off = off_ranges(ranges)
    worst = [] if any(each.event == event for each in off) else off[:MOST_CLASS_RANGES]
    others = [line(f"{called(each.event)[:24]}: {each.label}", each) for each in worst]
    subject = f"the probability of {called(event)[:24]}"
    if ranges[0].of_top_class:
        subject = "the top class's probability"
    heads = ["range", "rows", "predicted", "observed"]
    return [Grid(f"{prefix}By {subject}", heads, [own, others] if others else [own])]


def range_notes(ranges: list[Range]) -> list[str]:
    """What the marks mean, if there are any."""
    return (
        [f"Marked: the odds are clearly off, and by {MATERIAL_ODDS} times or more."]
        if off_ranges(ranges)
        else []
    )


def own_notes(measured: Measurements) -> list[str]:
    """What holds for these rows."""
    notes = range_notes(measured.ranges)
    if has_fault(measured) and not measured.informative:
        question = "" if labels_seem_shuffled(measured) else f" {ARE_LABELS_IN_ORDER}"
        notes.append(
            f"Even recalibrated, the model is not clearly better than the class frequencies.{question}"
        )
    if measured.n_certain:
        subject = "slope and intercept leave" if len(measured.classes) == 2 else "intercept leaves"
        notes.append(
            f"The {subject} out the {counted(measured.n_certain, 'row')} with a score of exactly 0 or 1."
        )
    if measured.sparse_share > SPARSE_SHARE:
        notes.append("l1_ce has too few rows in a bin to mean anything here.")
    return notes


def shared_notes(measured: Measurements) -> list[str]:
    """What holds for any rows of these classes."""
    if len(measured.classes) == 2:
        return ["brier sums over both classes, so it is twice scikit-learn's.", IF_CALIBRATED]
    return [IF_CALIBRATED]
