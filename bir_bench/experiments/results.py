"""A study's results, and their stored form. `docs/formats.md` describes it."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from bir_bench.experiments.recipes import plain_name
from bir_bench.experiments.result_checks import check_results
from bir_bench.experiments.settings import BASELINE, CONTROL, USUAL_BINS, check_primary
from bir_bench.files.json_records import OUR_FILES
from bir_bench.messages import InputError, listing, notice, one_line, require_known
from recalibrators.metrics.table import TABLE

FORMAT = "bir-bench results"
#: A learning curve has a version of its own, as a reader of the first would mix up its sizes.
VERSION, CURVE_VERSION = 1, 2
KINDS = TWO_CLASSES, MORE_CLASSES = "two classes", "more than two classes"
STUDIES = "`calibrate`, `sim` or `timing`"


class Row(NamedTuple):
    """A metric's value in each trial, for one method on one task.

    Single-index models have no `model`, and only a learning curve has `calibration_rows`: the size asked for.
    """

    dataset: str
    model: str
    method: str
    metric: str
    values: list[float]
    calibration_rows: int | None = None

    @property
    def cell(self) -> tuple[Any, ...]:
        """All that tells it from the other rows of its study."""
        return *self[:4], self.calibration_rows


class Gap(NamedTuple):
    """A method that gave no numbers on a task: its `status` is "skipped" or "failed"."""

    dataset: str
    model: str
    method: str
    status: str
    reason: str
    calibration_rows: int | None = None


class Reliability(NamedTuple):
    """The points of a reliability diagram in the first trial, each with its share of the test rows.

    Of two classes, it is of the class `event`, or of the rarer one in a file that does not say.
    """

    dataset: str
    model: str
    method: str
    predicted: list[float]
    observed: list[float]
    share: list[float]
    event: str | None = None


class Warned(NamedTuple):
    """A warning that a plug-in gave in so many `trials` of a task. `source` is a method, model or metric."""

    dataset: str
    model: str
    source: str
    message: str
    trials: int
    calibration_rows: int | None = None


class Tuned(NamedTuple):
    """The values that an option took from its `grid`: for each trial, one for each fitted calibrator."""

    dataset: str
    model: str
    method: str
    option: str
    grid: list[Any]
    chosen: list[list[Any]]
    calibration_rows: int | None = None


#: The lists that a result file has only if they hold something.
OPTIONAL_LISTS: dict[str, Any] = {"reliability": Reliability, "warnings": Warned, "tuning": Tuned}


@dataclass
class Results:
    """The rows, and what made them. `datasets` gives each one's source, size and fingerprint."""

    settings: dict[str, Any]
    datasets: dict[str, dict[str, Any]]
    versions: dict[str, str]
    rows: list[Row] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    reliability: list[Reliability] = field(default_factory=list)
    #: The number of calibration rows, if these results are one point of a learning curve.
    point: int | None = None
    #: One of `KINDS`, if these results are the part of a study that is ranked apart from the other.
    kind: str | None = field(default=None, kw_only=True)
    warnings: list[Warned] = field(default_factory=list)
    tuning: list[Tuned] = field(default_factory=list)
    #: By the reason of a gap. They hold this machine's paths, and so are never stored.
    tracebacks: dict[str, str] = field(default_factory=dict, compare=False)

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
    def copies(self) -> dict[str, str]:
        """For each data set that repeats an earlier one, the name of that."""
        first: dict[Any, str] = {}
        for name, about in self.datasets.items():
            first.setdefault(about.get("sha256") or name, name)
        originals = {
            name: about.get("copy_of") or first[about.get("sha256") or name]
            for name, about in self.datasets.items()
        }
        return {name: original for name, original in originals.items() if original != name}

    def distinct(self, tasks: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """These tasks, without any that repeats an earlier one's model on a copy of its data."""
        copies = self.copies
        first: dict[tuple[str, str], tuple[str, str]] = {}
        for dataset, model in tasks:
            first.setdefault((copies.get(dataset, dataset), model), (dataset, model))
        return [*first.values()]

    def id_of(self, name: str, kind: str = "methods") -> str:
        """The id of a method, or of one of the "models", that may have a display name."""
        return self.settings.get("ids", {}).get(kind, {}).get(name, name)

    def name_of(self, method_id: str) -> str | None:
        """What the study calls the method with this id, if it has that method."""
        names = [name for name in self.settings["methods"] if self.id_of(name) == method_id]
        return method_id if method_id in names else next(iter(names), None)

    @property
    def baseline(self) -> str | None:
        """The name of the uncalibrated model."""
        return self.name_of(BASELINE)

    @property
    def control(self) -> str | None:
        """The name of the control, which ignores the scores."""
        return self.name_of(CONTROL)

    @property
    def primary(self) -> tuple[str, str] | None:
        """The method and the baseline of the one comparison that is tested alone."""
        method = self.settings.get("primary")
        return (method, self.settings["against"][0]) if method else None

    @property
    def sizes(self) -> list[int]:
        """The numbers of calibration rows of a learning curve. Any other study has none."""
        sizes = self.settings.get("calibration_rows")
        return sizes if isinstance(sizes, list) else []

    def by_size(self) -> list["Results"]:
        """Each point of a learning curve as a study of its own. Tables and statistics take one of these."""
        return [self._at(size) for size in self.sizes] or [self]

    def parts(self) -> list["Results"]:
        """What is ranked on its own: each size, and each kind of task if their methods differ."""
        return [part for at_size in self.by_size() for part in at_size._by_kind()]

    def _by_kind(self) -> list["Results"]:
        parts = [self._of_kind(kind) for kind in KINDS]
        methods = [part.settings["methods"] for part in parts]
        return parts if all(methods) and methods[0] != methods[1] else [self]

    def _of_kind(self, kind: str) -> "Results":
        """Without the methods that run on the other kind alone."""
        datasets = {
            name: about
            for name, about in self.datasets.items()
            if (about.get("classes") == 2) == (kind == TWO_CLASSES)
        }
        tried: list[Row | Gap] = [*self.rows, *(gap for gap in self.gaps if gap.status == "failed")]
        here = {each.method for each in tried if each.dataset in datasets}
        elsewhere = {each.method for each in tried} - here
        methods = [method for method in self.settings["methods"] if here and method not in elsewhere]
        settings = self.settings | {"methods": methods}
        settings["against"] = [method for method in settings.get("against", ()) if method in methods]
        if not {*(self.primary or ())} <= {*methods}:
            del settings["primary"]
        rows = [row for row in self.rows if row.dataset in datasets]
        gaps = [gap for gap in self.gaps if gap.dataset in datasets and gap.method in methods]
        return replace(self, settings=settings, datasets=datasets, rows=rows, gaps=gaps, kind=kind)

    def _at(self, size: int) -> "Results":
        return replace(
            self,
            settings=self.settings | {"calibration_rows": size},
            datasets={
                name: about | {"calibration_rows": min(size, about["calibration_rows"])}
                for name, about in self.datasets.items()
            },
            rows=[row for row in self.rows if row.calibration_rows == size],
            gaps=[gap for gap in self.gaps if gap.calibration_rows == size],
            point=size,
        )

    def summarised(
        self, rank_by: Sequence[str] = (), against: Sequence[str] = (), primary: str | None = None
    ) -> Self:
        """The same results, to be ranked by other metrics, or with other comparisons in the summary."""
        rank_by, against = ([names] if isinstance(names, str) else names for names in (rank_by, against))
        for metric in rank_by:
            require_known("metric for --rank-by", metric, self.settings["metrics"])
        chosen = {
            "rank_by": [*dict.fromkeys(rank_by)],
            "against": [*dict.fromkeys(self._method("--against", typed) for typed in against)],
            "primary": primary and self._method("--primary", primary),
        }
        settings: dict[str, Any] = self.settings | {key: names for key, names in chosen.items() if names}
        if primary:
            settings["against"] = settings.get("against") or [self._method("--against", BASELINE)]
            check_primary(settings["primary"], settings["against"])
        elif self.primary and self._is_another_question(settings):
            notice("The primary comparison had another baseline or metric. To keep it, pass --primary again.")
            del settings["primary"]
        return replace(self, settings=settings)

    def _is_another_question(self, settings: dict[str, Any]) -> bool:
        """The primary comparison was planned for one baseline and one metric."""
        return any(
            [*settings.get(key, ())] != [*self.settings.get(key, ())] for key in ("against", "rank_by")
        )

    def _method(self, option: str, typed: str) -> str:
        """By its name, or else by its id."""
        methods = self.settings["methods"]
        name = typed if typed in methods else self.name_of(typed) or typed
        require_known(f"method for {option}", name, methods)
        return name

    @property
    def other_bins(self) -> int | None:
        """The number of bins, if it is not the usual one."""
        bins = self.settings.get("bins")
        return None if bins == USUAL_BINS else bins

    def prefers_higher(self, metric: str) -> bool:
        """Whether a higher value of this metric is the better one."""
        if built_in := TABLE.get(plain_name(metric)):
            return built_in.higher_is_better
        return metric in self.settings.get("higher_is_better", ())

    @property
    def clipping(self) -> list[str]:
        """The methods that were set to clip logits as if they were probabilities."""
        options = self.settings.get("options", {})
        return [
            method
            for method in self.settings["methods"]
            if options.get(plain_name(self.id_of(method)), {}).get("clip_logits")
        ]

    @property
    def sources(self) -> str:
        """Where the data came from, in words."""
        names = {
            "data-dir": "the data folder",
            "openml": "OpenML",
            "bundled": "bundled copy",
            "file": "own file",
            "python": "own arrays",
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
            "version": CURVE_VERSION if self.sizes else VERSION,
            "settings": self.settings,
            "datasets": self.datasets,
            "versions": self.versions,
            "gaps": [*map(_stored, self.gaps)],
        }
        extras = summary or [{}] * len(self.rows)
        lists = {"rows": [_stored(row) | extra for row, extra in zip(self.rows, extras, strict=True)]}
        lists |= {key: [*map(_stored, getattr(self, key))] for key in OPTIONAL_LISTS if getattr(self, key)}
        text = json.dumps(head, indent=1, default=str).removesuffix("\n}")
        for key, records in lists.items():
            text += f',\n "{key}": [\n  ' + ",\n  ".join(map(json.dumps, records)) + "\n ]"
        return text + "\n}\n"

    @classmethod
    def read(cls, path: Path) -> "Results":
        """From a file of the stored form."""
        try:
            return cls.from_json(str(path), path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    @classmethod
    def from_json(cls, name: str, content: bytes) -> "Results":
        """Read the stored form."""
        try:
            is_json = content.lstrip()[:1] in (b"{", b"") or json.detect_encoding(content) != "utf-8"
            stored = json.loads(content) if is_json else {}
            _require_results(name, stored.get("format") if isinstance(stored, dict) else None)
            if stored["version"] not in (VERSION, CURVE_VERSION):
                raise InputError(
                    f"{name} has format version {stored['version']!r:.20}; this release reads {VERSION} and "
                    f"{CURVE_VERSION}. Upgrade bir-bench"
                )
            rows = [Row(**{key: row[key] for key in Row._fields if key in row}) for row in stored["rows"]]
            gaps = [Gap(**gap) for gap in stored["gaps"]]
            results = cls(stored["settings"], stored["datasets"], dict(stored["versions"]), rows, gaps)
            for key, kind in OPTIONAL_LISTS.items():
                setattr(results, key, [kind(**record) for record in stored.get(key, ())])
            check_results(results)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else one_line(error)
            raise InputError(f"{name} is damaged: {cause}") from None
        return results


def _stored(record: Any) -> dict[str, Any]:
    return {key: value for key, value in record._asdict().items() if value is not None}


def _require_results(name: str, stated_format: object) -> None:
    if stated_format != FORMAT and (other := OUR_FILES.get(str(stated_format))):
        raise InputError(f"{name} is {other[0]}, not the results of {STUDIES}. {other[1]}")
    if stated_format != FORMAT:
        raise InputError(f"{name} is not a result file; write one with {STUDIES} and --format json")
