"""Drawing reliability diagrams. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from recalibrators.assessment.reliability import Events, reliability_curve
from recalibrators.bins import Bins, classwise_error
from recalibrators.checks.labels import look_up
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.display import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WORST_CLASSES, PANEL_INCHES = 3, 3.8
#: Axes are in log odds if most predictions are within this of 0 or 1.
EXTREME = 0.03
GRID_POINTS, BARS, FEW_POINTS = 400, 40, 20


def plot_reliability(
    y: ArrayLike | Mapping[Any, ArrayLike],
    p: ArrayLike | Mapping[Any, ArrayLike],
    ax: "Axes | Sequence[Axes] | Figure | None" = None,
    *,
    classes: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    input_kind: str | Mapping[Any, str] = "probabilities",
    random_state: int | None = 0,
) -> "Figure":
    """Draw how often events happen against their predicted probability, without bins.

    The curve is an isotonic regression. At each point, the shaded band around the diagonal would hold 95% of
    the curves of a calibrated model. The bars at the bottom show where the predictions lie, by the square
    root of their number. Axes are in log odds where most predictions are near 0 or 1; what lies beyond an
    axis is drawn at its end.

    Two classes get one panel. More get one for the confidence, which is the top class's probability, and
    one for each of the three classes with the largest binned error.

    Parameters
    ----------
    y : n true labels
    p : n × d scores or n scores of the positive class, or a dict of such sets by name
        Each set gets a curve. Any of `y`, `classes`, `sample_weight`, `groups` and `input_kind` may then be
        a dict with the same names.
    ax : matplotlib axes, several of them, or an empty figure
        Given axes take the first panels, and keep any curves from earlier calls. The default is a new
        figure from pyplot.
    classes, sample_weight, groups, input_kind : as for `evaluate`
    random_state : the seed of the labels that are simulated for the band

    Returns
    -------
    matplotlib.figure.Figure

    >>> from matplotlib.figure import Figure
    >>> sets = {"before": [0.01, 0.9, 0.99], "after": [0.2, 0.5, 0.8]}
    >>> len(plot_reliability([0, 0, 1], sets, Figure()).axes)
    1
    """
    about = {"y": y, "classes": classes, "sample_weight": sample_weight, "groups": groups}
    sets = _read_sets(p if isinstance(p, Mapping) else {"": p}, about | {"input_kind": input_kind})
    panels, rng = _panels(list(sets.values())), np.random.default_rng(random_state)
    axes = _axes(ax, len(panels))
    for panel, (title, column) in zip(axes, panels, strict=False):
        events = {name: Events.of(rows, column) for name, rows in sets.items()}
        if not _curves_on(panel):
            _frame(panel, title, list(events.values()))
        for name, each in events.items():
            _draw(panel, name, each, rng)
    if any(sets):
        for text in axes[0].legend(loc="upper left", frameon=False).get_texts():
            text.set_parse_math(False)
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


def _panels(sets: list[Rows]) -> list[tuple[str, int | None]]:
    """Each panel's title and column, which is None for the confidence."""
    names = [str(name)[:24] for name in sets[0].classes]
    if len(names) == 2:
        return [(f"Class {names[1]}", 1)]
    errors = sum(
        classwise_error(rows.probabilities, len(names), rows.weights, Bins()).by_column(rows.labels)
        for rows in sets
    )
    worst = np.argsort(-errors, kind="stable")[:WORST_CLASSES]
    among = f" (among the worst of {len(names):,})" if len(names) > WORST_CLASSES else ""
    return [("Confidence (top class)", None), *((f"Class {names[c]}{among}", c) for c in worst)]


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


def _curves_on(panel: "Axes") -> int:
    return sum(line.get_gid() == "reliability" for line in panel.lines)


def _frame(panel: "Axes", title: str, events: list[Events]) -> None:
    """The axes and the diagonal."""
    predicted, ends, scale = np.concatenate([each.predicted for each in events]), (-0.02, 1.02), ""
    if np.mean(np.minimum(predicted, 1 - predicted) < EXTREME) > 0.5:
        # Frequencies far below one in all the rows cannot be observed.
        least = min(0.1 / max(len(each.predicted) for each in events), 1e-3)
        low, high = logit(np.clip([predicted.min(), predicted.max()], least, 1 - least))
        ends, scale = tuple(expit([min(low, -2) - 0.5, max(high, 2) + 0.5])), " (log-odds scale)"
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
    return {x: ticks[x] for x in sorted(ticks) if low < x < high}


def _draw(panel: "Axes", name: str, events: Events, rng: np.random.Generator) -> None:
    """One set's band, curve and bars."""
    colour = COLOURS[_curves_on(panel) % len(COLOURS)]
    grid = _evenly(panel, GRID_POINTS)
    at, observed, low, high = np.clip(reliability_curve(events, grid, rng), grid[0], grid[-1])
    few = len(at) <= FEW_POINTS
    panel.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
    if few:  # a band over one point has no width
        panel.vlines(at, low, high, color=colour, alpha=0.25, linewidth=5)
    panel.plot(at, observed, "o-" if few else "-", color=colour, markersize=4, label=name, gid="reliability")
    edges = _evenly(panel, BARS + 1)
    mass = np.histogram(np.clip(events.predicted, edges[0], edges[-1]), edges, weights=events.rows.weights)[0]
    heights, along_the_bottom = 0.12 * np.sqrt(mass / mass.max()), panel.get_xaxis_transform()
    panel.fill_between(
        edges,
        np.r_[heights, 0],
        step="post",
        color=colour,
        alpha=0.35,
        linewidth=0,
        transform=along_the_bottom,
    )


def _evenly(panel: "Axes", count: int) -> Array:
    """Probabilities at even steps along the axis, which stop just short of its ends."""
    if panel.get_xscale() != "logit":
        return np.linspace(0, 1, count)
    low, high = logit(panel.get_xlim())
    return expit(np.linspace(low + 0.25, high - 0.25, count))
