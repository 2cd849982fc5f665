"""From the sources that --predictions names to tasks, each of which is read only while it is needed."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bir_bench.data import published, split_files
from bir_bench.data.sources import Sources, distinct_names
from bir_bench.files.reading import format_of
from bir_bench.messages import InputError, RunError, listing, progress, quietly
from bir_bench.predictions.loading import Predictions, load_predictions
from bir_bench.predictions.request import READING_OPTIONS, Request

#: Each kind of source: what to call it, and the options for a file that it takes.
KINDS = {
    "published": ("published predictions", ()),
    "split": ("a file with a given split", ("classes", "logits")),
    "table": ("a table", (*READING_OPTIONS, "encoding", "decimal")),
}


class Found(NamedTuple):
    """A task that has not been read yet. `place` tells it from another of the same name."""

    name: str
    model: str
    kind: str
    place: str
    read: Callable[[], Predictions]

    @property
    def title(self) -> str:
        """DATASET/MODEL, or the data set alone."""
        return f"{self.name}/{self.model}".rstrip("/")


@dataclass(frozen=True)
class Stored:
    """One `model`'s predictions on the data set `name`: checked and measured, but not held in memory."""

    name: str
    model: str
    source: str
    rows: int
    classes: int
    given_split: int | None
    fingerprint: str
    read: Callable[[], Predictions]
    class_names: tuple[str, ...] = ()

    def load(self) -> Predictions:
        """Read it again. A result must not be cached under the fingerprint of other content."""
        with quietly():
            predictions = self.read()
        if _fingerprint(predictions) != self.fingerprint:
            raise RunError(f"the predictions of {self.name} changed during the run; run again")
        return predictions


def find_tasks(names: Sequence[str], request: Request, sources: Sources) -> list[Stored]:
    """Every task of these sources, data set by data set. `request` holds the options for a file."""
    if request.labels == "-" and len(names) > 1:
        raise InputError("standard input can give the labels of only one source; save them in a file")
    found = [task for name in names for task in _tasks_of(name, replace(request, file=name), sources)]
    _refuse_unused(request, {task.kind for task in found})
    by_dataset: dict[str, dict[str, Found]] = {}
    for task in _named_apart(found):
        by_dataset.setdefault(task.name, {})[task.model] = task
    distinct, stored = [task for models in by_dataset.values() for task in models.values()], []
    with progress("Reading predictions", len(distinct), quiet_start=True) as advance:
        for task in distinct:
            stored.append(_checked(task))
            advance()
    return stored


def _named_apart(found: list[Found]) -> list[Found]:
    """Several places may hold models of one data set. If they hold the same model, each has its own set."""
    by_name: dict[str, list[Found]] = {}
    for task in found:
        by_name.setdefault(task.name, []).append(task)
    new_names = {}
    for name, tasks in by_name.items():
        pairs = (pair for pair in combinations(tasks, 2) if pair[0].place != pair[1].place)
        if any(a.model == b.model or "" in (a.model, b.model) for a, b in pairs):
            places = [*dict.fromkeys(task.place for task in tasks if task.kind != "published")]
            labels = distinct_names([*map(Path, places)], by_name)
            for place, label in zip(places, labels, strict=True):
                is_named_after_file = Path(place).name.startswith(name)
                new_names[name, place] = label if is_named_after_file else f"{name} ({label})"
    return [task._replace(name=new_names.get((task.name, task.place), task.name)) for task in found]


def _tasks_of(name: str, request: Request, sources: Sources) -> list[Found]:
    if entries := published.entries(name):
        return [
            Found(
                e.dataset,
                e.model,
                "published",
                published.SUITE,
                partial(published.load_published, e, sources),
            )
            for e in entries
        ]
    path = Path(name)
    if name != "-" and not path.exists():
        models = [entry.name for entry in published.entries(name.partition("/")[0])]
        choices = models or [published.SUITE, *dict.fromkeys(entry.dataset for entry in published.index())]
        raise InputError(f"--predictions {name!r} is no file, nor one of {listing(choices, 30)}")
    stem = "stdin" if name == "-" else Path(path.name.removesuffix(".gz")).stem or path.resolve().name
    place, is_file = str(path.resolve()), name != "-" and (path.is_file() or path.is_dir())
    try:
        kind = format_of(name, path) if is_file else "pipe"
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if kind == "hdf5":
        return [
            Found(
                *group.partition("/")[::2],
                "split",
                place,
                partial(split_files.load_hdf5_split, request, group),
            )
            for group in split_files.hdf5_groups(name)
        ]
    if kind == "npz" and split_files.has_split(path):
        return [Found(stem, "", "split", place, partial(split_files.load_npz_split, request))]
    read = partial(load_predictions, request)
    can_read_again = is_file and (not request.labels or Path(request.labels).is_file())
    return [Found(stem, "", "table", place, read if can_read_again else cache(read))]


def _refuse_unused(request: Request, kinds: set[str]) -> None:
    """An option holds for every source that takes it, and there must be one."""
    for option in request.options():
        if not any(option in KINDS[kind][1] for kind in kinds):
            subjects = " or ".join(KINDS[kind][0] for kind in sorted(kinds))
            raise InputError(f"--{option} does not apply to {subjects}; drop it")


def _checked(task: Found) -> Stored:
    found = task.read()
    n_rows, n_classes = found.scores.shape
    if (n_rows if found.groups is None else len(np.unique(found.groups))) < 2:
        raise InputError(f"{task.title} has only one {'row' if found.groups is None else 'group'} to split")
    source = "published" if task.kind == "published" else "file"
    return Stored(
        task.name,
        task.model,
        source,
        n_rows,
        n_classes,
        found.given_split,
        _fingerprint(found),
        task.read,
        tuple(found.classes),
    )


def _fingerprint(found: Predictions) -> str:
    """A hash of everything that a method sees."""
    arrays = (found.scores, found.labels, found.weights, found.groups)
    layout = [found.kind, found.given_split, *(None if array is None else array.shape for array in arrays)]
    content = hashlib.sha256(repr(layout).encode())
    for array in arrays:
        if array is not None:
            content.update(np.ascontiguousarray(array, dtype=np.float64).data)
    return content.hexdigest()
