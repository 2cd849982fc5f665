"""Calibration maps of three classes, drawn on the simplex."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from bir_bench.report.figures import ORANGE, styled

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
LEVELS = np.linspace(0, 1, 11)


def _outputs(calibrator: Any, resolution: int, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Points just inside the simplex, and their calibrated values. A calibrator of logits gets ln p."""
    steps = [(i, j, resolution - i - j) for i in range(resolution + 1) for j in range(resolution + 1 - i)]
    points = np.array(steps) / resolution * (1 - 3 * margin) + margin
    logits = getattr(calibrator, "input_kind", None) == "logits"
    return points, np.asarray(calibrator.predict_proba(np.log(points) if logits else points))


def draw_calibration_map(
    calibrator: Any, axes: Sequence[Axes], classes: Sequence[str] = ("0", "1", "2")
) -> ContourSet:
    """Draw any fitted three-class calibrator on four axes: a vector field, then three contour plots."""
    if len(getattr(calibrator, "classes_", classes)) != 3:
        raise ValueError(f"a map on the simplex needs three classes, not {len(calibrator.classes_)}")
    starts, ends = (part @ CORNERS for part in _outputs(calibrator, 11, 0.025))
    axes[0].quiver(
        *starts.T,
        *(ends - starts).T,
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.004,
        headwidth=5,
        color="0.25",
    )
    axes[0].plot(*ends.T, ".", color=ORANGE, markersize=3.5, zorder=0)
    points, values = _outputs(calibrator, 120, 0.001)
    mesh = Triangulation(*(points @ CORNERS).T)
    for panel, coordinate in zip(axes[1:], values.T, strict=True):
        # Off the levels themselves, where a flat region would be drawn as noise.
        contours = panel.tricontourf(
            mesh, np.clip(coordinate - 1e-7, 1e-7, 1), LEVELS, cmap="viridis", zorder=-1
        )
        panel.set_rasterization_zorder(0)
    for panel in axes:
        panel.fill(*CORNERS.T, fill=False, linewidth=0.6)
        for name, corner, shift in zip(classes, CORNERS, [(-0.06, 0), (0.06, 0), (0, 0.06)], strict=True):
            panel.annotate(name, tuple(corner + shift), ha="center", va="center", fontsize=7)
        panel.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.05, 0.98))
        panel.set_axis_off()
    return contours


@styled
def maps_figure(
    calibrators: Mapping[str, Any], classes: Sequence[str], title: str, display_names: Collection[str] = ()
) -> Figure:
    """A row of four panels for each calibrator."""
    figure = Figure(figsize=(6.8, 1.22 * len(calibrators) + 0.6))
    panels = figure.subplots(len(calibrators), 4, squeeze=False)
    for row, (name, calibrator) in zip(panels, calibrators.items(), strict=True):
        contours = draw_calibration_map(calibrator, row, classes)
        row[0].text(
            -0.15,
            0.45,
            textwrap.fill(name if name in display_names else name.rpartition(":")[2], 16),
            rotation=90,
            ha="right",
            va="center",
            fontweight="bold",
        )
    for panel, head in zip(
        panels[0], ["score → output", *(f"output for {name}" for name in classes)], strict=True
    ):
        panel.set_title(head)
    figure.colorbar(contours, ax=panels, shrink=0.35, aspect=30, label="calibrated probability")
    figure.suptitle(title)
    return figure
