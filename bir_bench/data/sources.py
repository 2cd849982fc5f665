"""Where a data set comes from. In order: the data folder, the cache, OpenML, the bundled copy."""

import gzip
import json
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.dataset import Dataset
from bir_bench.data.download import download
from bir_bench.data.formats import from_arff, from_arff_file, from_file
from bir_bench.files.table import Dialect
from bir_bench.messages import InputError, RunError, notice, require_known

#: Seconds to wait for OpenML's first answer: briefly where a bundled copy can stand in.
PATIENCE_WITH_COPY, PATIENCE = 2.5, 15.0


@dataclass
class Sources:
    """Loads data sets. `source` is "auto", or forces "openml" or "bundled"."""

    cache: Cache
    data_dir: Path | None = None
    source: str = "auto"
    dialect: Dialect = field(default_factory=Dialect)
    offline: bool = False

    def check(self, name: str) -> None:
        """Refuse what is neither a known name, an OpenML id nor a file."""
        if not (name.isascii() and name.isdigit()) and not Path(name).is_file() and not self.in_folder(name):
            require_known("data set", name, CATALOGUE, ", or give an OpenML id or the path of a file")

    def origin(self, name: str) -> str:
        """Where a data set of the catalogue would come from now."""
        if self.in_folder(name):
            return "data-dir"
        if self.source == "bundled":
            return "bundled"
        if self.cache.get("downloads", str(CATALOGUE[name].openml_id)):
            return "cache"
        return "openml" if self.source == "openml" else "openml, else bundled"

    def load(self, name: str, target: str | None = None) -> Dataset:
        """Load by name, OpenML id or path. `target` is for data sets from outside the catalogue."""
        self.check(name)
        if path := self.in_folder(name):
            return from_arff_file(name, "data-dir", path, None if name in CATALOGUE else target, self.dialect)
        if name in CATALOGUE:
            return self._from_catalogue(name)
        if Path(name).is_file():
            return from_file(Path(name), target, self.dialect)
        for known, entry in CATALOGUE.items():
            if entry.openml_id == int(name) and not target:
                return self.load(known)
        if self.source == "bundled":
            raise InputError(f"OpenML's data set {name} is not bundled; drop --source bundled")
        return self._from_openml(int(name), None, target, PATIENCE)

    def in_folder(self, name: str) -> Path | None:
        """The data folder's file for a name, if it has one and may be used."""
        path = self.data_dir / f"{name}.arff" if self.data_dir and self.source == "auto" else None
        return path if path and path.is_file() else None

    def _from_catalogue(self, name: str) -> Dataset:
        openml_id = CATALOGUE[name].openml_id
        if self.source == "openml":
            return self._from_openml(openml_id, name, None, PATIENCE)
        if self.source == "auto" and self.data_dir:
            notice(f"{self.data_dir} has no {name}.arff.")
        if self.source == "auto" and (not self.offline or self.origin(name) == "cache"):
            try:
                return self._from_openml(openml_id, name, None, PATIENCE_WITH_COPY)
            except RunError as error:
                self.offline = True  # one wait and one notice serve the whole command
                notice(f"Using bundled data: {error}")
        packed = files("bir_bench.data").joinpath("bundled", f"{name}.arff.gz").read_bytes()
        return from_arff(name, "bundled", gzip.decompress(packed).decode(), None)

    def _from_openml(self, openml_id: int, name: str | None, target: str | None, patience: float) -> Dataset:
        cached = self.cache.get("downloads", str(openml_id))
        try:
            found = json.loads(cached) if cached else download(openml_id, patience)
        except RunError as error:
            raise RunError(f"could not download {name or openml_id} ({error})") from error
        if not (name or target or found["target"]):
            raise InputError(f"OpenML names no target for data set {openml_id}; pass --target")
        label = name or f"{found['name']}-{openml_id}"
        dataset = from_arff(label, "openml", found["text"], target or found["target"], found["ignored"])
        if not cached:
            self.cache.put("downloads", str(openml_id), json.dumps(found).encode())
        return dataset
