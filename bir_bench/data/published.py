"""Real models' predictions in public repositories. `published.csv` pins each file by commit and checksum."""

import csv
import hashlib
import os
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from bir_bench.data.fetch import DownloadError
from bir_bench.data.sources import Sources
from bir_bench.messages import InputError, quietly
from bir_bench.predictions.loading import Predictions, load_predictions
from bir_bench.predictions.request import Request

SUITE = "published"
DEFAULT_SERVER = "https://raw.githubusercontent.com"
MAX_BYTES = 50_000_000
CREDITS = {
    "luferrer/expected_cost": "L. Ferrer",
    "cleanlab/label-errors": "Northcutt, Athalye and Mueller",
    "EFS-OpenSource/calibration-framework": "F. Küppers and others",
    "kozodoi/Kaggle_Leaf_Disease_Classification": "N. Kozodoi",
    "gpleiss/equalized_odds_and_calibration": "G. Pleiss and others",
}


class File(NamedTuple):
    """A file's place, OWNER/REPOSITORY/COMMIT/PATH, and its checksum."""

    place: str
    sha256: str


@dataclass(frozen=True)
class PublishedSet:
    """One model's predictions. `files` holds the scores, then the labels if they have their own file."""

    dataset: str
    model: str
    kind: str
    rows: int
    classes: int
    accuracy: float
    repository: str
    licence: str
    files: tuple[File, ...]
    scores: str
    label: str

    @property
    def name(self) -> str:
        """DATASET/MODEL."""
        return f"{self.dataset}/{self.model}"


@cache
def index() -> list[PublishedSet]:
    """Every published set."""
    text = files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    return [
        PublishedSet(
            **{
                key: row[key]
                for key in ("dataset", "model", "kind", "repository", "licence", "scores", "label")
            },
            rows=int(row["rows"]),
            classes=int(row["classes"]),
            accuracy=float(row["accuracy"]),
            files=tuple(
                File(f"{row['repository']}/{row['commit']}/{row[f'{part}_path']}", row[f"{part}_sha256"])
                for part in ("scores", "labels")
                if row[f"{part}_path"]
            ),
        )
        for row in csv.DictReader(text.splitlines())
    ]


def entries(name: str) -> list[PublishedSet]:
    """The sets that a name stands for: the suite, a data set, or DATASET/MODEL."""
    return [entry for entry in index() if name in (SUITE, entry.dataset, entry.name)]


def origin(entry: PublishedSet, sources: Sources) -> str:
    """Where a set would come from now."""
    if all(_in_folder(file, sources) for file in entry.files):
        return "data-dir"
    if all(_in_folder(file, sources) or sources.cache.get("downloads", file.sha256) for file in entry.files):
        return "cache"
    return "not here" if sources.source == "bundled" else "download"


def load_published(entry: PublishedSet, sources: Sources) -> Predictions:
    """Read a set as `evaluate` would read its files."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        paths = [Path(scratch, str(place)) for place in range(len(entry.files))]
        for path, file in zip(paths, entry.files, strict=True):
            path.write_bytes(_content(entry.name, file, sources))
        request = Request(
            str(paths[0]),
            label=entry.label or None,
            labels=str(paths[1]) if paths[1:] else None,
            scores=(entry.scores,) if entry.scores else (),
            logits=entry.kind == "logits",
        )
        with quietly():
            return load_predictions(request)


def _in_folder(file: File, sources: Sources) -> Path | None:
    path = sources.data_dir / SUITE / file.place if sources.data_dir else None
    return path if path and path.is_file() else None


def _content(name: str, file: File, sources: Sources) -> bytes:
    """From the data folder, else the cache, else the server."""
    if path := _in_folder(file, sources):
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES)
        if hashlib.sha256(content).hexdigest() != file.sha256:
            raise InputError(f"{path} does not have its SHA-256 checksum; replace or remove it")
        return content
    if cached := sources.cache.get("downloads", file.sha256):
        return cached
    advice = f"--data-dir names a folder with a copy in {SUITE}/"
    if sources.source == "bundled":
        raise InputError(f"there is no copy of {name}, and --source bundled forbids a download; {advice}")
    server = (os.environ.get("BIR_BENCH_PUBLISHED_SERVER") or DEFAULT_SERVER).rstrip("/")
    try:
        content = sources.fetcher.fetch(
            name, f"{server}/{file.place}", limit=MAX_BYTES, checksum=f"sha256:{file.sha256}"
        )
    except DownloadError as error:
        raise DownloadError(
            f"could not download {name} ({error}), and there is no copy of it; {advice}, "
            "and BIR_BENCH_PUBLISHED_SERVER a mirror"
        ) from error
    sources.cache.put("downloads", file.sha256, content)
    return content
