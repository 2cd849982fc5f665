"""Mean ranks with their intervals."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bir_bench.figures.style import BLUE, styled
from bir_bench.tables.statistics import Standing


@styled
def ranks_figure(standings: Sequence[Standing], metric: str) -> Figure:
    """A line for each method, the best at the top."""
    figure = Figure(figsize=(4.4, 0.7 + 0.21 * len(standings)))
    panel, places = figure.subplots(), range(len(standings))
    values, lows, highs = zip(*(standing.rank for standing in standings), strict=True)
    panel.hlines(places, lows, highs, color=BLUE, linewidth=1.2)
    panel.plot(values, places, "o", color=BLUE, markersize=4)
    panel.set_yticks(places, labels=[standing.method[-28:] for standing in standings])
    panel.set(
        xlabel=f"mean rank by {metric} (1 is best)",
        xlim=(0.7, len(standings) + 0.3),
        ylim=(len(standings) - 0.5, -0.5),
    )
    panel.grid(axis="x", color="0.9")
    return figure
