"""Reliability curves without bins (Dimitriadis, Gneiting and Jordan, 2021), as numbers and as diagrams.

matplotlib is imported only when one is drawn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.uncertainty import LEVEL, uniform_draws
from recalibrators.assessment.verdict import class_to_name
from recalibrators.checks.errors import DataError, listed
from recalibrators.checks.headers import class_name
from recalibrators.checks.labels import look_up
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import COLOURS
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.binned import Bins, classwise_error
from recalibrators.metrics.curves import Event, IsotonicCurve, positive_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Outcomes are simulated about until this many have been seen, but 40 to 200 times.
SIMULATED_OUTCOMES = 1e7
WORST_CLASSES, PANEL_INCHES = 3, 3.8
#: Axes are in log odds if the event's rate, or most predictions, are within this of 0 or 1.
EXTREME = 0.03
BAND_ALPHA, BARS_ALPHA = 0.18, 0.4
GRID_POINTS, BARS, FEW_POINTS = 400, 40, 20


class ReliabilityCurve(NamedTuple):
    """Observed frequencies at some predictions, and the band that holds 95% of a calibrated model's."""

    predicted: Array
    observed: Array
    low: Array
    high: Array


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
    low, high = np.quantile(simulated, [LEVEL / 2, 1 - LEVEL / 2], axis=0, method="weibull")
    return ReliabilityCurve(at, frequencies(event.happened), low, high)


def _is_extreme(event: Event) -> bool:
    """Whether the event is rare, or most predictions are near 0 or 1."""
    is_near_an_end = np.minimum(event.predicted, 1 - event.predicted) < EXTREME
    return bool(is_near_an_end.mean() > 0.5 or 0 < event.happened.mean() < EXTREME)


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
) -> dict[Any, ReliabilityCurve]:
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
        arrays: `predicted`, `observed`, and the `low` and `high` ends of the 95% consistency band.

    Examples
    --------
    >>> import recalibrators as rc
    >>> curves = rc.reliability([0, 1, 0, 1], [0.2, 0.4, 0.6, 0.8])
    >>> curves[1].observed.tolist()
    [0.0, 0.5, 0.5, 1.0]
    """
    rows = Rows.read(p, y, input_kind=input_kind, classes=classes, sample_weight=sample_weight, groups=groups)
    rows, rng, curves = rows.as_probabilities(), np.random.default_rng(random_state), {}
    for column in _columns_to_show([rows], plot_class):
        event = Event.of(rows, column)
        grid = _evenly(_log_odds_ends([event]), GRID_POINTS)
        curves["confidence" if column is None else rows.classes.tolist()[column]] = _curve(
            event, rows, grid, rng
        )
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
    predictions are near 0 or 1; what lies beyond an axis is drawn at its end.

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
    columns, rng = _columns_to_show(list(sets.values()), plot_class), np.random.default_rng(random_state)
    axes, labels = _axes(ax, len(columns)), next(iter(sets.values())).classes
    for panel, column in zip(axes, columns, strict=False):
        events = {name: Event.of(rows, column) for name, rows in sets.items()}
        if not _curves_on(panel):
            title = "Confidence (top class)" if column is None else f"Class {str(labels[column])[:24]}"
            _frame(panel, title, list(events.values()))
        for name, each in events.items():
            _draw(panel, name or "observed", each, sets[name], rng)
    _add_legend(axes[0])
    figure: Any = axes[0].figure
    return figure.figure  # the whole one, if that is a subfigure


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
        sets[str(name)] = replace(rows, table=rows.table[:, order], labels=labels, classes=classes)
    return sets


def _columns_to_show(sets: list[Rows], plot_class: Any) -> list[int | None]:
    """Each panel's column, which is None for the confidence."""
    classes = sets[0].classes.tolist()
    names = [*map(class_name, classes)]
    if plot_class is not None and class_name(plot_class) not in names:
        raise DataError(f"there is no class {plot_class!r} to plot; the classes are {listed(names)}")
    chosen = [] if plot_class is None else [names.index(class_name(plot_class))]
    if len(classes) == 2:
        return [chosen[0] if chosen else positive_column(sets[0])]
    named = [classes.index(label) for rows in sets for label in class_to_name(class_rates(rows))]
    errors = sum(
        classwise_error(rows.probabilities, len(classes), rows.weights, Bins()).by_column(rows.labels)
        for rows in sets
    )
    worst = np.argsort(-errors, kind="stable").tolist()
    distinct = list(dict.fromkeys(chosen + named + worst))
    return [None, *distinct[:WORST_CLASSES]]


def _add_legend(panel: "Axes") -> None:
    from matplotlib.patches import Patch

    curves = _curves_on(panel)
    colour = COLOURS[0] if len(curves) == 1 else "#666666"
    band = Patch(color=colour, alpha=BAND_ALPHA, linewidth=0, label="band: 95% if calibrated")
    bars = Patch(color=colour, alpha=BARS_ALPHA, linewidth=0, label="bars: number of rows")
    legend = panel.legend(handles=[*curves, band, bars], loc="best", frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _log_odds_ends(events: list[Event]) -> tuple[float, float] | None:
    """The ends of axes in log odds, if any set needs those."""
    if not any(_is_extreme(each) for each in events):
        return None
    predicted = np.concatenate([each.predicted for each in events])
    # Frequencies far below one in all the rows cannot be observed.
    least = min(0.1 / max(len(each.predicted) for each in events), 1e-3)
    low, high = logit(np.clip([predicted.min(), predicted.max()], least, 1 - least))
    return float(expit(min(low, -2) - 0.5)), float(expit(max(high, 2) + 0.5))


def _axes(ax: Any, n_panels: int) -> list["Axes"]:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    if isinstance(ax, Figure):
        side = int(np.ceil(np.sqrt(n_panels)))
        ax.set_size_inches(side * PANEL_INCHES, side * PANEL_INCHES)
        ax.set_layout_engine("constrained")
        ax = ax.subplots(side, side)
    axes = list(np.ravel(ax))
    if not (axes and all(isinstance(each, Axes) for each in axes)):
        raise ValueError(f"ax must be matplotlib axes or a figure; got {type(ax).__name__}")
    return axes


def _curves_on(panel: "Axes") -> list[Any]:
    return [line for line in panel.lines if line.get_gid() == "reliability"]


def _frame(panel: "Axes", title: str, events: list[Event]) -> None:
    """The axes and the diagonal."""
    ends, scale = (-0.02, 1.02), ""
    if log_odds_ends := _log_odds_ends(events):
        ends, scale = log_odds_ends, " (log-odds scale)"
        ticks = _log_odds_ticks(*ends)
        panel.set(xscale="logit", yscale="logit")
        panel.set_xticks(list(ticks), list(ticks.values()), rotation=45, ha="right", rotation_mode="anchor")
        panel.set_yticks(list(ticks), list(ticks.values()))
        panel.minorticks_off()
    panel.plot(ends, ends, "--", color="#888888", linewidth=0.8)
    panel.set(xlim=ends, ylim=ends, xlabel=f"predicted probability{scale}", ylabel="observed frequency")
    panel.set_title(title, parse_math=False, fontsize="medium")


def _log_odds_ticks(low: float, high: float) -> dict[float, str]:
    powers = range(1, 13) if logit(high) - logit(low) < 20 else range(2, 13, 2)
    ticks = {0.5: "0.5"} | {x: f"{x:.{k}f}" for k in powers for x in (10.0**-k, 1 - 10.0**-k)}
    # An axis that stops short of 0.01 or 0.99 would leave its outer part without a tick.
    if low >= 0.01:
        ticks |= {0.02: "0.02"} if low < 0.02 else {0.05: "0.05"}
    if high <= 0.99:
        ticks |= {0.98: "0.98"} if high > 0.98 else {0.95: "0.95"}
    return {x: ticks[x] for x in sorted(ticks) if low < x < high}


def _draw(panel: "Axes", name: str, event: Event, rows: Rows, rng: np.random.Generator) -> None:
    """One set's band, curve and bars."""
    colour = COLOURS[len(_curves_on(panel)) % len(COLOURS)]
    ends = panel.get_xlim() if panel.get_xscale() == "logit" else None
    grid = _evenly(ends, GRID_POINTS)
    at, observed, low, high = np.clip(_curve(event, rows, grid, rng), grid[0], grid[-1])
    few = len(at) <= FEW_POINTS
    panel.fill_between(at, low, high, color=colour, alpha=BAND_ALPHA, linewidth=0)
    if few:  # a band over one point has no width
        panel.vlines(at, low, high, color=colour, alpha=0.25, linewidth=5)
    panel.plot(at, observed, "o-" if few else "-", color=colour, markersize=4, label=name, gid="reliability")
    edges = _evenly(ends, BARS + 1)
    mass = np.histogram(np.clip(event.predicted, edges[0], edges[-1]), edges, weights=event.weights)[0]
    heights, along_the_bottom = 0.12 * np.sqrt(mass / mass.max()), panel.get_xaxis_transform()
    panel.fill_between(
        edges,
        np.r_[heights, 0],
        step="post",
        color=colour,
        alpha=BARS_ALPHA,
        linewidth=0,
        transform=along_the_bottom,
    )


def _evenly(log_odds_ends: tuple[float, float] | None, count: int) -> Array:
    """Probabilities at even steps along an axis. In log odds, they stop just short of its ends."""
    if log_odds_ends is None:
        return np.linspace(0, 1, count)
    low, high = logit(log_odds_ends)
    return expit(np.linspace(low + 0.25, high - 0.25, count))
