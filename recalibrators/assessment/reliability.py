"""Reliability curves without bins (Dimitriadis, Gneiting and Jordan, 2021), as numbers and as diagrams."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment import diagrams
from recalibrators.assessment.ranges import off_ranges, ranges_of
from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.uncertainty import ALPHA, uniform_draws
from recalibrators.assessment.verdict import classes_to_show
from recalibrators.checks.labels import look_up
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.binned import Bins, classwise_error
from recalibrators.metrics.curves import (
    Event,
    IsotonicCurve,
    Range,
    event_name,
    named_column,
    positive_column,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Outcomes are simulated about until this many have been seen, but 40 to 200 times.
SIMULATED_OUTCOMES = 1e7
#: Beyond two classes, so many get a panel beside the top class's.
WORST_CLASSES = 3


class ReliabilityCurve(NamedTuple):
    """Observed frequencies at some predictions, and the band that holds 95% of a calibrated model's."""

    predicted: Array
    observed: Array
    low: Array
    high: Array

    def to_records(self) -> list[dict[str, float]]:
        """A flat dict for each point."""
        return [dict(zip(self._fields, point, strict=True)) for point in np.transpose(self).tolist()]


class Curves(dict[Any, ReliabilityCurve]):
    """A curve for each event."""

    def to_records(self) -> list[dict[str, Any]]:
        """A flat dict for each point of each curve, which ``pd.DataFrame`` takes as it is."""
        return [{"event": event, **point} for event, curve in self.items() for point in curve.to_records()]


def _curve(event: Event, rows: Rows, grid: Array, rng: np.random.Generator) -> ReliabilityCurve:
    """The isotonic curve, with the pointwise consistency band from outcomes drawn from the predictions.

    It is read at the predictions themselves if they are fewer than the grid's points, and else at the grid.
    """
    curve = IsotonicCurve(event.predicted, event.weights)
    values = curve.predictions
    at = values if len(values) <= len(grid) else np.unique(np.clip(grid, values[0], values[-1]))

    def frequencies(happened: Array) -> Array:
        return np.interp(at, values, curve.frequencies(happened))

    times = int(np.clip(SIMULATED_OUTCOMES / len(event.predicted), 40, 200))
    simulated = [frequencies(uniform_draws(rows, rng) < event.predicted) for _ in range(times)]
    low, high = np.quantile(simulated, [ALPHA / 2, 1 - ALPHA / 2], axis=0, method="weibull")
    return ReliabilityCurve(at, frequencies(event.happened), low, high)


@with_shared_text
def reliability(
    y: ArrayLike,
    p: ArrayLike,
    *,
    plot_class: Any = None,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    input_kind: str = "probabilities",
    random_state: int | None = 0,
) -> Curves:
    """Compute the curves of a reliability diagram, without drawing them.

    These are the curves that `plot_reliability` shows for one set of scores.

    Parameters
    ----------
    $y
    $p
    $plot_class
    $classes
    $weights_and_groups
    $input_kind
    $seed

    Returns
    -------
    dict
        A curve for each panel, under its class's label or under "confidence". Each is a named tuple of
        arrays: `predicted`, `observed`, and the `low` and `high` ends of the 95% consistency band. The dict's
        `to_records` gives all their points as one table.

    Examples
    --------
    >>> import recalibrators as rc
    >>> curves = rc.reliability([0, 1, 0, 1], [0.2, 0.4, 0.6, 0.8])
    >>> curves[1].observed.tolist()
    [0.0, 0.5, 0.5, 1.0]
    """
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    rows, rng = rows.as_probabilities(), np.random.default_rng(random_state)
    curves = Curves()
    for column in _columns_to_show([rows], [ranges_of(rows)], plot_class):
        event = Event.of(rows, column)
        grid = diagrams.evenly(diagrams.log_odds_ends([event]), diagrams.GRID_POINTS)
        curves[event_name(rows, column)] = _curve(event, rows, grid, rng)
    return curves


@with_shared_text
def plot_reliability(
    y: ArrayLike | Mapping[Any, ArrayLike],
    p: ArrayLike | Mapping[Any, ArrayLike],
    ax: "Axes | Sequence[Axes] | Figure | None" = None,
    *,
    plot_class: Any = None,
    classes: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    input_kind: str | Mapping[Any, str] = "probabilities",
    random_state: int | None = 0,
) -> "Figure":
    """Draw a reliability diagram: how often events happen, against their predicted probability.

    The curve is an isotonic regression, so it needs no bins. At each point, the shaded band around the
    diagonal would hold 95% of the curves of a calibrated model. The bars at the bottom show where the
    predictions lie, by the square root of their number. The axes are in log odds if the event is rare or most
    predictions are near 0 or 1; what lies beyond an axis is drawn at its end, and a frequency of exactly 0
    or 1 as triangles there. Each range that `evaluate` finds off gets a bar along the top, and a cross at its
    mean.

    Two classes get one panel. More get one for the confidence, which is the top class's probability, and
    one for each of three classes: any that the verdict names, and those with the largest binned error.

    Parameters
    ----------
    $y
    p : array-like of shape (n, d) or (n,), or dict
        The model's scores, as for `evaluate`, or a dict of such sets by name. Each set gets a curve. Any of
        `y`, `classes`, `sample_weight`, `groups` and `input_kind` may then be a dict with the same names.
    ax : Axes, sequence of Axes or Figure, optional
        Where to draw. Axes take the first panels, and keep any curves from earlier calls. A figure must be
        empty. The default is a new figure from pyplot.
    $plot_class
    $classes
    $weights_and_groups
    $input_kind
    $seed

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on. Its `savefig` writes it to a file.

    Examples
    --------
    >>> import recalibrators as rc
    >>> from matplotlib.figure import Figure
    >>> sets = {"before": [0.01, 0.9, 0.99], "after": [0.2, 0.5, 0.8]}
    >>> figure = rc.plot_reliability([0, 0, 1], sets, Figure())
    >>> figure.axes[0].get_title()
    'Class 1'
    """
    about = {"y": y, "classes": classes, "sample_weight": sample_weight, "groups": groups}
    sets = _read_sets(p if isinstance(p, Mapping) else {"": p}, about | {"input_kind": input_kind})
    ranges = {name: ranges_of(rows) for name, rows in sets.items()}
    columns = _columns_to_show(list(sets.values()), list(ranges.values()), plot_class)
    axes = diagrams.panels_on(ax, len(columns))
    rng = np.random.default_rng(random_state)
    for panel, column in zip(axes, columns, strict=False):
        events = {name: Event.of(rows, column) for name, rows in sets.items()}
        shown = event_name(next(iter(sets.values())), column)
        if not diagrams.curves_on(panel):
            title = "Confidence (top class)" if column is None else f"Class {str(shown)[:24]}"
            diagrams.draw_frame(panel, title, list(events.values()))
        for name, event in events.items():
            curve = _curve(event, sets[name], diagrams.grid_of(panel), rng)
            off = _off_points(ranges[name], shown, sets[name])
            diagrams.draw_curve(panel, name or "observed", event, curve, off)
        diagrams.explain_marks(panel)
    diagrams.add_legend(axes[0])
    figure: Any = axes[0].figure
    return figure.figure  # the whole one, if that is a subfigure


def _off_points(ranges: list[Range], event: Any, rows: Rows) -> list[diagrams.OffRange]:
    """The ends, the mean prediction and the frequency of each of an event's ranges that is off."""
    off = off_ranges(ranges)
    if len(rows.classes) == 2 and ranges[0].event != event:  # the other class's ranges, mirrored
        return [(1 - line.high, 1 - line.low, 1 - line.predicted, 1 - line.observed) for line in off]
    return [(line.low, line.high, line.predicted, line.observed) for line in off if line.event == event]


def _read_sets(scores: Mapping[Any, Any], about: Mapping[str, Any]) -> dict[str, Rows]:
    """Each set as probabilities, with its columns in the order of the first."""
    if not scores:
        raise ValueError("p is an empty dict: there is nothing to draw")
    for key, value in about.items():
        if isinstance(value, Mapping) and value.keys() != scores.keys():
            raise ValueError(f"{key} is a dict, so p must be a dict with the same names")
    sets: dict[str, Rows] = {}
    for name, table in scores.items():
        own = {key: value[name] if isinstance(value, Mapping) else value for key, value in about.items()}
        rows = Rows.read(table, **own).as_probabilities()
        classes = next(iter(sets.values()), rows).classes
        if set(rows.classes.tolist()) != set(classes.tolist()):
            raise ValueError(f"the set {name!r} has other classes than the first")
        order = look_up(classes, rows.classes)
        labels = np.argsort(order)[rows.labels]
        sets[str(name)] = replace(rows, table=rows.table[:, order], labels=labels, classes=classes, logs=None)
    return sets


def _columns_to_show(sets: list[Rows], ranges: list[list[Range]], plot_class: Any) -> list[int | None]:
    """Each panel's column, which is None for the confidence."""
    classes = sets[0].classes.tolist()
    chosen = [] if plot_class is None else [named_column(sets[0], plot_class, "plot")]
    if len(classes) == 2:
        return [chosen[0] if chosen else positive_column(sets[0])]
    decisive = (classes_to_show(class_rates(rows), own) for rows, own in zip(sets, ranges, strict=True))
    named = [classes.index(label) for labels in decisive for label in labels]
    errors = sum(
        classwise_error(rows.probabilities, len(classes), rows.weights, Bins()).by_column(rows.labels)
        for rows in sets
    )
    worst = np.argsort(-errors, kind="stable").tolist()
    distinct = list(dict.fromkeys(chosen + named + worst))
    return [None, *distinct[:WORST_CLASSES]]
