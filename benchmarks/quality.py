"""The link and the blends against probmetrics' calibrators on held-out rows. Rewrites tables of the docs.

    python benchmarks/quality.py [FIRST_SEED [SPLITS]]

It also prints each task's result. The methods were designed on split seeds below 3000, and not on the
default seeds.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import joblib
import numpy as np
from measure import markdown, publish
from peers import HERE, run_peer
from prediction_tasks import Split, field_splits, published_splits, trained_splits

import recalibrators as rc
from recalibrators.simplex import softmax

FIRST_SEED, SPLITS = 3000, 5
PEERS = ("ts-mix", "ets", "svs", "sms")
TWO_CLASS_PEERS = ("affine", "quadratic", "beta", "spline", "ts-mix")
SIZES = {"300 rows": 300, "half the rows": None}
MEMBERS = rc.make("auto").members
METHODS = {
    **{f"`{name}`": rc.make(name) for name in ("auto", "bir-smooth", "bir-link", "bir-order")},
    **{
        f"`auto` without `{name}`": rc.make("auto", members=[other for other in MEMBERS if other != name])
        for name in MEMBERS[1:]
    },
    "A blend of `sms`, `sms-light` and `ir`": rc.make("auto", members=("sms", "sms-light", "ir")),
}
TWO_CLASS_METHODS = {f"`{name}`": rc.make(name) for name in ("auto", "bir-link", "platt", "beta", "spline")}


class Losses(NamedTuple):
    """Mean Brier score and log loss over the splits, as tasks × methods × 2. `auto` is the first of ours."""

    tasks: list[str]
    methods: list[str]
    ours: np.ndarray
    theirs: np.ndarray
    uncalibrated: np.ndarray

    @property
    def harms(self) -> np.ndarray:
        """Our relative change from the scores as they are, as methods × tasks × 2."""
        return (self.ours / self.uncalibrated - 1).swapaxes(0, 1)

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
    fit, states = rc.Calibrator._fit_checked, {}

    def fit_once(self: rc.Calibrator, *rows: np.ndarray | None) -> None:
        key = joblib.hash((type(self), self.get_params(), rows))
        if key not in states:
            fit(self, *rows)
            states[key] = vars(self).copy()
        vars(self).update(states[key])

    with patch.object(rc.Calibrator, "_fit_checked", fit_once):
        yield


def ours(split: Split, methods: list[rc.Calibrator]) -> list[list[float]]:
    """Each method's two scores."""
    found, classes = [], np.arange(split.scores.shape[1])
    with warnings.catch_warnings(action="ignore"), remembering_fits():
        for method in methods:
            method.set_params(input_kind=split.kind).fit(split.scores, split.labels, classes=classes)
            found.append(proper_scores(split, method.predict_proba(split.test_scores)))
    return found


@joblib.Memory(HERE.parent / ".venv-peers", verbose=0).cache
def theirs(peer: str, splits: list[Split]) -> list[list[float]]:
    """A peer's two scores on each split, remembered as long as its environment. It gets probabilities."""

    def read(split: Split, scores: np.ndarray) -> np.ndarray:
        return softmax(scores) if split.kind == "logits" else scores

    fits = run_peer(peer, [(read(s, s.scores), s.labels, read(s, s.test_scores)) for s in splits])
    return [proper_scores(split, fit["output"]) for split, fit in zip(splits, fits, strict=True)]


def measure(splits: list[Split], peers: tuple[str, ...], methods: dict[str, Any] = METHODS) -> Losses:
    """The splits come task by task."""
    tasks = list(dict.fromkeys(split.task for split in splits))

    def means(losses: Any) -> np.ndarray:
        return np.reshape(losses, (len(tasks), len(splits) // len(tasks), -1, 2)).mean(axis=1)

    references = np.stack([theirs(peer, splits) for peer in peers], axis=1)
    calibrators = [*methods.values(), rc.make("none")]
    found = means(joblib.Parallel(-1)(joblib.delayed(ours)(split, calibrators) for split in splits))
    return Losses(tasks, list(methods), found[:, :-1], means(references), found[:, -1:])


def pair(values: np.ndarray, style: str = "+.1%") -> str:
    """Brier / log loss."""
    return " / ".join(format(value, style) for value in values)


def wins(changes: np.ndarray) -> str:
    """The share of pairs of task and peer with a lower loss."""
    return pair((changes < 0).mean(axis=(0, 1)), ".1%")


def worst(changes: np.ndarray) -> str:
    """The largest loss above any peer on any task."""
    return pair(changes.max(axis=(0, 1)))


def of_auto(collections: dict[str, Losses]) -> str:
    """Against the peers, and against the scores as they are."""
    rows = []
    for name, losses in collections.items():
        changes = losses.changes[0]
        median, harm = np.median(changes, axis=(0, 1)), losses.harms[0].max(axis=0)
        rows.append([name, wins(changes), pair(median), worst(changes), pair(harm)])
    return markdown(["Tasks", "Win rate", "Median change", "Worst", "Worst against no calibration"], rows)


def win_rates(collections: dict[str, Losses]) -> str:
    """Of each method on each collection."""
    methods = next(iter(collections.values())).methods
    columns = [[*map(wins, losses.changes)] for losses in collections.values()]
    return markdown(["Win rate of", *collections], zip(methods, *columns, strict=True))


def print_tasks(collections: dict[str, Losses]) -> None:
    """`auto` against the best peer of each task, chosen in hindsight."""
    for name, losses in collections.items():
        rows = zip(losses.tasks, map(pair, losses.changes[0].max(axis=1)), strict=True)
        print(markdown(["Task", name], rows), end="\n\n")


def field(seeds: range, rows: int | None) -> tuple[Losses, Losses]:
    """On the sets of two classes, and on the others."""
    splits = field_splits(seeds, rows)
    two, more = ([s for s in splits if (s.scores.shape[1] == 2) == is_two] for is_two in (True, False))
    return measure(two, TWO_CLASS_PEERS, TWO_CLASS_METHODS), measure(more, PEERS, {"auto": rc.make("auto")})


def tables(seeds: range) -> Iterator[tuple[str, str]]:
    """Each table, with the name of its place in the docs."""
    blends = {
        f"Published, {size}": measure(published_splits(seeds, rows), PEERS) for size, rows in SIZES.items()
    }
    blends["Small models"] = measure(trained_splits(seeds), ("sms",))
    print_tasks(blends)
    yield "members", win_rates(blends)
    if not field_splits(seeds[:1], 300):
        print("The data folder has no field/ sets, so the other tables stay as they are.")
        return
    two, nursery = {}, {}
    for size, rows in SIZES.items():
        two[f"Two classes, {size}"], nursery[f"Nursery, {size}"] = field(seeds, rows)
    print_tasks(two | nursery)
    yield "two classes", win_rates(two)
    yield "quality", of_auto(two | blends | nursery)


def main(first_seed: int = FIRST_SEED, n_splits: int = SPLITS) -> None:
    """Only the default seeds go into the docs."""
    for name, table in tables(range(first_seed, first_seed + n_splits)):
        print(table, end="\n\n", flush=True)
        if (first_seed, n_splits) == (FIRST_SEED, SPLITS):
            publish(name, table)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:]))
