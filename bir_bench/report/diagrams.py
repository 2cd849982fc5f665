"""The figures of `evaluate --plot` and `fit --plot`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit, logit, softmax

from bir_bench.predictions.evaluating import Acting, Evaluated, by_subgroup
from bir_bench.predictions.loading import WRONG_RIGHT, Predictions
from bir_bench.predictions.proof import calling_the_library
from bir_bench.report.figures import BLUE, GREY, RARE, styled
from recalibrators import Decisions, Subgroups, plot_reliability
from recalibrators.display import COLOURS

PANEL_INCHES = 3.8
#: A map shows so many classes, and so many rows of each.
MAP_CLASSES, MAP_ROWS = 6, 2000


@styled
def evaluation_figure(evaluated: Evaluated, plot_class: str | None, seed: int) -> Figure:
    """Every subgroup's rates, the reliability diagrams, and the decision curve."""
    whole, found, acting = evaluated.whole, evaluated.found, evaluated.acting
    names = [f"diagram {number}" for number in range(1 if len(whole.classes) == 2 else 4)]
    layout = _layout(names, has_subgroups=isinstance(found, Subgroups), has_decisions=acting is not None)
    figure = Figure(figsize=(len(layout[0]) * PANEL_INCHES, len(layout) * PANEL_INCHES))
    panels = figure.subplot_mosaic(layout)  # type: ignore[arg-type]

    sets = {name: part.as_arguments() for name, part in _curves(evaluated).items()}
    arguments = {key: {name: each[key] for name, each in sets.items()} for key in whole.as_arguments()}
    if whole.top_class_of:
        plot_class = plot_class or WRONG_RIGHT[1]
    with calling_the_library():
        plot_reliability(
            **arguments, ax=[panels[name] for name in names], plot_class=plot_class, random_state=seed
        )
    if whole.top_class_of:
        panels[names[0]].set_title("Confidence (top class)", fontsize="medium")
    if isinstance(found, Subgroups):
        found.plot(panels["subgroups"])
    if acting:
        _draw_decision_curve(panels["decisions"], evaluated.versions, acting)
    return figure


def _layout(diagrams: list[str], has_subgroups: bool, has_decisions: bool) -> list[list[str]]:
    """The name of the panel in each square of the figure. There is one reliability diagram, or four."""
    top = [["subgroups"] * 2] if has_subgroups else []
    if len(diagrams) > 1:
        bottom = [["decisions"] * 2] if has_decisions else []
        return [*top, diagrams[:2], diagrams[2:], *bottom]
    if has_decisions:
        return [*top, [*diagrams, "decisions"]]
    return [["subgroups", "subgroups", *diagrams]] if has_subgroups else [diagrams]


def _curves(evaluated: Evaluated) -> dict[str, Predictions]:
    """The rows of each reliability curve: a few subgroups each, or the failing ones beside the others."""
    whole, found = evaluated.whole, evaluated.found
    versions = evaluated.versions
    if not isinstance(found, Subgroups):
        return versions
    judged = [*versions.values()][-1]
    if len(found) <= len(COLOURS):
        return by_subgroup(judged)
    if len(found.failing) in (0, len(found)):
        return {"all subgroups": judged}
    fails = np.isin(np.asarray(whole.subgroups), found.failing)
    return {"the others": judged.take(~fails), "the failing subgroups": judged.take(fails)}


def _draw_decision_curve(panel: Axes, versions: Mapping[str, Predictions], acting: Acting) -> None:
    """Net benefit against the threshold, beside flagging every row and none (Vickers and Elkin, 2006)."""
    chosen = {name: acting.on(predictions) for name, predictions in versions.items()}
    first: Decisions = next(iter(chosen.values()))
    rate = replace(acting, thresholds=[0.0]).on(next(iter(versions.values())))[0].precision
    last = min(max(10 * rate, 2 * max(each.threshold for each in first), 1e-6), 0.99)
    grid = np.linspace(0, last, 200)
    for colour, (name, predictions) in zip(COLOURS, versions.items(), strict=False):
        curve = replace(acting, thresholds=grid.tolist()).on(predictions)
        panel.plot(grid, [each.net_benefit for each in curve], color=colour, label=name or "the model")
        marks = [(each.threshold, each.net_benefit) for each in chosen[name]]
        panel.plot(*zip(*marks, strict=True), "o", color=colour, markersize=4)
    panel.plot(grid, rate - (1 - rate) * grid / (1 - grid), "--", color=GREY, label="flag every row")
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=":", label="flag none")
    top = rate or 1.0
    panel.set(xlim=(0, last), ylim=(-0.25 * top, 1.1 * top), xlabel="threshold", ylabel="net benefit")
    panel.locator_params(nbins=5)
    panel.set_title(f"Decision curve for class {str(first.positive_class)[:24]}", fontsize="medium")
    panel.legend(fontsize="small")


@styled
def map_figure(calibrator: Any, rows: Predictions) -> Figure:
    """Calibrated against raw probabilities on the rows of the fit.

    With two classes that is a curve. With more, a class's output also depends on the other classes' scores,
    so each row is a dot. The classes that move most are shown.
    """
    d = len(rows.classes)
    order = np.argsort(rows.scores[:, 1]) if d == 2 else np.arange(len(rows.scores))
    scores = rows.scores[order[np.unique(np.linspace(0, len(order) - 1, MAP_ROWS).astype(int))]]
    raw = softmax(scores, axis=1) if rows.kind == "logits" else scores
    calibrated = calibrator.predict_proba(scores)
    columns = [1] if d == 2 else sorted(np.argsort(-np.abs(calibrated - raw).sum(axis=0))[:MAP_CLASSES])
    across = min(len(columns), 3) if len(columns) != 4 else 2
    down = -(-len(columns) // across)
    figure = Figure(figsize=(across * PANEL_INCHES, down * PANEL_INCHES))
    for place, column in enumerate(columns, 1):
        panel = figure.add_subplot(down, across, place)
        is_rare = d == 2 and min(calibrated.mean(axis=0)) < RARE
        ends = _frame(panel, np.append(raw[:, column], calibrated[:, column]), is_rare)
        x, y = raw[:, column].clip(*ends), calibrated[:, column].clip(*ends)
        if d == 2 and hasattr(calibrator, "predict_interval"):
            low, high = (end[:, column].clip(*ends) for end in calibrator.predict_interval(scores))
            panel.fill_between(x, low, high, color=BLUE, alpha=0.25, linewidth=0, label="interval")
            panel.legend()
        panel.plot(x, y, "-" if d == 2 else ".", color=BLUE, markersize=2, alpha=1 if d == 2 else 0.5)
        panel.set_title(f"Class {rows.classes[column][:24]}")
    return figure


def _frame(panel: Axes, values: np.ndarray, in_log_odds: bool) -> tuple[float, float]:
    """Draw the axes and the diagonal, and return the axes' ends."""
    ends = 0.0, 1.0
    if in_log_odds:
        inside = values.clip(1e-6, 1 - 1e-6)[(values > 0) & (values < 1)]
        low, high = expit(logit([inside.min(initial=0.1), inside.max(initial=0.5)]) + np.array([-0.5, 0.5]))
        ends = float(low), float(high)
        panel.set(xscale="logit", yscale="logit", xlim=ends, ylim=ends)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value:.6g}")
        panel.minorticks_off()
        panel.tick_params(axis="x", rotation=45)
    panel.plot(ends, ends, "--", color=GREY, linewidth=0.8)
    scale = " (log-odds scale)" if in_log_odds else ""
    panel.set(xlabel=f"the model's probability{scale}", ylabel="calibrated probability")
    return ends
