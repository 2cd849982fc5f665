"""What `check` prints."""

import textwrap
from collections import Counter

from bir_bench.check.cells import Checked
from bir_bench.check.paper import is_deterministic
from bir_bench.results import Results

MOST_FAILURES = 40
STATUSES = ("matched", "differs", "not compared", "FAILED")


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
            lines += [f"  and {len(listed) - most:,} more; --verbose lists them"] * (len(listed) > most)
    if any(is_deterministic(cell.key) for cell in paper):
        lines += ["", textwrap.fill(deterministic_count(paper), 80)]
    return "\n".join(lines)


def deterministic_count(cells: list[Checked]) -> str:
    """How many of the paper's cells without a random start came out as printed."""
    counts = Counter(cell.status for cell in cells if is_deterministic(cell.key))
    left_out = f" {counts['not compared']} were not compared." * ("not compared" in counts)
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
    return f"  {cell.status} {name}: {numbers}" + f", not {cell.reason}" * (cell.status == "FAILED")
