"""Learning curves as tables and in words. `figures` draws them."""

import math
from collections.abc import Mapping

from bir_bench.experiments.results import Results
from bir_bench.report.grids import StudyTable, decimals_for, number
from bir_bench.report.names import score_name, task_name
from bir_bench.report.summary import signed_percent
from bir_bench.stats.curves import Curves, learning_curves
from recalibrators.display import Entry, counted


def curve_tables(results: Results, names: Mapping[str, str]) -> list[StudyTable]:
    """The numbers of a study's learning curves."""
    return [_curve_table(curves, names) for group in learning_curves(results) for curves in group]


def curve_notes(results: Results) -> list[str]:
    """What to know when reading learning curves."""
    if not results.sizes:
        return []
    notes = ["Each size has its own summary, and its own 5% chance of a false alarm."]
    if any(about.get("split") == "shuffled" for about in results.datasets.values()):
        notes.append("All rows that do not calibrate are test rows, so even an unchanged model's loss moves.")
    reached = sorted(about["calibration_rows"] for about in results.datasets.values())
    if fewer := sum(size < min(results.sizes[-1], reached[-1]) for size in reached):
        notes.append(
            f"{fewer} of {len(reached)} data sets run out of rows on the way, and then use all they have."
        )
    return notes


def _curve_table(curves: Curves, names: Mapping[str, str]) -> StudyTable:
    decimals = decimals_for(
        [value for line in curves.values.values() for value in line if not math.isnan(value)]
    )

    def entry(value: float) -> Entry:
        if math.isnan(value):
            return Entry("-")
        return Entry(
            number(value, decimals) if curves.reference is None else f"{signed_percent(value / 100)}%"
        )

    lines = [(names[m], [*map(entry, line)]) for m, line in curves.values.items() if m != curves.reference]
    heads = ["calibration rows", *(f"{size:,}" for size in curves.sizes)]
    title = f"Learning curve: {curve_subject(curves, names)}"
    place = task_name(*curves.tasks[0]) if len(curves.tasks) == 1 else ""
    return StudyTable(title, heads, [lines], f"{title}.", curves.metric, key=f"curve-{curves.metric}-{place}")


def curve_subject(curves: Curves, names: Mapping[str, str]) -> str:
    """What a learning curve shows, and of which tasks."""
    metric = score_name(curves.metric)
    if len(curves.tasks) == 1:
        return f"{metric} on {task_name(*curves.tasks[0])}"
    extent = counted(len({dataset for dataset, _ in curves.tasks}), "data set")
    if curves.reference is None:
        return f"{metric}, median of {extent}"
    return f"{metric} against {names.get(curves.reference, 'its median')}, median of {extent}"
