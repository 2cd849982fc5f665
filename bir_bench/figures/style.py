"""One look for all figures, and saving them."""

import io
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.figure import Figure

from bir_bench.files.output import open_output

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

#: From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#888888"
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
