"""The link and the blends against probmetrics' calibrators on held-out rows. Rewrites docs/auto.md's tables.

    python benchmarks/quality.py [FIRST_SEED [SPLITS]]

The methods were designed on split seeds below 3000, and not on the default seeds.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import joblib
import numpy as np
from measure import markdown, publish
from peers import HERE, run_peer
from prediction_tasks import Split, published_splits, trained_splits

import recalibrators as rc
from recalibrators.simplex import softmax

FIRST_SEED, SPLITS = 3000, 5
PEERS = ("ts-mix", "ets", "svs", "sms")
MEMBERS = rc.make("auto").members
METHODS = {
    **{f"`{name}`": rc.make(name) for name in ("auto", "bir-smooth", "bir-link", "bir-order")},
    **{
        f"`auto` without `{name}`": rc.make("auto", members=[other for other in MEMBERS if other != name])
        for name in MEMBERS[1:]
    },
    "No Brenier member: `sms`, `sms-light`, `ir`": rc.make("auto", members=("sms", "sms-light", "ir")),
}


class Losses(NamedTuple):
    """Mean Brier score and log loss over the splits, as tasks × methods × 2."""

    tasks: list[str]
    ours: np.ndarray
    theirs: np.ndarray

    @property
    def changes(self) -> np.ndarray:
        """Our relative change in loss, as methods × tasks × peers × 2."""
        return self.ours.swapaxes(0, 1)[:, :, None] / self.theirs - 1


def proper_scores(split: Split, probabilities: np.ndarray) -> list[float]:
    """Brier score and log loss on the test rows."""
    classes = np.arange(probabilities.shape[1])
    return [
        metric(split.test_labels, probabilities, classes=classes)
        for metric in (rc.metrics.brier, rc.metrics.log_loss)
    ]


@contextmanager
def remembering_fits() -> Iterator[None]:
    """Blends with one seed fit the same members on the same folds, so each fit need be made only once."""
    fit, states = rc.Calibrator.fit, {}

    def fit_once(self: rc.Calibrator, *rows: np.ndarray, **options: Any) -> rc.Calibrator:
        key = joblib.hash((type(self), self.get_params(), rows, options))
        if key not in states:
            states[key] = vars(fit(self, *rows, **options)).copy()
        vars(self).update(states[key])
        return self

    with patch.object(rc.Calibrator, "fit", fit_once):
        yield


def ours(split: Split) -> list[list[float]]:
    """Each method's two scores."""
    found, classes = [], np.arange(split.scores.shape[1])
    with warnings.catch_warnings(action="ignore"), remembering_fits():
        for method in METHODS.values():
            method.set_params(input_kind=split.kind).fit(split.scores, split.labels, classes=classes)
            found.append(proper_scores(split, method.predict_proba(split.test_scores)))
    return found


@joblib.Memory(HERE.parent / ".venv-probmetrics", verbose=0).cache
def theirs(peer: str, splits: list[Split]) -> list[list[float]]:
    """A peer's two scores on each split, remembered as long as its environment. It gets probabilities."""

    def read(split: Split, scores: np.ndarray) -> np.ndarray:
        return softmax(scores) if split.kind == "logits" else scores

    fits = run_peer(peer, [(read(s, s.scores), s.labels, read(s, s.test_scores)) for s in splits])
    return [proper_scores(split, fit["output"]) for split, fit in zip(splits, fits, strict=True)]


def measure(splits: list[Split], peers: tuple[str, ...]) -> Losses:
    """The splits come task by task."""
    tasks = list(dict.fromkeys(split.task for split in splits))

    def means(losses: Any) -> np.ndarray:
        return np.reshape(losses, (len(tasks), len(splits) // len(tasks), -1, 2)).mean(axis=1)

    references = np.stack([theirs(peer, splits) for peer in peers], axis=1)
    return Losses(tasks, means(joblib.Parallel(-1)(map(joblib.delayed(ours), splits))), means(references))


def pair(values: np.ndarray, style: str = "+.1%") -> str:
    """Brier / log loss."""
    return " / ".join(format(value, style) for value in values)


def wins(changes: np.ndarray) -> str:
    """The share of pairs of task and peer with a lower loss."""
    return pair((changes < 0).mean(axis=(0, 1)), ".1%")


def worst(changes: np.ndarray) -> str:
    """The largest loss above any peer on any task."""
    return pair(changes.max(axis=(0, 1)))


def by_method(losses: Losses, columns: dict[str, Callable[[np.ndarray], str]]) -> str:
    """Each column sums up a method's tasks × peers × 2 changes."""
    found = zip(METHODS, losses.changes, strict=True)
    return markdown(["Method", *columns], [[name, *(f(c) for f in columns.values())] for name, c in found])


def by_task(columns: dict[str, Losses]) -> str:
    """`auto` against the best peer of each task, chosen in hindsight."""
    tasks, changes = next(iter(columns.values())).tasks, [c.changes[0].max(axis=1) for c in columns.values()]
    return markdown(["Task", *columns], [[t, *map(pair, c)] for t, *c in zip(tasks, *changes, strict=True)])


def tables(seeds: range) -> Iterator[tuple[str, str]]:
    """Each table, with the name of its place in the docs."""
    few, many = (measure(published_splits(seeds, rows), PEERS) for rows in (300, None))
    columns = {
        "Win rate": wins,
        "Against `ts-mix` and ETS": lambda changes: wins(changes[:, :2]),
        "Median change": lambda changes: pair(np.median(changes, axis=(0, 1))),
        "Worst": worst,
    }
    yield "few", by_method(few, columns)
    yield "many", by_method(many, columns)
    yield "published", by_task({"300 rows": few, "Half the rows": many})
    trained = measure(trained_splits(seeds), ("sms",))
    columns = {
        "Win rate": wins,
        "Mean change": lambda changes: pair(changes.mean(axis=(0, 1))),
        "Worst": worst,
    }
    yield "trained", by_method(trained, columns)
    yield "trained tasks", by_task({"`auto` against `sms`": trained})


def main(first_seed: int = FIRST_SEED, n_splits: int = SPLITS) -> None:
    """Only the default seeds go into the docs."""
    for name, table in tables(range(first_seed, first_seed + n_splits)):
        print(table, end="\n\n", flush=True)
        if (first_seed, n_splits) == (FIRST_SEED, SPLITS):
            publish("auto.md", name, table)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:]))
