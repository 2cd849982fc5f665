"""What happened as a study ran, in words: gaps, warnings, tuned options and copies of a data set."""

import re
from collections import Counter, defaultdict
from typing import Any

from bir_bench.experiments.results import Results, Warned
from bir_bench.messages import listing
from bir_bench.report.names import task_name
from recalibrators.display import counted

#: A method with more gaps gets one note for all of them.
MOST_GAP_NOTES = 4
#: Of one plug-in, so many different warnings are shown.
MOST_WARNING_NOTES = 5
#: A choice keeps landing on an edge if it does in most fits, and so many times as often as by chance.
OVER_CHANCE = 1.5


def run_notes(results: Results) -> list[str]:
    """The notes that go with a study's tables."""
    return gap_notes(results) + tuning_notes(results)


def gap_notes(results: Results) -> list[str]:
    """A line for each task on which a method gave no numbers, or one line for many with the same status."""
    parts = results.parts()
    groups = defaultdict(list)
    for gap in (gap for part in parts for gap in part.gaps):
        size = f", at {counted(gap.calibration_rows, 'row')}" if gap.calibration_rows else ""
        groups[f"{gap.method} {gap.status} on"].append(f"{task_name(*gap[:2])}{size}: {gap.reason}")
    lines = []
    for start, cases in groups.items():
        if len(cases) > MOST_GAP_NOTES:
            cases = [f"{len(cases):,} tasks (--format json has each reason), such as {cases[0]}"]
        lines += [f"{start} {case}" for case in cases]
    for part in parts:
        if absent := [m for m in results.settings["methods"] if m not in part.settings["methods"]]:
            lines.append(f"Skipped on every task with {part.kind}: {listing(absent, 30)}.")
    return [*dict.fromkeys(lines)]


def copy_notes(results: Results) -> list[str]:
    """A line for each data set that has copies."""
    copies = defaultdict(list)
    for name, original in results.copies.items():
        copies[original].append(name)
    return [
        f"The same data as {original}, and counted once with it: {listing(names, 8)}."
        for original, names in copies.items()
    ]


def warning_notes(results: Results) -> list[str]:
    """A line for each warning of a plug-in. Those that differ only in their numbers count as one."""
    by_source: dict[str, dict[str, list[Warned]]] = defaultdict(lambda: defaultdict(list))
    for warned in results.warnings:
        by_source[warned.source][re.sub(r"[-+\d.e]*\d|\bnan\b|\s", "", warned.message)].append(warned)
    lines = []
    for source, kinds in by_source.items():
        for same in [*kinds.values()][:MOST_WARNING_NOTES]:
            by_task = Counter[tuple[Any, ...]]()
            for warned in same:
                by_task[warned.dataset, warned.model, warned.calibration_rows] += warned.trials
            trials = sum(min(count, results.settings["trials"]) for count in by_task.values())
            tasks = len({task[:2] for task in by_task})
            extent = f"{counted(trials, 'trial')} of {counted(tasks, 'task')}"
            lines.append(f"Warning from {source}, in {extent}: {same[0].message}")
        if len(kinds) > MOST_WARNING_NOTES:
            lines.append(
                f"{source} gave {len(kinds) - MOST_WARNING_NOTES:,} more; --format json has them all."
            )
    return lines


def tuning_notes(results: Results) -> list[str]:
    """For each tuned option: how often each value was chosen, and whether its grid seems too narrow."""
    chosen: dict[tuple[Any, ...], Counter[Any]] = defaultdict(Counter)
    for tuned in results.tuning:
        chosen[tuned.method, tuned.option, *tuned.grid].update(
            value for trial in tuned.chosen for value in trial
        )
    lines = []
    for (method, option, *grid), counts in chosen.items():
        shares = listing((f"{value} ({count:,})" for value, count in counts.most_common()), 8)
        lines.append(f"In {counted(counts.total(), 'fit')}, {method} chose its {option} as {shares}.")
        if edge := _edge(grid, counts):
            lines.append(
                f"Warning: the {option} of {method} keeps landing on the {edge} edge of its grid. "
                "If it can go further, extend the grid."
            )
    return lines


def _edge(grid: list[Any], counts: Counter[Any]) -> str | None:
    """ "lower" or "upper", if the choices keep landing there. Only a grid of numbers has edges."""
    if len(set(grid)) < 2 or not all(type(value) in (int, float) for value in grid):
        return None
    least_share = max(1 / 2, OVER_CHANCE / len(set(grid)))
    ends = {"lower": min(grid), "upper": max(grid)}
    return next((edge for edge, end in ends.items() if counts[end] > least_share * counts.total()), None)
