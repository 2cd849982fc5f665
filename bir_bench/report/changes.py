"""What `diff` prints."""

from collections.abc import Mapping

from bir_bench.experiments.results import Results
from bir_bench.report.names import task_name
from bir_bench.stats.changes import Change
from recalibrators.display import counted, printable

#: Of each verdict, so many numbers are listed.
MOST_LISTED = 40


def describe_changes(by_verdict: Mapping[str, list[Change]], old: Results, new: Results) -> str:
    """Each number that moved, those that moved furthest first, and then the counts."""
    lines = []
    for verdict, changes in by_verdict.items():
        if changes and verdict != "same":
            listed = sorted(changes, key=lambda change: -abs(_step(change)))[:MOST_LISTED]
            more = [f"  and {len(changes) - len(listed):,} more"] if len(listed) < len(changes) else []
            lines += [f"{verdict.capitalize()}:", *(_line(change, new) for change in listed), *more, ""]
    has_moved = by_verdict["worse"] or by_verdict["better"]
    for library, version in new.versions.items():
        if has_moved and old.versions.get(library, version) != version:
            lines.append(f"{library} went from {old.versions[library]} to {version}.")
    everything = [change for changes in by_verdict.values() for change in changes]
    counts = ", ".join(f"{len(changes):,} {verdict}" for verdict, changes in by_verdict.items() if changes)
    lines.append(
        f"Of {counted(len(everything), 'mean')}: {counts}. The tolerance is {everything[0].tolerance:g}."
    )
    return "\n".join(map(printable, lines))


def _step(change: Change) -> float:
    return 0 if change.old is None or change.new is None else change.new - change.old


def _line(change: Change, new: Results) -> str:
    dataset, model, method, metric, size = change.key
    place = task_name(dataset, model) + (f", {counted(size, 'row')}" if size else "")
    numbers = " -> ".join(f"{value:.6g}" for value in (change.old, change.new) if value is not None)
    remark = f" ({_step(change):+.2g})" if _step(change) else ""
    for gap in new.gaps if change.new is None else ():
        if (*gap[:3], gap.calibration_rows) == (dataset, model, method, size):
            remark = f" ({gap.status}: {gap.reason})"
    return f"  {method}, {metric} on {place}: {numbers}{remark}"
