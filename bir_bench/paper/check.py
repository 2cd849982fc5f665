"""The regression check on our own reported numbers, and what `check` prints.

A change that moves the numbers fails until they are refreshed.
"""

import csv
import textwrap
from collections import Counter
from pathlib import Path

from bir_bench.experiments.recipes import TOLERANCE
from bir_bench.experiments.results import Results
from bir_bench.files.output import write_text
from bir_bench.paper.cells import (
    STATUSES,
    Checked,
    Key,
    is_covered,
    is_deterministic,
    is_other_copy,
    means,
    study_name,
    without_value,
)
from bir_bench.report.formats import as_csv
from bir_bench.stats.changes import changes
from recalibrators.metrics.table import default_metrics

REFERENCE = Path(__file__).parent / "reference" / "ours.csv"
HEADS = ("study", "copy", "dataset", "model", "method", "metric", "value")

# Other BLAS kernels, and code built for an older CPU, moved most means by less than 1e-9. These methods stop
# an iteration early or run a chaotic one, and get about twice what they moved. In the tables' order:
EXACT = TOLERANCE
BLEND = (0.005, 0.001, 0.001, 0.005, 1e-4, 1e-4)
SENSITIVE = {
    "auto": BLEND,
    "bir-smooth": BLEND,
    "oi": (0.07, 0.012, 0.045, 0.01, 0.03, 0.07),
    "cls": (0.07, 0.016, 0.06, 0.04, 0.05, 1.1),
}
#: Under `paper`, CLS predicts almost 1/d, so only what depends on its argmax moves.
LAST_ROUND = (0.002, 0.002, 0.22, 0.28, 0.002, 0.002)
MOST_FAILURES = 40


def tolerance(study: str, method: str, metric: str) -> float:
    """How far another CPU or BLAS may move a mean."""
    by_metric = LAST_ROUND if (study, method) == ("sim/paper", "cls") else SENSITIVE.get(method)
    return by_metric[default_metrics().index(metric)] if by_metric else EXACT


def read_reference() -> dict[tuple[str, ...], float]:
    """The stored means by (study, copy, dataset, model, method, metric)."""
    with REFERENCE.open(encoding="utf-8", newline="") as stream:
        return {tuple(row[:-1]): float(row[-1]) for row in list(csv.reader(stream))[1:]}


def _place(results: Results, key: Key) -> tuple[str, ...]:
    return (study_name(results), "bundled" if is_other_copy(results, key[0]) else "openml", *key)


def against_ours(results: Results) -> list[Checked]:
    """A verdict on every number that was computed, and on every one that should have been."""
    study = study_name(results)
    expected = {}
    for place, value in read_reference().items():
        key = (place[2], place[3], place[4], place[5])
        if is_covered(results, key) and place == _place(results, key):
            expected[key] = value
    cells = []
    for change in changes(expected, means(results), lambda key: tolerance(study, *key[2:])):
        if change.new is None:
            cells.append(without_value(results, change.key, expected[change.key]))
            continue
        reason = "no stored number" if change.old is None else f"within {change.tolerance:g}"
        status = "FAILED" if change.has_moved else "matched"
        cells.append(Checked(study, change.key, change.new, change.old, status, reason))
    return cells


def store_reference(runs: list[Results]) -> int:
    """Store these runs' numbers, keeping the others. Returns how many were stored."""
    new = {_place(results, key): value for results in runs for key, value in means(results).items()}
    rows = sorted((read_reference() | new).items())
    write_text(REFERENCE, as_csv([HEADS, *((*place, round(value, 9)) for place, value in rows)]))
    return len(new)


def describe(runs: list[Results], paper: list[Checked], ours: list[Checked], verbose: bool) -> str:
    """Counts by status and reason, and then each number that moved, with how far."""
    groups = {
        "The paper's calibration cells": [
            c for c in paper if c.study == "calibrate/paper" and c.key[0] != "all"
        ],
        "The paper's Brenier cells on average": [c for c in paper if c.key[0] == "all"],
        "The paper's single-index cells": [c for c in paper if c.study == "sim/paper"],
        "Our reported numbers": ours,
    }
    lines = [textwrap.fill(f"Data: {runs[0].sources}.", 80, break_on_hyphens=False)]
    for title, cells in groups.items():
        if cells:
            lines += ["", f"{title}: {len(cells):,}", *_counts(cells, cells is ours)]
            listed = [cell for cell in cells if cell.status == "FAILED" or (verbose and cells is not ours)]
            most = len(listed) if verbose else MOST_FAILURES
            lines += map(_line, listed[:most])
            if len(listed) > most:
                lines.append(f"  and {len(listed) - most:,} more; --verbose lists them")
    if any(is_deterministic(cell.key) for cell in paper):
        lines += ["", textwrap.fill(deterministic_count(paper), 80)]
    return "\n".join(lines)


def deterministic_count(cells: list[Checked]) -> str:
    """How many of the paper's cells without a random start came out as printed."""
    counts = Counter(cell.status for cell in cells if is_deterministic(cell.key))
    left_out = f" {counts['not compared']} were not compared." if "not compared" in counts else ""
    return (
        f"{counts['matched']} of {counts.total()} deterministic calibration cells (those of all methods but "
        f"OI and Brenier) match the paper to three decimals.{left_out}"
    )


def _counts(cells: list[Checked], in_brief: bool) -> list[str]:
    fixed = {"FAILED": "see below"} | (
        {"matched": "within what another CPU may move them"} if in_brief else {}
    )
    counts = Counter((cell.status, fixed.get(cell.status, cell.reason)) for cell in cells)
    return [
        textwrap.fill(f"{counts[status, reason]:>6,} {status}: {reason}", 80, subsequent_indent=" " * 9)
        for status, reason in sorted(counts, key=lambda pair: STATUSES.index(pair[0]))
    ]


def _line(cell: Checked) -> str:
    name = " ".join(filter(None, (cell.study, *cell.key)))
    if cell.value is None or cell.reference is None:
        return f"  {cell.status} {name}: {cell.reason}"
    numbers = f"{cell.value:.6f} against {cell.reference:.6f} ({cell.value - cell.reference:+.2g})"
    missed = f", not {cell.reason}" if cell.status == "FAILED" else ""
    return f"  {cell.status} {name}: {numbers}{missed}"
