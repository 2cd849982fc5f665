"""The figure of `evaluate --plot`."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from bir_bench.data.predictions.loading import Predictions
from bir_bench.figures.style import styled
from bir_bench.messages import notice
from recalibrators import plot_reliability
from recalibrators.assessment.plots import COLOURS
from recalibrators.checks.rows import already_checked


@styled
def reliability_figure(parts: Mapping[str, Predictions], seed: int) -> Figure:
    """The library's diagrams, with a curve for each subgroup."""
    largest = sorted(parts, key=lambda name: -len(parts[name].labels))[: len(COLOURS)]
    if len(largest) < len(parts):
        notice(f"The diagrams show the {len(largest)} largest of the {len(parts):,} subgroups.")
    sets = {name: part.as_arguments() for name, part in parts.items() if name in largest}
    arguments = {key: {name: each[key] for name, each in sets.items()} for key in sets[largest[0]]}
    with already_checked():
        figure = plot_reliability(**arguments, ax=Figure(), random_state=seed)
    if parts[largest[0]].top_class_of:
        figure.axes[0].set_title("Confidence (top class)", fontsize="medium")
    return figure
