"""An evaluation's figures as tables, with their notes."""

import math
from typing import Any

from recalibrators.assessment.finding import Measurements, MetricEstimate, worst_first
from recalibrators.assessment.verdict import class_to_name, has_fault
from recalibrators.assessment.words import percentages
from recalibrators.display import Entry, Grid, Line

#: A bin of `l1_ce` is sparse with fewer rows than this. It gets a note if such bins hold over that share.
SPARSE_ROWS, SPARSE_SHARE = 10, 0.25
MOST_RATES = 4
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
        shown = [*dict.fromkeys([*class_to_name(rates), *worst_first(rates)])][:MOST_RATES]
        title += f", the worst {MOST_RATES} first"
    lines = []
    for label in shown:
        predicted, observed, low, high = percentages(*rates[label][:4])
        texts = predicted, observed, f"  {low} to {high}", f"{rates[label].cases:,.0f}"
        lines.append((str(label), [*map(Entry, texts)]))
    heads = ["class", "predicted", "observed", "95% interval", "cases"]
    return [Grid(prefix + title, heads, [lines])] if lines else []


def own_notes(measured: Measurements) -> list[str]:
    """What holds for these rows."""
    notes = []
    if has_fault(measured) and not measured.informative:
        notes.append(
            "Even recalibrated, the model is not clearly better than the class frequencies. "
            "Are the labels in the order of the scores' rows?"
        )
    if measured.sparse_share > SPARSE_SHARE:
        notes.append("l1_ce has too few rows in a bin to mean anything here.")
    return notes


def shared_notes(measured: Measurements) -> list[str]:
    """What holds for any rows of these classes."""
    if len(measured.classes) == 2:
        return ["brier sums over both classes, so it is twice scikit-learn's.", IF_CALIBRATED]
    return [IF_CALIBRATED]
