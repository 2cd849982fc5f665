"""Figures in one style: mean ranks, critical-difference diagrams and reliability diagrams."""

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bir_bench.experiments.results import Results
from bir_bench.files.output import open_output
from bir_bench.messages import notice
from bir_bench.predictions.loading import Predictions
from bir_bench.predictions.proof import calling_the_library
from bir_bench.report.names import method_names, score_name
from bir_bench.stats.standings import Ranking, rankings
from recalibrators import plot_reliability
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
    """The critical-difference diagrams of a study, if it has enough data sets."""
    tested = [ranking for ranking in rankings(results) if ranking.friedman]
    return critical_difference(tested, method_names(results.settings["methods"])) if tested else None


@styled
def critical_difference(scores: Sequence[Ranking], names: Mapping[str, str]) -> Figure:
    """Demšar's diagram for each score. A bar joins methods of which no two can be told apart."""
    figure = Figure()
    panels = figure.subplots(len(scores), squeeze=False)[:, 0]
    depths = [_draw_diagram(panel, ranking, names) for panel, ranking in zip(panels, scores, strict=True)]
    figure.set_size_inches(6.8, (0.7 + LINE_INCHES * max(depths)) * len(scores))
    return figure


def _draw_diagram(panel: Axes, ranking: Ranking, names: Mapping[str, str]) -> float:
    """Returns its depth below the axis, in lines of text."""
    (labels, lines), ranks = _labels(ranking, names), list(ranking.mean_ranks.values())
    count, half, overhang = len(ranks), (len(ranks) + 1) // 2, (len(ranks) - 1) / 100
    for level, (first, last) in enumerate(ranking.cliques, 1):
        ends = ranks[first] - overhang, ranks[last] + overhang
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
    panel.set_title(f"Mean rank by {score_name(ranking.score)} (1 is best)")
    panel.xaxis.tick_top()
    for side, spine in panel.spines.items():
        spine.set_visible(side == "top")
    return bottom


@styled
def reliability_figure(parts: Mapping[str, Predictions], plot_class: str | None, seed: int) -> Figure:
    """The library's diagrams, with a curve for each subgroup."""
    largest = sorted(parts, key=lambda name: -len(parts[name].labels))[: len(COLOURS)]
    if len(largest) < len(parts):
        notice(f"The diagrams show the {len(largest)} largest of the {len(parts):,} subgroups.")
    sets = {name: part.as_arguments() for name, part in parts.items() if name in largest}
    arguments = {key: {name: each[key] for name, each in sets.items()} for key in sets[largest[0]]}
    with calling_the_library():
        figure = plot_reliability(**arguments, ax=Figure(), plot_class=plot_class, random_state=seed)
    if parts[largest[0]].top_class_of:
        figure.axes[0].set_title("Confidence (top class)", fontsize="medium")
    return figure
