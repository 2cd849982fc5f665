"""A whole study: plan its units, take what the cache has, compute the rest, and gather the rows."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from bir_bench.cache import Cache, digest
from bir_bench.data import published
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources
from bir_bench.data.tasks import Stored, find_tasks
from bir_bench.experiments import scores, units
from bir_bench.experiments.fingerprint import code_fingerprint, extra_versions, versions
from bir_bench.experiments.methods import MODELS, find_recipe
from bir_bench.experiments.recipes import Recipe
from bir_bench.experiments.results import Gap, Results, Row
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import (
    FOR_MORE_CLASSES,
    FOR_TWO_CLASSES,
    Options,
    PredictionSettings,
    Settings,
)
from bir_bench.experiments.splits import TrialSplit, count_trials, describe
from bir_bench.experiments.workers import Pool, Problem, Task
from bir_bench.messages import InputError, require_known
from recalibrators.registry import EXTRAS, lacks_extra

NO_PLATT = "this scikit-learn has no SVC(probability=True), from which the paper took these errors"


class Unit(NamedTuple):
    """A task and its cache key. One that `needs` scores, trained or split, gets them as first argument."""

    key: str
    task: partial[Any]
    needs: "Unit | TrialSplit | None" = None


@dataclass(frozen=True)
class Study:
    """Settings with every name resolved and all data checked. Nothing is trained yet.

    It has either `datasets`, which are in memory, or `predictions`, which are read a task at a time.
    `methods` has each method on each data set, and on any `DATASET/MODEL` that has options of its own.
    """

    settings: Settings
    datasets: list[Dataset]
    models: dict[str, Recipe]
    methods: dict[tuple[str, str], Recipe]
    predictions: list[Stored] = field(default_factory=list)

    @classmethod
    def prepare(cls, settings: Settings, sources: Sources) -> "Study":
        """Refuse any mistake now, the cheap ones before any download."""
        for name in settings.datasets:
            if published.entries(name) and not (Path(name).is_file() or sources.in_folder(name)):
                raise InputError(f"{name!r} names stored predictions; run `calibrate --predictions {name}`")
            sources.check(name)
        plain: Options = {name: {} for name in settings.methods if name not in settings.options}
        tables = [plain, settings.options, *settings.dataset_options.values()]
        for name, options in (item for table in tables for item in table.items()):
            if name in settings.methods or not lacks_extra(name):
                find_recipe(settings.experiment, name, settings.options.get(name, {}) | options)
        if isinstance(settings, PredictionSettings):
            return cls._of_predictions(settings, sources)
        models = {
            name: find_recipe("model", name, settings.model_options.get(name))
            for name in (*settings.models, *settings.model_options)
            if name
        }
        datasets = [sources.load(name, settings.target) for name in settings.datasets]
        names = [dataset.name for dataset in datasets]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two data sets are called {repeated[0]!r}; rename one")
        return cls(
            settings, datasets, models, _methods(settings, names, [*CATALOGUE], [*settings.models, *MODELS])
        )

    @classmethod
    def _of_predictions(cls, settings: PredictionSettings, sources: Sources) -> "Study":
        tasks = find_tasks(settings.predictions, replace(settings.request, dialect=sources.dialect), sources)
        if not settings.methods_are_chosen:
            more = FOR_TWO_CLASSES if all(task.classes == 2 for task in tasks) else FOR_MORE_CLASSES
            settings = replace(settings, methods=settings.methods + more)
        names = [*dict.fromkeys(task.name for task in tasks)]
        index = published.index()
        models = [task.model for task in tasks] + [entry.model for entry in index]
        methods = _methods(settings, names, [entry.dataset for entry in index], models)
        settings = replace(
            settings,
            models=tuple(dict.fromkeys(task.model for task in tasks)),
            trials=count_trials(settings, tasks, methods.values()),
        )
        return cls(settings, [], {}, methods, tasks)

    @property
    def tasks(self) -> list[tuple[Dataset | Stored, str]]:
        """Each task's data, and its model's name."""
        trained = product(self.datasets, self.settings.models)
        return [*trained, *((task, task.model) for task in self.predictions)]

    def recipe(self, dataset: str, model: str, method: str) -> Recipe:
        """A method with its options on one task."""
        return self.methods.get((f"{dataset}/{model}", method)) or self.methods[dataset, method]

    def split(self, task: Stored, trial: int) -> TrialSplit:
        """One trial's split of stored predictions."""
        return TrialSplit(task, self._most_rows, self.settings.seed + trial)

    @property
    def _most_rows(self) -> int | None:
        return self.settings.calibration_rows if isinstance(self.settings, PredictionSettings) else None

    def scores_unit(self, dataset: Dataset, model: str, trial: int) -> Unit:
        """The training of one trial's base models. Trials with the same seed share it."""
        pipeline, recipe = self.settings.pipeline, self.models[model]
        seed = self.settings.seed + trial if pipeline.fixed_seed is None else pipeline.fixed_seed
        inputs = (dataset.fingerprint, model, recipe.key(random_state=seed), asdict(pipeline), seed)
        key = digest(*inputs, code_fingerprint(scores.__name__), versions())
        return Unit(key, partial(scores.base_scores, dataset, recipe, pipeline, seed))

    def unit(self, dataset: Dataset | Stored, model: str, method: str, trial: int) -> Unit:
        """One method in one trial. A method that takes no seed is run once for equal scores."""
        pipeline, seed = self.settings.pipeline, self.settings.seed + trial
        recipe = self.recipe(dataset.name, model, method)
        code = (recipe.key(random_state=seed), code_fingerprint(units.__name__), versions())
        needs: Unit | TrialSplit
        if isinstance(dataset, Stored):
            needs = self.split(dataset, trial)
        elif self.settings.experiment == "sim":
            key = digest(dataset.fingerprint, asdict(pipeline), seed, *code)
            return Unit(key, partial(units.single_index_unit, dataset, recipe, pipeline, seed))
        else:
            needs = self.scores_unit(dataset, model, trial)
        platt = pipeline.platt_svm and (model, method) == ("svm", "none")
        task = partial(units.calibration_unit, method=recipe, seed=seed, bins=pipeline.bins, platt=platt)
        return Unit(digest(needs.key, pipeline.bins, platt, *code), task, needs)

    def empty_results(self) -> Results:
        """The record of what this study is made of."""
        about = describe(self.predictions, self._most_rows) | {
            data.name: {
                "source": data.source,
                "rows": len(data.labels),
                "classes": len(data.classes),
                "sha256": data.fingerprint,
            }
            for data in self.datasets
        }
        # Names, not paths: results are made to be shared.
        record = self.settings.record() | {"datasets": list(about)}
        libraries = versions() | (extra_versions() if EXTRAS.keys() & self.settings.methods else {})
        return Results(json.loads(json.dumps(record, default=str)), about, libraries)


def _methods(
    settings: Settings, names: list[str], known: list[str], models: list[str]
) -> dict[tuple[str, str], Recipe]:
    """`Study.methods`. A config may also have options for `known` data sets and `models` that are not run."""
    datasets, places = [*dict.fromkeys([*names, *known])], [*names]
    for place in [place for place in settings.dataset_options if place not in datasets]:
        dataset, _, model = place.rpartition("/")
        require_known("data set in dataset_options", dataset or place, datasets)
        require_known("model in dataset_options", model, [*dict.fromkeys(models)])
        places += [place] * (dataset in names)

    def recipes(name: str) -> dict[str, Recipe]:
        return {
            m: find_recipe(settings.experiment, m, settings.options_of(m, name)) for m in settings.methods
        }

    usual = recipes("")
    return {
        (name, method): recipe
        for name in places
        for method, recipe in (recipes(name) if name in settings.dataset_options else usual).items()
    }


def prediction_scores(study: Study, trial: int) -> Iterator[tuple[str, str, Scores]]:
    """Each data set and model of a study of predictions, with the scores that methods get in a trial."""
    for task in study.predictions:
        yield task.name, task.model, study.split(task, trial).scores(task.load())


def run_study(study: Study, pool: Pool, cache: Cache | None) -> Results:
    """Run what is not cached. A method with a problem in any trial gives a gap, never a partial mean."""
    settings, results = study.settings, study.empty_results()
    plan = {
        (dataset.name, model, method): [
            study.unit(dataset, model, method, trial) for trial in range(settings.trials)
        ]
        for (dataset, model), method in product(study.tasks, settings.methods)
    }
    outcomes = _outcomes({unit.key: unit for trials in plan.values() for unit in trials}, pool, cache)
    for task, trials in plan.items():
        found = [outcomes[unit.key] for unit in trials]
        if problems := [outcome for outcome in found if isinstance(outcome, Problem)]:
            worst = min(problems, key=lambda problem: problem.status != "failed")
            results.gaps.append(Gap(*task, worst.status, worst.reason))
            continue
        known = [metric for metric in settings.metrics if metric in found[0]]
        results.rows += [Row(*task, metric, [outcome[metric] for outcome in found]) for metric in known]
        if len(known) < len(settings.metrics):
            results.gaps.append(Gap(*task, "skipped", NO_PLATT))
    return results


def trained_scores(needed: Mapping[str, Unit], pool: Pool, cache: Cache | None) -> dict[str, Any]:
    """The `Scores`, or the `Problem`, of each unit of base-model training."""
    stored = {key: cache.get("scores", key) for key in needed} if cache else {}
    found: dict[str, Any] = {key: Scores.from_bytes(content) for key, content in stored.items() if content}
    missing = {key: unit.task for key, unit in needed.items() if key not in found}
    for key, outcome in pool.run("Training base models", missing):
        found[key] = outcome
        if cache and isinstance(outcome, Scores):
            cache.put("scores", key, outcome.to_bytes())
    return found


def _outcomes(planned: Mapping[str, Unit], pool: Pool, cache: Cache | None) -> dict[str, Any]:
    stored = {key: json.loads(content) for key in planned if cache and (content := cache.get("units", key))}
    outcomes = {key: Problem(**found) if "status" in found else found for key, found in stored.items()}
    missing = [unit for key, unit in planned.items() if key not in outcomes]
    training = {unit.needs.key: unit.needs for unit in missing if isinstance(unit.needs, Unit)}
    trained = trained_scores(training, pool, cache)
    for unit in missing:
        if isinstance(unit.needs, Unit) and isinstance(problem := trained[unit.needs.key], Problem):
            outcomes[unit.key] = Problem(problem.status, f"base model: {problem.reason}")
    ready = [unit for unit in missing if unit.key not in outcomes]
    for key, outcome in pool.stream("Fitting methods", _with_scores(ready, trained), len(ready)):
        outcomes[key] = outcome
        # A failure may be the machine's fault, so it is tried again next time.
        if cache and getattr(outcome, "status", None) != "failed":
            cache.put("units", key, json.dumps(outcome, default=asdict).encode())
    return outcomes


def _with_scores(ready: list[Unit], trained: Mapping[str, Scores]) -> Iterator[tuple[str, Task]]:
    """Each unit's task with its data. Units come task by task, so only one task's predictions are held."""
    load = lru_cache(maxsize=1)(Stored.load)
    for key, task, needs in ready:
        if isinstance(needs, TrialSplit):
            yield key, partial(task, needs.scores(load(needs.task)))
        else:
            yield key, partial(task, trained[needs.key]) if needs else task
