"""Rewrite the tables of docs/reproduction.md from results/, and from one small study of its own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import click
import numpy as np
from measure import DOCS, markdown, publish

from bir_bench.cli import options
from bir_bench.data.catalogue import CALIBRATION_SETS
from bir_bench.data.sources import Sources
from bir_bench.experiments.results import Results
from bir_bench.experiments.runner import Study, run_study
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.workers import LocalPool
from bir_bench.paper.cells import (
    Checked,
    Key,
    against_paper,
    is_deterministic,
    means,
    paper_values,
)
from bir_bench.paper.studies import PACKAGED

Values = Mapping[Key, float]
Task = tuple[str, str]

BRENIER = ("bir15", "bir30", "bir50")
BASELINES = ("none", "bin", "dir", "irp", "ir", "ms", "oi", "ts")
SCALING = {"ts": "TS", "dir": "Dir", "ms": "MS"}
METRICS = {
    "l1_ce": "L1 error",
    "classwise_ce": "classwise error",
    "confidence_ce": "confidence error",
    "accuracy": "accuracy",
    "brier": "Brier score",
    "log_loss": "log loss",
}
SVM_TASKS = [(dataset, "svm") for dataset in CALIBRATION_SETS]


def stored(name: str) -> Results:
    """A study in results/."""
    return Results.from_json(name, (DOCS.parent / "results" / f"{name}.json").read_bytes())


def tuned(sources: Sources) -> Values:
    """Our Dir and MS on the paper's SVMs, choosing their penalties: the protocol's suit only the MLP."""
    settings = make_settings("calibrate", protocol="paper", models=("svm",), methods=("dir", "ms"), trials=1)
    study = Study.prepare(replace(settings, options={}, dataset_options={}), sources)
    return means(run_study(study, LocalPool(1), sources.cache))


def group(key: Key) -> str:
    """The line of the table of matches that a cell counts in."""
    _, model, method, _ = key
    if not model:
        return "Single-index: " + {"cls": "CLS", "bir30": "Brenier"}.get(method, "Log and LT")
    if method in (*BRENIER, "oi"):
        return f"{model.upper()} × OI" if method == "oi" else "Brenier"
    if model == "svm":
        return "SVM × TS, Dir, MS" if method in SCALING else "SVM × none, Bin, IR, IRP"
    return "MLP × none, Bin, IR, IRP, TS, Dir, MS"


def matches(cells: list[Checked]) -> str:
    """How many cells of each kind match, and Brenier's means."""
    single = sorted((c for c in cells if c.key[0] != "all"), key=lambda c: not is_deterministic(c.key))
    counts = Counter(group(cell.key) for cell in single)
    by_status = Counter((group(cell.key), cell.status) for cell in single)
    lines = [
        [name, str(count), *(str(by_status[name, status]) for status in ("matched", "explained"))]
        for name, count in counts.items()
    ]
    averages = ", and ".join(
        f"{METRICS[cell.key[3]]} is {cell.value:.3f} against the paper's {cell.reference:.3f}"
        for cell in cells
        if cell.key[0] == "all"
    )
    table = markdown(["Cells", "Count", "Match", "Explained"], lines)
    return f"{table}\n\nOver Brenier's 36 cells, mean {averages}."


def svm_means(values: Values) -> str:
    """Each metric's mean over the six data sets, with the margins clipped and as they are."""
    names = {
        method: f"{name}, {reading}"
        for ours, name in SCALING.items()
        for method, reading in ((PACKAGED[ours], "clipped"), (ours, "proper"))
    }
    names |= {method: f"Brenier, k = {method[3:]}" for method in BRENIER} | {"irp": "IRP", "prior": "`prior`"}
    lines = [
        [name, *(f"{np.mean([values[*task, method, m] for task in SVM_TASKS]):.3f}" for m in METRICS)]
        for method, name in names.items()
    ]
    return markdown(["Mean over six data sets", *METRICS.values()], lines)


def ahead(values: Values, task: Task, metric: str, rivals: Sequence[str]) -> int:
    """How many of the rivals are at least as good as the best Brenier k, at the paper's three decimals."""
    sign = -1 if metric == "accuracy" else 1
    losses = {method: sign * round(values[*task, method, metric], 3) for method in (*BRENIER, *rivals)}
    return sum(losses[rival] <= min(losses[method] for method in BRENIER) for rival in rivals)


def svm_counts(columns: Mapping[str, Values]) -> str:
    """On how many data sets the best Brenier k stays ahead, as the baselines' input changes."""
    claims = [(f"beats TS, Dir and MS by {name}", metric, [*SCALING], 0) for metric, name in METRICS.items()]
    claims.append(("beats all baselines but at most one by L1 error", "l1_ce", [*BASELINES], 1))

    def count(values: Values, metric: str, rivals: list[str], allowed: int) -> str:
        if (*SVM_TASKS[0], "ts", metric) not in values:
            return "–"
        return str(sum(ahead(values, task, metric, rivals) <= allowed for task in SVM_TASKS))

    lines = [[words, *(count(values, *claim) for values in columns.values())] for words, *claim in claims]
    return markdown(["Data sets, of six, on which some Brenier k", *columns], lines)


def conclusions(columns: Mapping[str, Values]) -> str:
    """On how many of the 12 tasks Brenier is among the two best, and on how many nothing beats `prior`."""
    tasks = list(product(CALIBRATION_SETS, ("mlp", "svm")))

    def in_front(values: Values, metric: str) -> str:
        return str(sum(ahead(values, task, metric, BASELINES) <= 1 for task in tasks))

    def prior_leads(values: Values, task: Task) -> bool:
        best = min(values[*task, method, "l1_ce"] for method in (*BASELINES, *BRENIER))
        return values[*task, "prior", "l1_ce"] <= best + 1e-9

    lines = [
        [f"some Brenier k is best or second by {METRICS[m]}", *(in_front(v, m) for v in columns.values())]
        for m in ("l1_ce", "brier", "log_loss")
    ]
    leads = (str(sum(prior_leads(values, task) for task in tasks)) for values in columns.values())
    lines.append(["the constant `prior` has an L1 error that no method beats", *leads])
    return markdown(["Tasks on which", *columns], lines)


@click.command()
@options.data
def main(sources: Sources) -> None:
    """Rewrite the tables of docs/reproduction.md."""
    replay = stored("calibrate-paper")
    proper, averaged = {**means(replay), **tuned(sources)}, means(stored("calibrate-averaged"))
    clipped = proper | {
        (*task, ours, metric): proper[*task, theirs, metric]
        for task, (ours, theirs), metric in product(SVM_TASKS, PACKAGED.items(), METRICS)
    }
    readings = {"The paper": paper_values("calibrate"), "Clipped": clipped, "Proper": proper}
    tables = {
        "matches": matches([*against_paper(replay), *against_paper(stored("sim-paper"))]),
        "svm means": svm_means(proper),
        "svm counts": svm_counts(readings | {"Proper, `averaged`": averaged}),
        "conclusions": conclusions({"`paper`": means(replay), "`averaged`": averaged}),
    }
    for name, text in tables.items():
        publish(name, text)


if __name__ == "__main__":
    main()
