"""Where a data set comes from. In order: the data folder, the cache, OpenML, the bundled copy."""

import gzip
import json
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from bir_bench.cache import Cache, digest
from bir_bench.data.catalogue import CATALOGUE, SOURCES, VARIABLES
from bir_bench.data.dataset import Dataset
from bir_bench.data.fetch import DownloadError, Fetcher
from bir_bench.data.openml_api import NAME, download, find_id, suite_ids
from bir_bench.data.table_options import NO_OPTIONS, TableOptions
from bir_bench.data.tables import from_file, from_table
from bir_bench.files.arff import open_arff, parse_arff
from bir_bench.files.encoding import Dialect
from bir_bench.files.table import Table
from bir_bench.messages import InputError, listing, notice, progress, require_known

#: A name with such an ending is meant as a file, and is not looked for on OpenML.
FILE_ENDINGS = {
    ".arff",
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".json",
    ".jsonl",
    ".parquet",
    ".xlsx",
    ".npy",
    ".npz",
}
#: If more of a suite's downloads fail, and more than one, the fault is the server's.
MOST_FAILED_DOWNLOADS = 0.2
MAX_PATIENCE = 86_400


@dataclass
class Sources:
    """Loads data sets. `source` is "auto", or forces "openml" or "bundled"."""

    cache: Cache
    data_dir: Path | None = None
    source: str = "auto"
    dialect: Dialect = field(default_factory=Dialect)
    offline: bool = False
    fetcher: Fetcher = field(default_factory=Fetcher)
    has_told_of_folder: bool = False

    @classmethod
    def choose(
        cls,
        cache_dir: str | Path | None = None,
        data_dir: str | Path | None = None,
        source: str | None = None,
        patience: float | None = None,
    ) -> "Sources":
        """What is not given comes from the environment. A folder that is given beats a source from there."""
        source = source or ("auto" if data_dir else os.environ.get(VARIABLES["source"]) or "auto")
        require_known("source", source, SOURCES)
        cache_dir = cache_dir or os.environ.get(VARIABLES["cache_dir"])
        data_dir = data_dir or os.environ.get(VARIABLES["data_dir"])
        if data_dir and source == "auto" and not Path(data_dir).is_dir():
            raise InputError(f"the data folder {data_dir} does not exist")
        cache = Cache.at(Path(cache_dir) if cache_dir else None)
        return cls(cache, Path(data_dir) if data_dir else None, source, fetcher=_fetcher(patience))

    def check(self, name: str) -> None:
        """Refuse at once what is no file, no data set of ours, and nothing that OpenML could have."""
        if name in CATALOGUE or _is_id(name) or Path(name).is_file() or self.in_folder(name):
            return
        if Path(name).suffix.lower() in FILE_ENDINGS or not NAME.fullmatch(name):
            raise _unknown(name, "There is no such file")
        if self.source == "bundled":
            raise _unknown(name, "With --source bundled, OpenML is not asked")

    def origin(self, name: str) -> str:
        """Where a data set of the catalogue would come from now."""
        if self.in_folder(name):
            return "data-dir"
        if self.source == "bundled":
            return "bundled"
        if self.cache.get("downloads", str(CATALOGUE[name].openml_id)):
            return "cache"
        return "openml" if self.source == "openml" else "openml, else bundled"

    def load(self, name: str, options: TableOptions = NO_OPTIONS) -> Dataset:
        """Load by name, OpenML name or id, or path. `options` are for data sets outside the catalogue."""
        self.check(name)
        if self.data_dir and self.source != "auto" and not (Path(name).is_file() or self.has_told_of_folder):
            notice(f"The data folder {self.data_dir} is not used, as the source is {self.source}, not auto.")
            self.has_told_of_folder = True
        if path := self.in_folder(name):
            table = open_arff(str(path), path, self.dialect)
            return from_table(name, "data-dir", table, NO_OPTIONS if name in CATALOGUE else options)
        if name in CATALOGUE:
            return self._from_catalogue(name)
        if Path(name).is_file():
            return from_file(Path(name), options, self.dialect)
        if not _is_id(name):
            return self._from_openml(self._id_of(name), name, options)
        for known, entry in CATALOGUE.items():
            if entry.openml_id == int(name) and not options.given:
                return self.load(known)
        if self.source == "bundled":
            raise InputError(f"OpenML's data set {name} is not bundled; drop --source bundled")
        return self._from_openml(int(name), None, options)

    def load_suite(
        self, suite: str, check: Callable[[Dataset], None]
    ) -> tuple[list[Dataset], dict[str, str]]:
        """The data sets of an OpenML suite that pass `check`, and the reason for skipping each other one."""
        if self.source == "bundled":
            raise InputError(f"OpenML's suite {suite} is not bundled; drop --source bundled")
        ids = self._look_up("suite", suite, suite_ids) if NAME.fullmatch(suite) else None
        if ids is None:
            raise InputError(f"OpenML has no suite {suite!r}; give an id or an alias, such as OpenML-CC18")
        members = [*map(str, dict.fromkeys(ids))]
        datasets, skipped, n_failed = [], {}, 0
        with progress(f"Loading {suite}", len(members), quiet_start=True) as advance:
            for member in members:
                try:
                    dataset = self.load(member)
                    n_failed += dataset.source == "bundled"
                    check(dataset)
                    datasets.append(dataset)
                except (InputError, DownloadError) as error:
                    if isinstance(error, DownloadError):
                        n_failed += 1
                        _end_on_outage(error, suite, n_failed, len(members))
                    skipped[member] = str(error)
                    notice(f"Skipping data set {member} of {suite}: {error}.")
                advance()
        if not datasets:
            raise InputError(f"no data set of the suite {suite} can be used")
        return datasets, skipped

    def in_folder(self, name: str) -> Path | None:
        """The data folder's file for a name, if it has one and may be used."""
        path = self.data_dir / f"{name}.arff" if self.data_dir and self.source == "auto" else None
        return path if path and path.is_file() else None

    def _id_of(self, name: str) -> int:
        try:
            openml_id = self._look_up("data set", name, find_id)
        except DownloadError as error:
            raise DownloadError(f"{error}. These need no download: {listing(CATALOGUE)}") from error
        if openml_id is None:
            raise _unknown(name, "OpenML has no active data set of that name")
        return openml_id

    def _look_up(self, kind: str, name: str, ask: Callable[[str, Fetcher], Any]) -> Any:
        """What OpenML's catalogue says of a name. It is cached, so that a study can be repeated offline."""
        if cached := self.cache.get("downloads", digest(kind, name)):
            return json.loads(cached)
        try:
            answer = ask(name, self.fetcher)
        except DownloadError as error:
            raise DownloadError(f"could not look up the {kind} {name!r} on OpenML ({error})") from error
        if answer:
            self.cache.put("downloads", digest(kind, name), json.dumps(answer).encode())
        return answer

    def _from_catalogue(self, name: str) -> Dataset:
        openml_id = CATALOGUE[name].openml_id
        if self.source == "openml":
            return self._from_openml(openml_id, name, NO_OPTIONS)
        if self.source == "auto" and self.data_dir:
            notice(f"{self.data_dir} has no {name}.arff.")
        if self.source == "auto" and (not self.offline or self.origin(name) == "cache"):
            try:
                return self._from_openml(openml_id, name, NO_OPTIONS, optional=True)
            except (DownloadError, InputError) as error:
                outage = isinstance(error, DownloadError) and error.outage
                self.offline |= outage  # one wait and one notice serve the whole command
                which = "" if outage else f" for {name}"
                notice(f"Using bundled data{which}: {error}. Pass --source openml to insist on OpenML.")
        packed = files("bir_bench.data").joinpath("bundled", f"{name}.arff.gz").read_bytes()
        return from_table(name, "bundled", parse_arff(name, gzip.decompress(packed).decode()), NO_OPTIONS)

    def _from_openml(
        self, openml_id: int, name: str | None, options: TableOptions, optional: bool = False
    ) -> Dataset:
        cached = self.cache.get("downloads", str(openml_id))
        subject = name or f"data set {openml_id}"
        try:
            found = json.loads(cached) if cached else download(subject, openml_id, self.fetcher, optional)
        except DownloadError as error:
            raise DownloadError(f"could not download {subject} ({error})", outage=error.outage) from error
        if not (name in CATALOGUE or options.target or found["target"]):
            raise InputError(f"OpenML names no target for data set {openml_id}; pass --target")
        label = name or f"{found['name']}-{openml_id}"
        if found.get("status") == "deactivated":  # older entries of the cache have no status
            notice(f"{label}: OpenML has deactivated this data set, which often means that it has faults.")
        table = parse_arff(label, found["text"])
        if not cached:
            self.cache.put("downloads", str(openml_id), json.dumps(found).encode())
        target = _one_target(table, found["target"], options.target) or table.columns[-1]
        ignored = _ignored(table, found["ignored"]) - {table.columns[table.find(target)]}
        options = replace(options, target=target, ignore=(*options.ignore, *sorted(ignored)))
        return from_table(label, "openml", table, options)


def _fetcher(patience: float | None) -> Fetcher:
    stated = os.environ.get(VARIABLES["patience"]) or None if patience is None else patience
    if stated is None:
        return Fetcher()
    with suppress(ValueError, TypeError):
        if 0 < float(stated) <= MAX_PATIENCE:
            return Fetcher(float(stated))
    raise InputError(f"--patience must be above 0 and at most {MAX_PATIENCE:,} seconds")


def distinct_names(paths: Sequence[Path], taken: Collection[str] = ()) -> list[str]:
    """The shortest names that tell some files apart: `train`, else `train.csv`, else `a-train`, and so on.

    Only a file that is given twice keeps its name twice.
    """
    places = [Path(os.path.abspath(path)) for path in paths]
    for depth in range(max((len(place.parts) for place in places), default=0)):
        for with_ending in (False, True):
            ends = (place if with_ending else place.with_suffix("") for place in places)
            names = ["-".join(end.parts[1:][-depth - 1 :]) for end in ends]
            if len(set(names)) == len(set(places)) and not set(names) & set(taken):
                return names
    return [place.stem for place in places]


def _end_on_outage(error: DownloadError, suite: str, n_failed: int, n_members: int) -> None:
    """To skip the rest of a suite too would make the study another one."""
    if error.outage:
        raise error
    if n_failed > max(1, MOST_FAILED_DOWNLOADS * n_members):
        raise DownloadError(
            f"OpenML seems to have an outage, as {n_failed} of the {n_members} data sets of {suite} have "
            f"failed. The last: {error}. Try again later, or name the data sets with --dataset",
            outage=True,
        )


def _is_id(name: str) -> bool:
    return name.isascii() and name.isdigit()


def _unknown(name: str, cause: str) -> InputError:
    return InputError(
        f"unknown data set {name!r}; choose from {listing(CATALOGUE)}, "
        f"or give an OpenML name or id, or the path of a file. {cause}"
    )


def _one_target(table: Table, named: str | None, chosen: str | None) -> str | None:
    """The target that the user has `chosen`, else the one that OpenML has `named`, unless that is a list."""
    if named and "," in named and not table.matches(named):
        several = f"OpenML names several targets for {table.name} ({listing(named.split(','))})"
        if not chosen:
            raise InputError(f"{several}; choose one with --target")
        notice(f"{several}; all but {chosen!r} serve as features.")
    return chosen or named


def _ignored(table: Table, named: list[str]) -> set[str]:
    """The columns that OpenML says to leave out. One entry may list several, such as `id,leak`."""
    columns = set()
    for entry in filter(None, named):
        parts = [entry] if table.matches(entry) else [part.strip(" []\"'") for part in entry.split(",")]
        for name in filter(None, parts):
            if not table.matches(name):
                notice(f"{table.name}: OpenML says to leave out the column {name!r}, but there is none.")
            columns |= {table.columns[column] for column in table.matches(name)}
    return columns
