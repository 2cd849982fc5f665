"""Our own reported numbers. A change that moves them fails until they are refreshed."""

import csv
from pathlib import Path

from bir_bench.check.cells import Checked, Key, is_covered, is_other_copy, means, study_name, without_value
from bir_bench.experiments.settings import METRICS
from bir_bench.files.output import write_text
from bir_bench.results import Results
from bir_bench.tables.formats import as_csv

REFERENCE = Path(__file__).parent / "reference" / "ours.csv"
HEADS = ("study", "copy", "dataset", "model", "method", "metric", "value")

# Other BLAS kernels, and code built for an older CPU, moved most means by less than 1e-9. These methods stop
# an iteration early or run a chaotic one, and get about twice what they moved. In the order of METRICS:
EXACT = 1e-6
BLEND = (0.005, 0.001, 0.001, 0.005, 1e-4, 1e-4)
SENSITIVE = {
    "auto": BLEND,
    "bir-smooth": BLEND,
    "oi": (0.07, 0.012, 0.045, 0.01, 0.03, 0.07),
    "cls": (0.07, 0.016, 0.06, 0.04, 0.05, 1.1),
}
#: Under `paper`, CLS predicts almost 1/d, so only what depends on its argmax moves.
LAST_ROUND = (0.002, 0.002, 0.22, 0.28, 0.002, 0.002)


def tolerance(study: str, method: str, metric: str) -> float:
    """How far another CPU or BLAS may move a mean."""
    by_metric = LAST_ROUND if (study, method) == ("sim/paper", "cls") else SENSITIVE.get(method)
    return by_metric[METRICS.index(metric)] if by_metric else EXACT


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
        stored, allowed = reference.get(_place(results, key)), tolerance(study_name(results), *key[2:])
        close = stored is not None and abs(value - stored) <= allowed
        reason = "no stored number" if stored is None else f"within {allowed:g}"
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
