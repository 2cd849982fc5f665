"""Figures in one style: a study's mean ranks, critical differences, learning curves and reliability."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from itertools import cycle, product
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from bir_bench.experiments.results import Reliability, Results
from bir_bench.experiments.settings import BASELINE
from bir_bench.files.output import open_output
from bir_bench.report.curves import curve_subject
from bir_bench.report.grids import titled
from bir_bench.report.names import names_of, score_name, task_name
from bir_bench.stats.curves import learning_curves
from bir_bench.stats.standings import Ranking, rankings
from recalibrators.display import COLOURS

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

BLUE, ORANGE = COLOURS[:2]
GREY = "#888888"
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a class may be called "$5"
    "pdf.fonttype": 42,
    "svg.hashsalt": "bir-bench",
}
UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
#: A longer name goes on in a new line.
NAME_WIDTH = 36
LINE_INCHES = 0.19
#: Reliability diagrams a row. Their axes are logarithmic for an event that is rarer than this.
DIAGRAMS_ACROSS, RARE = 4, 0.03


def styled(draw: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Draw in this project's style, leaving the caller's settings alone."""

    @wraps(draw)
    def in_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn:
        with matplotlib.rc_context(STYLE):
            return draw(*args, **kwargs)

    return in_style


@styled
def figure_bytes(figure: Figure, kind: str) -> bytes:
    """The figure as "png", "pdf" or "svg", the same each time."""
    figure.savefig(
        stream := io.BytesIO(), format=kind, dpi=200, bbox_inches="tight", metadata=UNDATED.get(kind)
    )
    return stream.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write in the format of the path's ending."""
    with open_output(path) as stream:
        stream.write(figure_bytes(figure, path.suffix[1:].lower()))


def _labels(ranking: Ranking, names: Mapping[str, str]) -> tuple[list[str], int]:
    """The methods' names, best first, and the most lines that one takes."""
    wrapped = [textwrap.wrap(names[method], NAME_WIDTH) for method in ranking.mean_ranks]
    return ["\n".join(lines) for lines in wrapped], max(map(len, wrapped))


@styled
def ranks_figure(ranking: Ranking, names: Mapping[str, str]) -> Figure:
    """A line for each method, the best at the top."""
    labels, lines = _labels(ranking, names)
    figure = Figure(figsize=(4.8, 0.7 + LINE_INCHES * lines * len(labels)))
    panel = figure.subplots()
    for place, (_, rank, *_) in enumerate(ranking.ranked):
        if rank and rank.interval:
            panel.hlines(place, *rank.interval, color=BLUE, linewidth=1.2)
    panel.plot(list(ranking.mean_ranks.values()), range(len(labels)), "o", color=BLUE, markersize=4)
    panel.set_yticks(range(len(labels)), labels=labels)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(
        xlabel=f"mean rank by {score_name(ranking.score)} (1 is best)",
        xlim=(0.7, len(labels) + 0.3),
        ylim=(len(labels) - 0.5, -0.5),
    )
    panel.grid(axis="x", color="0.9")
    return figure


def study_diagram(results: Results) -> Figure | None:
    """The critical-difference diagrams of a study, at each size, if it has enough data sets."""
    tested = {
        titled(part, score_name(ranking.score)): ranking
        for part in results.parts()
        for ranking in rankings(part)
        if ranking.friedman is not None
    }
    return critical_difference(tested, names_of(results)) if tested else None


@styled
def critical_difference(scores: Mapping[str, Ranking], names: Mapping[str, str]) -> Figure:
    """Demšar's diagram for each score, by its name. A bar joins methods of which no two can be told apart."""
    figure = Figure()
    panels = figure.subplots(len(scores), squeeze=False)[:, 0]
    depths = [
        _draw_diagram(panel, *score, names) for panel, score in zip(panels, scores.items(), strict=True)
    ]
    figure.set_size_inches(6.8, (0.7 + LINE_INCHES * max(depths)) * len(scores))
    return figure


def _draw_diagram(panel: Axes, score: str, ranking: Ranking, names: Mapping[str, str]) -> float:
    """Returns its depth below the axis, in lines of text."""
    (labels, lines), ranks = _labels(ranking, names), list(ranking.mean_ranks.values())
    count, half, overhang = len(ranks), (len(ranks) + 1) // 2, (len(ranks) - 1) / 100
    for level, (first, last) in enumerate(ranking.cliques, 1):
        # A bar must not reach the line of a method beside it.
        left_gap = ranks[first] - ranks[first - 1] if first else np.inf
        right_gap = ranks[last + 1] - ranks[last] if last + 1 < count else np.inf
        ends = ranks[first] - min(overhang, left_gap / 3), ranks[last] + min(overhang, right_gap / 3)
        panel.hlines(level / 2, *ends, color=BLUE, linewidth=3, zorder=3, clip_on=False)
    top = len(ranking.cliques) / 2 + 1
    for place, (label, rank) in enumerate(zip(labels, ranks, strict=True)):
        is_left = place < half
        depth = top + lines * (place if is_left else count - 1 - place)
        end = 1 - 3 * overhang if is_left else count + 3 * overhang
        panel.plot([rank, rank, end], [0, depth, depth], color="0.25", linewidth=0.7, clip_on=False)
        text, side = (f"{label}  {rank:.1f} ", "right") if is_left else (f" {rank:.1f}  {label}", "left")
        panel.text(end, depth, text, ha=side, va="center")
    bottom = top + lines * (half - 0.5)
    panel.set(xlim=(1, count), ylim=(bottom, 0), yticks=[], xticks=range(1, count + 1, 1 + count // 17))
    panel.set_title(f"Mean rank by {score} (1 is best)")
    panel.xaxis.tick_top()
    for side, spine in panel.spines.items():
        spine.set_visible(side == "top")
    return bottom


def _looks(methods: Sequence[str], baseline: str | None) -> dict[str, dict[str, str]]:
    """A colour and a marker for each method. The uncalibrated model is grey."""
    others = [method for method in methods if method != baseline]
    looks = zip(others, cycle(product("os^Dv", COLOURS)))
    grey = {method: {"color": GREY, "marker": "x"} for method in methods}
    return grey | {method: {"color": colour, "marker": marker} for method, (marker, colour) in looks}


@styled
def curves_figure(results: Results) -> Figure | None:
    """Loss against calibration rows, if the study has several sizes."""
    if not (groups := learning_curves(results)):
        return None
    names = names_of(results)
    looks, columns = _looks([*names], results.baseline), len(groups[0])
    figure = Figure(figsize=(max(3.4 * columns, 4.6), 2.7 * len(groups) + LINE_INCHES * len(names) / columns))
    panels = figure.subplots(len(groups), columns, squeeze=False)
    for panel, curves in zip(panels.flat, (curves for group in groups for curves in group), strict=True):
        for method, values in curves.values.items():
            panel.plot(
                curves.sizes, values, label=names[method], linewidth=1.2, markersize=3.5, **looks[method]
            )
        panel.set(xscale="log", xlabel="calibration rows", ylabel=score_name(curves.metric))
        panel.set_xticks(curves.sizes, labels=[f"{size:,}" for size in curves.sizes])
        panel.minorticks_off()
        title = curve_subject(curves, names)
        panel.set_title(textwrap.fill(title[0].upper() + title[1:], NAME_WIDTH + 6))
        if curves.reference is not None:
            _as_changes(panel, np.array([*curves.values.values()]))
    legend_of(panels[0, 0], columns)
    return figure


def legend_of(panel: Axes, columns: int) -> None:
    """Below the figure. Left to itself, matplotlib would drop a name that starts with an underscore."""
    drawn = [
        each for each in (*panel.lines, *panel.collections) if not str(each.get_label()).startswith("_child")
    ]
    names = [str(each.get_label()) for each in drawn]
    panel.figure.legend(drawn, names, loc="outside lower center", ncols=columns)


def _as_changes(panel: Axes, percentages: np.ndarray) -> None:
    """Where one method does far more harm than any does good, the axis is logarithmic beyond that good."""
    gain, harm = -np.nanmin(percentages, initial=0), np.nanmax(percentages, initial=0)
    if 0 < 2 * gain < harm:
        panel.set_yscale("symlog", linthresh=gain, linscale=1)
        steps = [step * 10.0**power for power in range(-2, 6) for step in (1, 2, 5)]
        ticks = [sign * step for step in steps for sign in (-1, 1) if step > gain / 3]
        panel.yaxis.set_major_locator(FixedLocator(sorted([0, *ticks])))
    panel.set_ylabel("change")
    panel.yaxis.set_major_formatter(lambda value, _: f"{value:g}%".replace("-", "−"))


@styled
def stored_diagrams(
    curves: Sequence[Reliability], names: Mapping[str, str], baseline: str | None = BASELINE
) -> Figure:
    """A reliability diagram for each task, from the points that a study stored."""
    tasks = [*dict.fromkeys(curve[:2] for curve in curves)]
    across = min(len(tasks), DIAGRAMS_ACROSS)
    down = -(-len(tasks) // across)
    looks = _looks([*dict.fromkeys(curve.method for curve in curves)], baseline)
    figure, lines = Figure(figsize=(max(2.5 * across, 3.6), 2.5 * down + 1)), {}
    for place, task in enumerate(tasks, 1):
        panel = figure.add_subplot(down, across, place)
        own = [curve for curve in curves if curve[:2] == task]
        is_rare = 0 < np.dot(own[0].observed, own[0].share) < RARE
        rates = [rate for curve in own for rate in curve.observed if rate > 0]
        least = min(rates) / 3 if is_rare else 0.0
        for curve in own:
            x, y = np.maximum([curve.predicted, curve.observed], least)
            look: Any = {"color": looks[curve.method]["color"], "clip_on": False}
            (lines[names[curve.method]],) = panel.plot(x, y, linewidth=1, **look)
            panel.scatter(x, y, s=2 + 120 * np.array(curve.share), linewidth=0, **look)
        scale = "log" if is_rare else "linear"
        panel.plot([least, 1], [least, 1], ":", color="black", linewidth=0.8)
        panel.set(xscale=scale, yscale=scale, xlim=(least, 1), ylim=(least, 1), box_aspect=1)
        panel.minorticks_off()
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:g}")
        event = "" if own[0].event is None else f": class {own[0].event}"
        panel.set_title(textwrap.fill(task_name(*task) + event, NAME_WIDTH))
    figure.supylabel("observed frequency", fontsize="medium")
    figure.supxlabel("predicted probability", fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=across)
    return figure
