"""The paper's cells, and the verdict on each of ours. `docs/reproduction.md` gives the evidence."""

import csv
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from bir_bench.data.catalogue import CATALOGUE
from bir_bench.experiments.results import Results
from bir_bench.paper.studies import PACKAGED, ZERO_OI

#: (dataset, model, method, metric)
Key = tuple[str, str, str, str]
#: Half a unit of the third decimal, which is all that the paper prints.
PRINTED = 0.000501
#: Another solver from other random starts, on one split of 43 to 346 test rows.
BRENIER = {"l1_ce": 0.1, "classwise_ce": 0.02, "confidence_ce": 0.08, "accuracy": 0.08}
#: Over all 36 Brenier cells, how much worse than the paper's the mean may be.
BRENIER_MEANS = {"l1_ce": 0.005, "accuracy": -0.012}
#: The paper does not give the seeds of its single-index splits.
OTHER_SPLITS = 0.05
#: A cell that is noise is explained by that, if its difference from ours is within so many standard errors.
STANDARD_ERRORS = 3

NEEDS_PACKAGE = "needs dirichletcal-ts, -dir and -ms, from the dirichletcal extra on Python 3.12 or newer"
NEEDS_ZERO_OI = f"ours is fitted; --method {ZERO_OI}, with all parameters 0, gives many of the paper's cells"
CLS_NOISE = "CLS's last round predicts almost 1/d, so its argmax is noise"
CAR = "the SVM's solver stops early, and its stopping point moves this cell by as much"
SMALL_CELLS = "with cells of three rows, our solver gets four fewer of 43 right; the paper's own comes closer"
OTHER_STEP = "our step for the weights W is not the paper's, and this cell depends on how far W is fitted"
#: Cells that miss the tolerance of their kind. `benchmarks/unmatched.py` measures what moves them.
KNOWN_DIFFERENCES = {
    ("car", "svm", "none", "l1_ce"): CAR,
    ("car", "svm", "ir", "l1_ce"): CAR,
    ("car", "svm", "ir", "confidence_ce"): CAR,
    ("glass", "svm", "bir50", "accuracy"): SMALL_CELLS,
    ("car", "", "bir30", "accuracy"): OTHER_STEP,
    ("cleveland", "", "bir30", "l1_ce"): OTHER_STEP,
}
#: An "explained" cell is no match: the run itself shows why it differs.
STATUSES = ("matched", "explained", "differs", "not compared", "FAILED")


class Checked(NamedTuple):
    """A number against its reference. `status` is one of `STATUSES`."""

    study: str
    key: Key
    value: float | None
    reference: float | None
    status: str
    reason: str


def means(results: Results) -> dict[Key, float]:
    """The mean over trials of each row."""
    return {row[:4]: float(np.mean(row.values)) for row in results.rows}


def study_name(results: Results) -> str:
    """Such as "calibrate/paper"."""
    return f"{results.experiment}/{results.settings['protocol']}"


def is_other_copy(results: Results, dataset: str) -> bool:
    """Whether the rows are known not to be OpenML's. Only a bundled copy has this excuse."""
    return results.datasets[dataset]["source"] == "bundled" and bool(CATALOGUE[dataset].bundled_differs)


def is_covered(results: Results, key: Key) -> bool:
    """Whether the run was meant to compute this number. A display name may stand for anything."""
    settings = results.settings
    return (
        key[0] in results.datasets
        and results.datasets[key[0]]["source"] != "python"
        and key[1] in settings["models"]
        and key[2] in settings["methods"]
        and key[3] in settings["metrics"]
        and (results.id_of(key[1], "models"), results.id_of(key[2])) == key[1:3]
    )


def without_value(results: Results, key: Key, reference: float) -> Checked:
    """The verdict on a number that the run did not give. Only a missing libsvm option excuses that."""
    gap = next((gap for gap in results.gaps if gap[:3] == key[:3]), None)
    excused = gap is not None and gap.status == "skipped" and key[1:3] == ("svm", "none")
    reason = gap.reason if gap else "not computed"
    return Checked(study_name(results), key, None, reference, "not compared" if excused else "FAILED", reason)


@cache
def _printed(experiment: str) -> dict[Key, dict[str, str]]:
    text = files(__package__).joinpath("reference", f"paper_{experiment}.csv").read_text()
    return {
        (row["dataset"], row.get("model", ""), row["method"], row.get("metric", "seconds")): row
        for row in csv.DictReader(text.splitlines())
    }


def paper_values(experiment: str) -> dict[Key, float]:
    """The numbers in the paper's "calibrate", "sim" or "timing" tables."""
    return {key: float(row.get("value") or row["seconds"]) for key, row in _printed(experiment).items()}


def paper_bold(experiment: str) -> set[Key]:
    """The cells that the paper prints in bold."""
    return {key for key, row in _printed(experiment).items() if row.get("bold") == "1"}


def is_deterministic(key: Key) -> bool:
    """Whether a calibration cell has no random start, so that it must come out as printed."""
    return bool(key[1]) and key[2] != "oi" and not key[2].startswith("bir")


def as_run(key: Key) -> Key:
    """Which of our numbers stands for a cell of the paper."""
    dataset, model, method, metric = key
    return (dataset, model, PACKAGED.get(method, method), metric) if model == "svm" else key


def as_in_paper(results: Results) -> Results:
    """Only the rows that stand for the paper's cells, each under the paper's name for its method."""
    names = {as_run(key): key[2] for key in _printed(results.experiment) if _is_replayed(results, key)}
    rows = [row._replace(method=names[row[:4]]) for row in results.rows if row[:4] in names]
    return replace(results, rows=rows)


def _is_replayed(results: Results, key: Key) -> bool:
    """Whether the run was meant to compute this cell, and in the paper's way."""
    run = as_run(key)
    return is_covered(results, run) and (run == key or run[2] in results.clipping)


def expectation(key: Key) -> float | str:
    """The tolerance within which a cell must match, or the reason why it differs."""
    _, model, method, metric = key
    if key in KNOWN_DIFFERENCES:
        return KNOWN_DIFFERENCES[key]
    if not model:
        return _single_index_expectation(method, metric)
    if method.startswith("bir"):
        return BRENIER[metric]
    if (model, method) == ("svm", "oi"):
        return NEEDS_ZERO_OI
    if method == "oi" and metric != "accuracy":
        return "no fit of OI that we tried gives these errors, whatever its width and penalty"
    return PRINTED


def _single_index_expectation(method: str, metric: str) -> float | str:
    if method == "cls":
        return PRINTED if metric == "l1_ce" else CLS_NOISE
    if method == "bir30":
        return BRENIER[metric]
    return OTHER_SPLITS


def against_paper(results: Results) -> list[Checked]:
    """A verdict on each of the paper's cells that the run covers. Only the protocol `paper` has any."""
    if results.settings["protocol"] != "paper":
        return []
    values, name, cells = means(as_in_paper(results)), study_name(results), []
    for key, reference in paper_values(results.experiment).items():
        if not _is_replayed(results, key):
            if is_covered(results, key):
                cells.append(Checked(name, key, None, reference, "not compared", NEEDS_PACKAGE))
            continue
        value, expected = values.get(key), expectation(key)
        if value is None:
            cells.append(without_value(results, as_run(key), reference)._replace(key=key))
        elif results.other_bins and key[3] != "accuracy":
            cells.append(Checked(name, key, value, reference, "not compared", "the paper has 15 bins"))
        elif is_other_copy(results, key[0]):
            cells.append(Checked(name, key, value, reference, "not compared", "needs OpenML's copy"))
        elif isinstance(expected, str):
            verdict = _measured_explanation(results, key, reference) or ("differs", expected)
            cells.append(Checked(name, key, value, reference, *verdict))
        else:
            status = "matched" if abs(value - reference) <= expected else "FAILED"
            reason = "to three decimals" if expected == PRINTED else f"within {expected:g}"
            cells.append(Checked(name, key, value, reference, status, reason))
    return cells + _brenier_means(cells)


def _measured_explanation(results: Results, key: Key, reference: float) -> tuple[str, str] | None:
    """The status and reason of a cell that does not match, where the run itself has the evidence."""
    dataset, model, method, metric = key
    trials = {row[:4]: row.values for row in results.rows}
    zero_key = (dataset, model, ZERO_OI, metric)
    if (model, method) == ("svm", "oi") and zero_key in trials and ZERO_OI in results.clipping:
        return zero_oi_verdict(float(np.mean(trials[zero_key])), reference)
    if method == "cls" and len(values := trials[key]) > 1:
        # That of a difference, as the paper's value is such a mean too.
        standard_error = np.std(values, ddof=1) * np.sqrt(2 / len(values))
        if abs(np.mean(values) - reference) <= STANDARD_ERRORS * standard_error:
            return "explained", f"{CLS_NOISE}; the gap is within {STANDARD_ERRORS} standard errors"
    return None


def zero_oi_verdict(value: float, reference: float) -> tuple[str, str]:
    """The status and reason of one of the paper's SVM cells for OI, from the value that `ZERO_OI` gives."""
    network = f"OI with all parameters 0 on clipped margins ({ZERO_OI})"
    if abs(value - reference) <= PRINTED:
        return "explained", f"{network} gives it to three decimals"
    if abs(value - reference) <= 0.01:
        return "differs", f"{network} comes within 0.01"
    return "differs", f"neither our fitted OI nor {network} comes close"


def _is_brenier(key: Key, metric: str) -> bool:
    """Whether a cell is Brenier's in that metric's calibration table."""
    _, model, method, its_metric = key
    return bool(model) and method.startswith("bir") and its_metric == metric


def _brenier_means(cells: list[Checked]) -> list[Checked]:
    """Single Brenier cells are noisy, so their means are held to much more."""
    compared = [cell for cell in cells if cell.value is not None and cell.status != "not compared"]
    found = []
    for metric, margin in BRENIER_MEANS.items():
        pairs = [(cell.value, cell.reference) for cell in compared if _is_brenier(cell.key, metric)]
        if len(pairs) == 36:
            value, reference = np.array(pairs, dtype=float).mean(axis=0).tolist()
            status = "matched" if (value - reference) / margin <= 1 else "FAILED"
            reason = f"mean {metric} at most {abs(margin)} {'above' if margin > 0 else 'below'} the paper's"
            found.append(
                Checked(cells[0].study, ("all", "", "bir", metric), value, reference, status, reason)
            )
    return found
