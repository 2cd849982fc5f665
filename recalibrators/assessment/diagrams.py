"""Drawing the panels of a reliability diagram. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit

from recalibrators.compute import Array
from recalibrators.display import COLOURS
from recalibrators.metrics.curves import Event

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANEL_INCHES = 3.8
#: Axes are in log odds if the event's rate, or most predictions, are within this of 0 or 1.
EXTREME = 0.03
BAND_ALPHA, BARS_ALPHA = 0.18, 0.4
GRID_POINTS, BARS, FEW_POINTS = 400, 40, 20
#: As a share of the panel's height.
TALLEST_BAR = 0.12
#: The ids by which what was drawn is found again.
CURVE, OFF, CERTAIN, KEY = "reliability", "off", "certain", "key"
MEANINGS = {
    OFF: "crosses and top bars: ranges that are off",
    CERTAIN: "triangles: a frequency of exactly 0 or 1",
}

#: A range's two ends, its mean prediction and its observed frequency.
OffRange = tuple[float, float, float, float]


def _is_extreme(event: Event) -> bool:
    """Whether the event is rare or nearly certain, or most predictions are near 0 or 1."""
    is_near_an_end = np.minimum(event.predicted, 1 - event.predicted) < EXTREME
    rate = np.average(event.happened, weights=event.weights)
    return bool(is_near_an_end.mean() > 0.5 or 0 < min(rate, 1 - rate) < EXTREME)


def log_odds_ends(events: list[Event]) -> tuple[float, float] | None:
    """The ends of axes in log odds, if any set needs those."""
    if not any(_is_extreme(each) for each in events):
        return None
    predicted = np.concatenate([each.predicted for each in events])
    # Frequencies far below one in all the rows cannot be observed.
    least = min(0.1 / max(len(each.predicted) for each in events), 1e-3)
    low, high = logit(np.clip([predicted.min(), predicted.max()], least, 1 - least))
    return float(expit(min(low, -2) - 0.5)), float(expit(max(high, 2) + 0.5))


def panels_on(ax: Any, n_panels: int) -> list["Axes"]:
    """The axes that were given, or new ones on the figure that was given, or on one from pyplot."""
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


def curves_on(panel: "Axes") -> list[Any]:
    """The reliability curves that a panel has so far."""
    return [line for line in panel.lines if line.get_gid() == CURVE]


def draw_frame(panel: "Axes", title: str, events: list[Event]) -> None:
    """The axes and the diagonal."""
    ends, scale = (-0.02, 1.02), ""
    if in_log_odds := log_odds_ends(events):
        ends, scale = in_log_odds, " (log-odds scale)"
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


def grid_of(panel: "Axes", count: int = GRID_POINTS) -> Array:
    """Probabilities at even steps across a panel."""
    return evenly(panel.get_xlim() if panel.get_xscale() == "logit" else None, count)


def draw_curve(panel: "Axes", name: str, event: Event, curve: Any, off: list[OffRange]) -> None:
    """One set's band, curve, ranges that are off, and bars. `curve` is a `ReliabilityCurve`."""
    colour = COLOURS[len(curves_on(panel)) % len(COLOURS)]
    first, last = grid_of(panel, 2)
    at, observed, low, high = np.clip(curve, first, last)
    has_few_points = len(at) <= FEW_POINTS
    panel.fill_between(at, low, high, color=colour, alpha=BAND_ALPHA, linewidth=0)
    if has_few_points:  # a band over one point has no width
        panel.vlines(at, low, high, color=colour, alpha=0.25, linewidth=5)
    if panel.get_xscale() == "logit":
        observed = _mark_certain_frequencies(panel, at, curve.observed, observed, colour)
    style = "o-" if has_few_points else "-"
    panel.plot(at, observed, style, color=colour, markersize=4, label=name, gid=CURVE)
    for start, end, predicted, frequency in np.clip(np.reshape(off, (-1, 4)), first, last):
        panel.axvspan(start, end, 0.97, 1, color=colour, linewidth=1.5, gid=OFF)
        panel.plot(predicted, frequency, "X", color=colour, markeredgecolor="white", markersize=9, gid=OFF)
    _draw_bars(panel, event, colour)


def _mark_certain_frequencies(panel: "Axes", at: Array, exact: Array, drawn: Array, colour: str) -> Array:
    """Frequencies of exactly 0 and 1 have no log odds. They get triangles at the edge, and leave the line."""
    for frequency, marker, edge in zip((0, 1), "v^", panel.get_ylim(), strict=True):
        if (places := at[exact == frequency]).size:
            places = places[:: 1 + len(places) // FEW_POINTS]
            panel.plot(
                places, [edge] * len(places), marker, color=colour, markersize=4, clip_on=False, gid=CERTAIN
            )
    return np.where((exact == 0) | (exact == 1), np.nan, drawn)


def _draw_bars(panel: "Axes", event: Event, colour: str) -> None:
    edges = grid_of(panel, BARS + 1)
    mass = np.histogram(np.clip(event.predicted, edges[0], edges[-1]), edges, weights=event.weights)[0]
    heights = np.append(TALLEST_BAR * np.sqrt(mass / mass.max()), 0)
    along_the_bottom = panel.get_xaxis_transform()
    panel.fill_between(
        edges, heights, step="post", color=colour, alpha=BARS_ALPHA, linewidth=0, transform=along_the_bottom
    )


def add_legend(panel: "Axes") -> None:
    """The curves, the band and the bars."""
    from matplotlib.patches import Patch

    curves = curves_on(panel)
    colour = COLOURS[0] if len(curves) == 1 else "#666666"
    band = Patch(color=colour, alpha=BAND_ALPHA, linewidth=0, label="band: 95% if calibrated")
    bars = Patch(color=colour, alpha=BARS_ALPHA, linewidth=0, label="bars: number of rows")
    legend = panel.legend(handles=[*curves, band, bars], loc="best", frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)


def explain_marks(panel: "Axes") -> None:
    """Below a panel, a line for each kind of mark that it has."""
    for earlier in [text for text in panel.texts if text.get_gid() == KEY]:
        earlier.remove()
    drawn = {line.get_gid() for line in panel.lines}
    if key := "\n".join(meaning for gid, meaning in MEANINGS.items() if gid in drawn):
        below_label: dict[str, Any] = {
            "xycoords": panel.xaxis.label,
            "textcoords": "offset points",
            "va": "top",
        }
        panel.annotate(
            key, (0.5, 0), (0, -3), ha="center", fontsize="small", color="#555555", gid=KEY, **below_label
        )


def evenly(in_log_odds: tuple[float, float] | None, count: int) -> Array:
    """Probabilities at even steps along an axis. In log odds, they stop just short of its ends."""
    if in_log_odds is None:
        return np.linspace(0, 1, count)
    low, high = logit(in_log_odds)
    return expit(np.linspace(low + 0.25, high - 0.25, count))
