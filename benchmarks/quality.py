"""`auto` and `bir-smooth` against probmetrics' SMS on held-out rows. Rewrites the tables of docs/auto.md.

    python benchmarks/quality.py [FIRST_SEED [SPLITS]]

The methods were designed on the split seeds 0 to 5 and 1000 to 1004, and not on the default seeds.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from measure import markdown, publish, timed
from peers import run_peer
from prediction_tasks import Split, all_splits
from tasks import overconfident
from threadpoolctl import threadpool_limits

import recalibrators as rc
from recalibrators.simplex import softmax

FIRST_SEED, SPLITS = 2000, 5
METHODS = {
    "auto": rc.make("auto"),
    "bir-smooth": rc.make("bir-smooth"),
    "auto without soft cells": rc.make("auto", members=("sms", "sms-light", "softmax-mixture", "ir")),
    "auto without either Brenier member": rc.make("auto", members=("sms", "sms-light", "ir")),
    "our sms": rc.make("sms"),
    "bir30": rc.make("bir30"),
}


def proper_scores(split: Split, probabilities: np.ndarray) -> list[float]:
    """Brier score and log loss on the test rows."""
    classes = np.arange(probabilities.shape[1])
    return [
        metric(split.test_labels, probabilities, classes=classes)
        for metric in (rc.metrics.brier, rc.metrics.log_loss)
    ]


def ours(split: Split) -> list[list[float]]:
    """Each method's two scores."""
    found = []
    with warnings.catch_warnings(action="ignore"):
        for method in METHODS.values():
            method.set_params(input_kind=split.kind).fit(split.scores, split.labels)
            found.append(proper_scores(split, method.predict_proba(split.test_scores)))
    return found


def theirs(splits: list[Split]) -> list[list[float]]:
    """probmetrics' two scores on each split. It gets the softmax of margins."""

    def read(split: Split, scores: np.ndarray) -> np.ndarray:
        return softmax(scores) if split.kind == "logits" else scores

    fits = run_peer("sms", [(read(s, s.scores), s.labels, read(s, s.test_scores)) for s in splits])
    return [proper_scores(split, fit["output"]) for split, fit in zip(splits, fits, strict=True)]


def pair(values: np.ndarray, style: str) -> str:
    """Brier / log loss."""
    return " / ".join(format(value, style) for value in values)


def fit_times() -> Iterator[str]:
    """At 5,000 rows and 10 classes."""
    scores, labels = overconfident(5000)
    reference = run_peer("sms", [(scores, labels, scores)], 7)[0]["seconds"]
    yield f"At 5,000 rows and 10 classes, on one thread, probmetrics' `sms` fits in {reference:.2f} s."
    with threadpool_limits(1):
        for method in ("auto", "bir-smooth"):
            seconds = timed(partial(rc.make(method).fit, scores, labels), 5)[0]
            yield f"`{method}` takes {seconds / reference:.1f} times that."


def main(first_seed: int = FIRST_SEED, n_splits: int = SPLITS) -> None:
    """A task's ratio is our mean over its splits, divided by probmetrics' mean."""
    splits = all_splits(first_seed, n_splits)
    tasks = [split.task for split in splits[::n_splits]]
    reference = np.reshape(theirs(splits), (len(tasks), n_splits, 1, 2)).mean(axis=1)
    found = np.reshape(Parallel(-1)(map(delayed(ours), splits)), (len(tasks), n_splits, -1, 2)).mean(axis=1)
    ratios = found / reference
    summary = markdown(
        ["Method", f"Tasks won, of {len(tasks)}", "Mean change", "Median change", "Worst change"],
        [
            [
                name,
                pair((r < 1).sum(axis=0), "d"),
                *(pair(f(r - 1, axis=0), "+.1%") for f in (np.mean, np.median, np.max)),
            ]
            for name, r in zip(METHODS, ratios.swapaxes(0, 1), strict=True)
        ],
    )
    each = markdown(
        ["Task", "probmetrics `sms`", "auto", "bir-smooth", "our sms"],
        [
            [task, pair(base[0], ".3f"), *(pair(r[m] - 1, "+.1%") for m in (0, 1, 4))]
            for task, base, r in zip(tasks, reference, ratios, strict=True)
        ],
    )
    text = f"{summary}\n\n{' '.join(fit_times())}\n\n{each}"
    print(text)
    if (first_seed, n_splits) == (FIRST_SEED, SPLITS):
        publish("auto.md", "quality", text)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:]))
