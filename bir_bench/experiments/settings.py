"""The settings of a study: a protocol's, then a config file's, then the command line's or `run`'s."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib.resources import files
from pathlib import Path
from typing import Any

from bir_bench.data.catalogue import CALIBRATION_SETS, SINGLE_INDEX_SETS
from bir_bench.data.table_options import TABLE_OPTIONS, TableOptions
from bir_bench.experiments.config import NAMED_KEYS, SET_KEYS, checked, read_config
from bir_bench.experiments.entries import Entries, id_of
from bir_bench.experiments.recipes import MAX_SEED, Pipeline, check_integer, plain_name
from bir_bench.messages import InputError, notice, require_known
from bir_bench.predictions.request import READING_OPTIONS, Request

PROTOCOLS = ("averaged", "pooled", "paper")
#: The ids of the uncalibrated model, and of the control that ignores the scores.
BASELINE, CONTROL = "none", "prior"
#: A study measures this beside the library's metrics.
SECONDS = "seconds"
USUAL_BINS, MOST_BINS = 15, 1000
TESTS = ("mannwhitney", "wilcoxon")
MAX_TRIALS = 10_000
#: What `calibrate` runs on data sets, and so what `tables`, `check` and `figures` report.
DATASET_METHODS = (
    "none", "prior", "bin", "dir", "irp", "ir", "ms", "oi", "ts", "sms",
    "bir15", "bir30", "bir50", "bir-smooth", "auto",
)  # fmt: skip
#: On predictions. Six trials are the fewest at which the paired test can reject.
PREDICTION_DEFAULTS: dict[str, Any] = {
    "methods": ("none", "prior", "ts", "ets", "svs", "sms", "ir", "bir-order", "bir-link"),
    "trials": 6,
    "test": "wilcoxon",
}
#: What joins the default methods if every task has two classes, and what joins them otherwise.
FOR_TWO_CLASSES, FOR_MORE_CLASSES = ("platt", "beta", "spline"), ("vs",)
#: The settings that only training base models gives a meaning, with the command line's word for each.
TRAINING_SETTINGS = {
    "datasets": "--dataset",
    "suites": "--suite",
    "models": "--model",
    "protocol": "--protocol",
    "target": "--target",
    "ignore": "--ignore",
    "nominal": "--nominal",
    "header": "--header or --no-header",
    "test_size": "--test-size",
    "folds": "--folds",
    "tables": "[tables]",
    "model_options": "[model_options]",
}

Options = dict[str, dict[str, Any]]


def _default_metrics() -> tuple[str, ...]:
    from recalibrators.metrics.table import default_metrics  # `--help` loads this module, and not the library

    return default_metrics()


@dataclass(frozen=True)
class Settings:
    """Everything that decides a study's results. `experiment` is "calibrate" or "sim"."""

    experiment: str
    datasets: tuple[str, ...]
    models: tuple[str, ...]
    methods: tuple[str, ...]
    metrics: tuple[str, ...] = field(default_factory=_default_metrics)
    trials: int = 10
    seed: int = 0
    protocol: str = "averaged"
    test: str = "mannwhitney"
    target: str | None = None
    pipeline: Pipeline = field(default_factory=Pipeline)
    options: Options = field(default_factory=dict)
    model_options: Options = field(default_factory=dict)
    dataset_options: dict[str, Options] = field(default_factory=dict)
    suites: tuple[str, ...] = ()
    bins: int | None = None
    #: The metrics of the summary, if not the proper scores, and the baselines of its head-to-head tables.
    rank_by: tuple[str, ...] = ()
    against: tuple[str, ...] = ()
    #: The method whose comparison with its baseline is tested alone.
    primary: str | None = None
    #: With `target`, how to take the columns of the user's data sets. `tables` has those of single ones.
    ignore: tuple[str, ...] = ()
    nominal: tuple[str, ...] = ()
    group: str | None = None
    header: bool | None = None
    tables: dict[str, TableOptions] = field(default_factory=dict)
    #: For methods that are slow: the most classes of a task on which each is run.
    max_classes: dict[str, int] = field(default_factory=dict)
    #: For each of the four lists, the id or the object behind each name that is not its own id.
    definitions: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_integer("trials", self.trials, 1, MAX_TRIALS)
        check_integer("seed", self.seed, 0, MAX_SEED)
        require_known("test", self.test, TESTS)
        if self.bins is not None:
            check_integer("bins", self.bins, 1, MOST_BINS)
        for method, most in self.max_classes.items():
            check_integer(f"max_classes of {method}", most, 2, 10**9)

    @property
    def table_options(self) -> TableOptions:
        """The options for the columns of every data set that is not the paper's."""
        return TableOptions(**{option: getattr(self, option) for option in TABLE_OPTIONS})

    def behind(self, kind: str, name: str) -> Any:
        """The id or the object that a name in "methods", "models", "metrics" or "datasets" stands for."""
        return self.definitions.get(kind, {}).get(name, name)

    def options_of(self, method: str, place: str) -> dict[str, Any]:
        """A method's options on one data set, or on one `DATASET/MODEL`: by its id, then by its name."""
        from recalibrators.registry import built_in

        given = self.behind("methods", method)
        names = [given] if isinstance(given, str) else []
        if not built_in(plain_name(method)):  # else a table of that name is for the built-in method
            names.append(method)
        tables = [_options_of(name, place, self.options, self.dataset_options) for name in names]
        return {key: value for table in tables for key, value in table.items()}

    def options_of_model(self, model: str) -> dict[str, Any]:
        """A base model's options: by its plain id, then by its name."""
        given = self.behind("models", model)
        by_id = self.model_options.get(plain_name(given), {}) if isinstance(given, str) else {}
        return by_id | self.model_options.get(model, {})

    @property
    def sizes(self) -> tuple[int | None, ...]:
        """The limits on the calibration rows that each method is run with. None is no limit."""
        return (None,)

    @property
    def files(self) -> list[str]:
        """The names that may be paths of inputs."""
        return [name for name in self.datasets if name not in self.definitions.get("datasets", ())]

    def record(self) -> dict[str, Any]:
        """What a result file says of them. The options for columns are with each data set, as its roles."""
        return self._general() | {"pipeline": self.pipeline.record()}

    def _general(self) -> dict[str, Any]:
        for_columns = {"tables", *TABLE_OPTIONS} - {"target"}
        left_out = {"definitions", "primary", "max_classes", *for_columns}
        record = {key: value for key, value in vars(self).items() if key not in left_out}
        ids = {
            kind: {name: id_of(given) for name, given in self.definitions[kind].items()}
            for kind in ("methods", "models")
            if self.definitions.get(kind)
        }
        optional = {"primary": self.primary, "max_classes": self.max_classes, "ids": ids}
        return record | {key: value for key, value in optional.items() if value}


@dataclass(frozen=True)
class PredictionSettings(Settings):
    """A study of stored predictions. `request` says how to read a file, under the names of its options."""

    predictions: tuple[str, ...] = ()
    calibration_rows: tuple[int, ...] = ()
    request: Request = field(default_factory=lambda: Request(""))
    #: Unless they are, given splits get a single trial.
    trials_are_chosen: bool = True
    #: Unless they are, the tasks' classes decide on some more.
    methods_are_chosen: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in self.calibration_rows:
            check_integer("calibration_rows", size, 1, 10**9)

    @property
    def sizes(self) -> tuple[int | None, ...]:
        return tuple(sorted(set(self.calibration_rows))) or (None,)

    @property
    def files(self) -> list[str]:
        return [*self.predictions, *filter(None, [self.request.labels])]

    def record(self) -> dict[str, Any]:
        """Files go by their names, and of the pipeline only the bins apply."""
        kept = ("experiment", "ids", *CONFIG_KEYS)
        record = {key: value for key, value in self._general().items() if key in kept}
        return record | {
            **{option: getattr(self.request, option) for option in READING_OPTIONS},
            "predictions": [Path(name).name if Path(name).exists() else name for name in self.predictions],
            "labels": self.request.labels and Path(self.request.labels).name,
            "calibration_rows": self.sizes if len(self.sizes) > 1 else self.sizes[0],
            "pipeline": {"bins": self.pipeline.bins},
        }


#: The settings of the pipeline that also stand alone, as they have options of their own.
SPLIT_KEYS = ["test_size", "folds"]
#: What a config may hold only beside `predictions`, and all that it may hold.
PREDICTION_KEYS = ["predictions", "calibration_rows", *(key for key in READING_OPTIONS if key != "group")]
CONFIG_KEYS = [each.name for each in fields(Settings) if each.name not in ("experiment", "definitions")]
CONFIG_KEYS += SPLIT_KEYS + PREDICTION_KEYS


def make_settings(experiment: str, config: Path | None = None, **chosen: Any) -> Settings:
    """Lay the command line's choices over a config file, and that over the protocol and the defaults."""
    from recalibrators.registry import SINGLE_INDEX

    given = read_config(config, CONFIG_KEYS) if config else {}
    given |= checked({key: value for key, value in chosen.items() if _is_chosen(key, value)}, CONFIG_KEYS)
    if "predictions" in given and experiment == "calibrate":
        return _prediction_settings(given)
    for key in PREDICTION_KEYS:
        if key in given:
            option = f"--{key.replace('_', '-')}" if chosen.get(key) else f"`{key}` in the config"
            raise InputError(f"{option} is for stored predictions: run `calibrate --predictions SOURCE`")
    _warn_of_overruled(given.get("tables", {}), chosen)
    protocol = given.get("protocol", "averaged")
    require_known("protocol", protocol, PROTOCOLS)
    preset = tomllib.loads(files(__package__).joinpath("protocols", f"{protocol}.toml").read_text())
    if experiment == "sim":
        defaults = {"datasets": SINGLE_INDEX_SETS, "models": ("",), "methods": tuple(SINGLE_INDEX)}
        if "models" in given:
            raise InputError("single-index models have no base model; remove `models` from the config")
    else:
        defaults = {"datasets": CALIBRATION_SETS, "models": ("mlp", "svm"), "methods": DATASET_METHODS}
    if "suites" in given or given.get("tables"):
        defaults["datasets"] = tuple(given.get("tables", ()))
    given["pipeline"] = given.get("pipeline", {}) | {
        key: given.pop(key) for key in SPLIT_KEYS if key in given
    }
    if experiment == "sim" and "folds" in given["pipeline"]:
        raise InputError("single-index models have no folds; remove `folds` from the config")
    base = {"pipeline": preset["pipeline"], **preset.get(experiment, {})}
    # The user's option also beats one that the protocol sets for fewer tasks.
    for place, per_method in base.get("dataset_options", {}).items():
        for method, options in per_method.items():
            options |= _options_of(method, place, given.get("options", {}), given.get("dataset_options", {}))
    values = _with_whole_lists(_merge(defaults | base, given))
    values["pipeline"] = Pipeline(**values["pipeline"])
    return Settings(experiment, **values)


def _is_chosen(key: str, value: Any) -> bool:
    """A flag that is not given is False, but --no-header is a choice."""
    is_empty = value is None or (isinstance(value, tuple) and not value)
    return not is_empty and (value is not False or key == "header")


def _warn_of_overruled(tables: Mapping[str, TableOptions], chosen: Mapping[str, Any]) -> None:
    """This is the one place where a config wins over the command line."""
    for name, own in tables.items():
        for option in ("target", "group", "header"):
            if option in own.given and chosen.get(option) not in (None, getattr(own, option)):
                notice(f"Warning: {name} keeps its own `{option}` from the config, whatever the option says.")


def _prediction_settings(given: dict[str, Any]) -> PredictionSettings:
    pipeline = given.get("pipeline", {})
    unfit = [f"{option} (`{key}` in a config)" for key, option in TRAINING_SETTINGS.items() if key in given]
    unfit += [f"pipeline setting {key}" for key in pipeline if key != "bins"]
    if unfit:
        raise InputError(f"--predictions trains no model, so it takes no {' and no '.join(unfit)}")
    values = _with_whole_lists(PREDICTION_DEFAULTS | given | {"pipeline": Pipeline(**pipeline)})
    sizes = values.get("calibration_rows", ())
    values["calibration_rows"] = tuple(sizes) if isinstance(sizes, list | tuple) else (sizes,)
    values |= {key: tuple(values[key]) for key in values.keys() & {"scores", "classes"}}
    values["request"] = Request("", **{key: values.pop(key) for key in READING_OPTIONS if key in values})
    values |= {"trials_are_chosen": "trials" in given, "methods_are_chosen": "methods" in given}
    return PredictionSettings("calibrate", (), (), protocol="predictions", **values)


def _with_whole_lists(values: dict[str, Any]) -> dict[str, Any]:
    """With each list as its names. What a summary is to rank by or to compare is run too."""
    values = {"metrics": _default_metrics()} | values
    lists = {kind: Entries(kind, values[kind]) for kind in NAMED_KEYS if kind in values}
    if "primary" in values:
        values["primary"] = lists["methods"].name_for(values["primary"])
        values.setdefault("against", [BASELINE])
    for kind, key in {"metrics": "rank_by", "methods": "against"}.items():
        values[key] = [*dict.fromkeys(map(lists[kind].name_for, values.get(key, ())))]
    if "primary" in values:
        check_primary(values["primary"], values["against"])
    values |= {kind: entries.names for kind, entries in lists.items()}
    values["definitions"] = {
        kind: entries.definitions for kind, entries in lists.items() if entries.definitions
    }
    return values | {key: tuple(dict.fromkeys(values[key])) for key in SET_KEYS & values.keys()}


def check_primary(method: str, against: Sequence[str]) -> None:
    """Refuse what is not one comparison of two methods."""
    if len(against) != 1:
        raise InputError(f"--primary is one comparison, so it needs one --against; there are {len(against)}")
    if method in against:
        raise InputError(f"--primary {method} cannot be compared with itself; name another with --against")


def _options_of(method: str, place: str, general: Options, by_place: dict[str, Options]) -> dict[str, Any]:
    """A variant also has the options of its plain method."""
    layers = (general, by_place.get(place.rpartition("/")[0], {}), by_place.get(place, {}))
    tables = [layer.get(name, {}) for name in (plain_name(method), method) for layer in layers]
    return {key: value for table in tables for key, value in table.items()}


def _merge(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    both = {key for key in above if isinstance(below.get(key), dict) and isinstance(above[key], dict)}
    return {**below, **above} | {key: _merge(below[key], above[key]) for key in both}
