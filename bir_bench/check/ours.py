"""Our own reported numbers. A change that moves them fails until they are refreshed."""

import csv
from pathlib import Path

from bir_bench.check.cells import Checked, Key, is_covered, is_other_copy, means, study_name, without_value
from bir_bench.files.output import write_text
from bir_bench.report.formats import as_csv
from bir_bench.results import Results

REFERENCE = Path(__file__).parent / "reference" / "ours.csv"
HEADS = ("study", "copy", "dataset", "model", "method", "metric", "value")


def tolerance(key: Key) -> float:
    """How far another CPU or BLAS may move a mean."""
    return 1e-6


def read_reference() -> dict[tuple[str, ...], float]:
    """The stored means by (study, copy, dataset, model, method, metric)."""
    with REFERENCE.open(encoding="utf-8", newline="") as stream:
        return {tuple(row[:-1]): float(row[-1]) for row in list(csv.reader(stream))[1:]}


def _place(results: Results, key: Key) -> tuple[str, ...]:
    return (study_name(results), "bundled" if is_other_copy(results, key[0]) else "openml", *key)


def compare(results: Results) -> list[Checked]:
    """A verdict on every number that was computed, and on every one that should have been."""
    reference, values, cells = read_reference(), means(results), []
    for key, value in values.items():
        stored = reference.get(_place(results, key))
        close = stored is not None and abs(value - stored) <= tolerance(key)
        reason = "no stored number" if stored is None else f"within {tolerance(key):g}"
        cells.append(
            Checked(study_name(results), key, value, stored, "matched" if close else "FAILED", reason)
        )
    for place, stored in reference.items():
        key = (place[2], place[3], place[4], place[5])
        if key not in values and is_covered(results, key) and place == _place(results, key):
            cells.append(without_value(results, key, stored))
    return cells


def refresh(runs: list[Results]) -> int:
    """Store these runs' numbers, keeping the others. Returns how many were stored."""
    new = {_place(results, key): value for results in runs for key, value in means(results).items()}
    rows = sorted((read_reference() | new).items())
    write_text(REFERENCE, as_csv([HEADS, *((*place, round(value, 9)) for place, value in rows)]))
    return len(new)
