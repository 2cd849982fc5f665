"""A study's results, and their stored form. `docs/formats.md` describes it."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bir_bench.messages import InputError, listing, one_line

FORMAT, VERSION = "bir-bench results", 1
#: Our other JSON files, by their format: what each is, and how to see it.
OTHER_FILES = {
    "bir-bench comparison": ("the output of `compare`", "For a table, run `compare` with --format markdown"),
    "bir-bench evaluation": (
        "the output of `evaluate`",
        "For a table, run `evaluate` with --format markdown",
    ),
    "bir-bench before and after": (
        "the output of `evaluate --model`",
        "For a table, run it with --format markdown",
    ),
    "bir-bench before and after by subgroup": (
        "the output of `evaluate --model --by`",
        "For tables, run it with --format markdown",
    ),
    "bir-bench evaluation by subgroup": (
        "the output of `evaluate --by`",
        "For tables, run it with --format markdown",
    ),
    "recalibrators": ("a saved calibrator", "Use it with `apply`"),
}
STUDIES = "`calibrate`, `sim` or `timing`"


class Row(NamedTuple):
    """A metric's value in each trial, for one method on one task. Single-index models have no `model`."""

    dataset: str
    model: str
    method: str
    metric: str
    values: list[float]


class Gap(NamedTuple):
    """A method that gave no numbers on a task: its `status` is "skipped" or "failed"."""

    dataset: str
    model: str
    method: str
    status: str
    reason: str


@dataclass
class Results:
    """The rows, and what made them. `datasets` gives each one's source, size and fingerprint."""

    settings: dict[str, Any]
    datasets: dict[str, dict[str, Any]]
    versions: dict[str, str]
    rows: list[Row] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)

    @property
    def experiment(self) -> str:
        """Which command made it: "calibrate", "sim" or "timing"."""
        return self.settings["experiment"]

    @property
    def tasks(self) -> list[tuple[str, str]]:
        """Each (dataset, model). A data set that lists no `models` of its own has all of the study's."""
        return [
            (name, model)
            for name, about in self.datasets.items()
            for model in about.get("models", self.settings["models"])
        ]

    @property
    def clipping(self) -> list[str]:
        """The methods that were set to clip logits as if they were probabilities."""
        options = self.settings.get("options", {})
        return [method for method in self.settings["methods"] if options.get(method, {}).get("clip_logits")]

    @property
    def sources(self) -> str:
        """Where the data came from, in words."""
        names = {
            "data-dir": "the data folder",
            "openml": "OpenML",
            "bundled": "bundled copy",
            "file": "own file",
            "published": "published predictions",
        }
        groups: dict[str, list[str]] = {}
        for name, about in self.datasets.items():
            groups.setdefault(names.get(about["source"], about["source"]), []).append(name)
        return "; ".join(f"{source} ({listing(members, 8)})" for source, members in groups.items())

    def to_json(self, summary: list[dict[str, Any]] | None = None) -> str:
        """The stored form, with a row on each line. `summary` adds fields to the rows, for other readers."""
        head = {
            "format": FORMAT,
            "version": VERSION,
            **vars(self),
            "gaps": [gap._asdict() for gap in self.gaps],
        }
        del head["rows"]
        extras = summary or [{}] * len(self.rows)
        rows = [json.dumps(row._asdict() | extra) for row, extra in zip(self.rows, extras, strict=True)]
        opening = json.dumps(head, indent=1, default=str).removesuffix("\n}")
        return opening + ',\n "rows": [\n  ' + ",\n  ".join(rows) + "\n ]\n}\n"

    @classmethod
    def from_json(cls, name: str, content: bytes) -> "Results":
        """Read the stored form."""
        try:
            is_json = content.lstrip()[:1] in (b"{", b"") or json.detect_encoding(content) != "utf-8"
            stored = json.loads(content) if is_json else {}
            _require_results(name, stored.get("format") if isinstance(stored, dict) else None)
            if stored["version"] != VERSION:
                raise InputError(
                    f"{name} has format version {stored['version']!r:.20}; this release reads {VERSION}. "
                    "Upgrade bir-bench"
                )
            rows = [Row(*(row[key] for key in Row._fields)) for row in stored["rows"]]
            results = cls(
                stored["settings"],
                stored["datasets"],
                dict(stored["versions"]),
                rows,
                [Gap(**gap) for gap in stored["gaps"]],
            )
            results._check()
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else one_line(error)
            raise InputError(f"{name} is damaged: {cause}") from None
        return results

    def _check(self) -> None:
        settings = self.settings
        names = [self.sources, self.experiment, settings["protocol"], settings["test"], *self.clipping]
        names += settings["models"]
        if not all(isinstance(name, str) for name in [*names, *settings["methods"], *settings["metrics"]]):
            raise ValueError("its settings hold a name that is not text")
        models = {name: about.get("models", settings["models"]) for name, about in self.datasets.items()}
        for name, own in models.items():
            if not (isinstance(own, list | tuple) and set(own) <= set(settings["models"])):
                raise ValueError(f"the models of {name!r} do not fit its settings")
        for row in self.rows:
            known = row.model in models.get(row.dataset, ()) and all(
                getattr(row, key) in settings[f"{key}s"] for key in ("method", "metric")
            )
            if not (known and _has_every_trial(row, settings)):
                raise ValueError(f"the row {row[:4]} does not fit its settings")


def _has_every_trial(row: Row, settings: dict[str, Any]) -> bool:
    return 0 < len(row.values) == settings["trials"] and all(map(math.isfinite, row.values))


def _require_results(name: str, stated_format: object) -> None:
    if other := OTHER_FILES.get(str(stated_format)):
        raise InputError(f"{name} is {other[0]}, but `report` shows only results of {STUDIES}. {other[1]}")
    if stated_format != FORMAT:
        raise InputError(f"{name} is not a result file; write one with {STUDIES} and --format json")
