"""A whole study: plan its units, take what the cache has, compute the rest, and gather the rows."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from bir_bench import peers
from bir_bench.cache import Cache, digest
from bir_bench.data import published
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources
from bir_bench.data.tasks import Stored, find_tasks
from bir_bench.experiments import scores, units
from bir_bench.experiments.datasets import load_datasets
from bir_bench.experiments.fingerprint import code_fingerprint, extra_versions, versions
from bir_bench.experiments.methods import MODELS, find_recipe
from bir_bench.experiments.metrics import find_scoring, prefers_higher
from bir_bench.experiments.recipes import Recipe, Scoring, plain_name
from bir_bench.experiments.results import Gap, Reliability, Results, Row, Tuned, Warned
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import (
    BASELINE,
    FOR_MORE_CLASSES,
    FOR_TWO_CLASSES,
    PredictionSettings,
    Settings,
)
from bir_bench.experiments.splits import TrialSplit, count_trials, describe
from bir_bench.experiments.workers import LocalPool, Pool, Problem, Task
from bir_bench.messages import InputError, require_known
from recalibrators.registry import DIRICHLETCAL, built_in, lacks_extra

#: A task with more scores is read again for each unit, so that it is not in memory beside its split.
MOST_KEPT_SCORES = 25_000_000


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
    `skipped` has the reason for each data set of a suite that is left out.
    """

    settings: Settings
    scoring: Scoring
    datasets: list[Dataset]
    models: dict[str, Recipe]
    methods: dict[tuple[str, str], Recipe]
    predictions: list[Stored] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    @classmethod
    def prepare(cls, settings: Settings, sources: Sources) -> "Study":
        """Refuse any mistake now, the cheap ones before any download."""
        for name in settings.files if settings.datasets else ():
            if published.entries(name) and not (Path(name).is_file() or sources.in_folder(name)):
                raise InputError(f"{name!r} names stored predictions; run `calibrate --predictions {name}`")
            sources.check(name)
        _check_methods(settings)
        scoring = find_scoring(settings)
        if isinstance(settings, PredictionSettings):
            return cls._of_predictions(settings, scoring, sources)
        models = {
            name: find_recipe("model", settings.behind("models", name), settings.options_of_model(name))
            for name in (*settings.models, *settings.model_options)
            if name
        }
        datasets, skipped = load_datasets(settings, sources)
        names = [dataset.name for dataset in datasets]
        methods = _methods(settings, names, [*CATALOGUE], [*settings.models, *MODELS])
        return cls(settings, scoring, datasets, models, methods, skipped=skipped)

    @classmethod
    def _of_predictions(cls, settings: PredictionSettings, scoring: Scoring, sources: Sources) -> "Study":
        tasks = find_tasks(settings.predictions, replace(settings.request, dialect=sources.dialect), sources)
        if not settings.methods_are_chosen:
            more = FOR_TWO_CLASSES if all(task.classes == 2 for task in tasks) else FOR_MORE_CLASSES
            settings = replace(settings, methods=tuple(dict.fromkeys(settings.methods + more)))
        names = [*dict.fromkeys(task.name for task in tasks)]
        index = published.index()
        models = [task.model for task in tasks] + [entry.model for entry in index]
        methods = _methods(settings, names, [entry.dataset for entry in index], models)
        settings = replace(
            settings,
            models=tuple(dict.fromkeys(task.model for task in tasks)),
            trials=count_trials(settings, tasks, methods.values()),
        )
        return cls(settings, scoring, [], {}, methods, tasks)

    @property
    def tasks(self) -> list[tuple[Dataset | Stored, str]]:
        """Each task's data, and its model's name."""
        trained = product(self.datasets, self.settings.models)
        return [*trained, *((task, task.model) for task in self.predictions)]

    def recipe(self, dataset: str, model: str, method: str) -> Recipe:
        """A method with its options on one task."""
        model_id = self.models[model].name if model in self.models else model
        places = (f"{dataset}/{model}", f"{dataset}/{model_id}", dataset)
        return next(self.methods[place, method] for place in places if (place, method) in self.methods)

    def split(self, task: Stored, trial: int, size: int | None) -> TrialSplit:
        """One trial's split of stored predictions, with at most `size` calibration rows."""
        return TrialSplit(task, size, self.settings.seed + trial)

    def scores_unit(self, dataset: Dataset, model: str, trial: int) -> Unit:
        """The training of one trial's base models. Trials with the same seed share it."""
        pipeline, recipe = self.settings.pipeline, self.models[model]
        seed = self.settings.seed + trial if pipeline.fixed_seed is None else pipeline.fixed_seed
        inputs = (dataset.key, recipe.name, recipe.key(random_state=seed), asdict(pipeline), seed)
        key = digest(*inputs, code_fingerprint(scores.__name__), versions())
        return Unit(key, partial(scores.base_scores, dataset, recipe, pipeline, seed))

    def unit(
        self, dataset: Dataset | Stored, model: str, method: str, trial: int, size: int | None = None
    ) -> Unit:
        """One method in one trial. Without a seed or a timing, it is run once for equal scores."""
        pipeline, scoring, seed = self.settings.pipeline, self.scoring, self.settings.seed + trial
        recipe = self.recipe(dataset.name, model, method)
        n_classes = dataset.classes if isinstance(dataset, Stored) else len(dataset.classes)
        if n_classes > (most := self.settings.max_classes.get(method, n_classes)):
            reason = f"left out for its time, as the study's max_classes for it is {most}"
            return Unit(digest(reason), partial(Problem, "skipped", reason))
        work = (recipe.key(random_state=seed), scoring.key(), seed if scoring.is_timed else None)
        code = (code_fingerprint(units.__name__), versions())
        needs: Unit | TrialSplit
        if isinstance(dataset, Stored):
            needs = self.split(dataset, trial, size)
        elif self.settings.experiment == "sim":
            key = digest(dataset.key, asdict(pipeline), seed, *work, *code)
            return Unit(key, partial(units.single_index_unit, dataset, recipe, pipeline, seed, scoring))
        else:
            needs = self.scores_unit(dataset, model, trial)
        platt = pipeline.platt_svm and (self.models[model].name, recipe.name) == ("svm", BASELINE)
        task = partial(units.calibration_unit, method=recipe, seed=seed, scoring=scoring, platt=platt)
        return Unit(digest(needs.key, platt, *work, *code), task, needs)

    def empty_results(self) -> Results:
        """The record of what this study is made of."""
        about = describe(self.predictions, self.settings.sizes[-1])
        about |= {dataset.name: _about(dataset, self.datasets) for dataset in self.datasets}
        # Names, not paths: results are made to be shared.
        record = self.settings.record() | {"datasets": list(about)}
        if higher := [metric.name for metric in self.scoring.more if prefers_higher(metric)]:
            record["higher_is_better"] = higher
        if self.skipped:
            record["skipped_datasets"] = self.skipped
        ids = [plain_name(recipe.name) for recipe in self.methods.values()]
        libraries = versions() | (extra_versions() if DIRICHLETCAL.keys() & ids else {})
        for name in filter(peers.ENTRIES.__contains__, dict.fromkeys(ids)):
            libraries |= peers.versions(name)
        return Results(json.loads(json.dumps(record, default=str)), about, libraries)


def _about(dataset: Dataset, datasets: list[Dataset]) -> dict[str, Any]:
    """What a result file says of a data set."""
    about: dict[str, Any] = {
        "source": dataset.source,
        "rows": len(dataset.labels),
        "classes": len(dataset.classes),
        "sha256": dataset.fingerprint,
    }
    if not dataset.is_the_papers:
        about["roles"] = dataset.roles
    if (first := next(filter(dataset.has_the_rows_of, datasets))) is not dataset:
        about["copy_of"] = first.name
    return about


def _check_methods(settings: Settings) -> None:
    """Try out each method, and each table of options, also of methods that are not run."""
    for name in settings.methods:
        _method(settings, name, "")
    for name in settings.max_classes.keys() - {*settings.methods, *peers.ENTRIES}:
        _method(settings, name, "")
    for table in (settings.options, *settings.dataset_options.values()):
        for name, options in table.items():
            if not lacks_extra(plain_name(name)):
                own = replace(settings, definitions={}) if built_in(plain_name(name)) else settings
                find_recipe(own.experiment, own.behind("methods", name), own.options_of(name, "") | options)


def _method(settings: Settings, name: str, place: str) -> Recipe:
    return find_recipe(
        settings.experiment, settings.behind("methods", name), settings.options_of(name, place)
    )


def _methods(
    settings: Settings, names: list[str], known: list[str], models: list[str]
) -> dict[tuple[str, str], Recipe]:
    """`Study.methods`. A config may also have options for `known` data sets and `models` that are not run."""
    datasets, places = [*dict.fromkeys([*names, *known])], [*names]
    for place in [place for place in settings.dataset_options if place not in datasets]:
        dataset, _, model = place.rpartition("/")
        require_known("data set in dataset_options", dataset or place, datasets)
        require_known("model in dataset_options", model, [*dict.fromkeys(models)])
        if dataset in names:
            places.append(place)

    def recipes(name: str) -> dict[str, Recipe]:
        return {method: _method(settings, method, name) for method in settings.methods}

    usual = recipes("")
    return {
        (name, method): recipe
        for name in places
        for method, recipe in (recipes(name) if name in settings.dataset_options else usual).items()
    }


def prediction_scores(study: Study, trial: int) -> Iterator[tuple[str, str, Scores]]:
    """Each data set and model of a study of predictions, with the scores that methods get in a trial."""
    for task in study.predictions:
        yield task.name, task.model, study.split(task, trial, study.settings.sizes[-1]).scores(task.load())


def run_study(study: Study, pool: Pool, cache: Cache | None, alone: bool = False) -> Results:
    """Run what is not cached. With `alone`, every method is fitted anew, one at a time, in this process."""
    settings, results = study.settings, study.empty_results()
    plan = {
        (dataset.name, model, method, size): [
            study.unit(dataset, model, method, trial, size) for trial in range(settings.trials)
        ]
        for (dataset, model), size, method in product(study.tasks, settings.sizes, settings.methods)
    }
    outcomes = _outcomes({unit.key: unit for trials in plan.values() for unit in trials}, pool, cache, alone)
    for (dataset, model, method, size), trials in plan.items():
        found = [outcomes[unit.key] for unit in trials]
        point = size if len(settings.sizes) > 1 else None
        _gather(results, (dataset, model, method), point, found)
        _gather_remarks(results, (dataset, model, method), point, found)
        if study.scoring.has_diagram and size == settings.sizes[-1] and not isinstance(found[0], Problem):
            results.reliability.append(Reliability(dataset, model, method, *found[0][units.RELIABILITY]))
    results.warnings = [*dict.fromkeys(results.warnings)]  # each method has told of its base model's
    return results


def _gather(results: Results, place: tuple[str, str, str], size: int | None, trials: list[Any]) -> None:
    """Add one method's rows on one task. A problem in any trial gives a gap, never a partial mean."""
    gaps = []
    for metric in results.settings["metrics"]:
        values: list[Any] = [trial if isinstance(trial, Problem) else trial[metric] for trial in trials]
        if problems := [value for value in values if isinstance(value, Problem)]:
            worst = min(problems, key=lambda problem: problem.status != "failed")
            gaps.append(Gap(*place, worst.status, worst.reason, size))
            if worst.traceback:
                results.tracebacks.setdefault(worst.reason, worst.traceback)
        else:
            results.rows.append(Row(*place, metric, values, size))
    results.gaps += dict.fromkeys(gaps)


def _gather_remarks(
    results: Results, place: tuple[str, str, str], size: int | None, trials: list[Any]
) -> None:
    """Add the warnings and the tuned options of one method on one task."""
    dataset, model, method = place
    finished = [trial for trial in trials if not isinstance(trial, Problem)]
    counts = Counter(
        (source, text)
        for trial in finished
        for source, texts in trial[units.WARNINGS].items()
        for text in texts
    )
    for (source, text), count in counts.items():
        name = {units.METHOD: method, units.MODEL: model}.get(source, source)
        results.warnings.append(Warned(dataset, model, name, text, count, size))
    if len(finished) == len(trials):
        for same_option in zip(*(trial[units.TUNED] for trial in trials), strict=False):
            option, grid, _ = same_option[0]
            results.tuning.append(Tuned(*place, option, grid, [chosen for *_, chosen in same_option], size))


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


def _outcomes(planned: Mapping[str, Unit], pool: Pool, cache: Cache | None, alone: bool) -> dict[str, Any]:
    fitters, finished = (LocalPool(1), None) if alone else (pool, cache)
    outcomes = {
        key: json.loads(content, object_hook=_as_problem)
        for key in planned
        if finished and (content := finished.get("units", key))
    }
    missing = [unit for key, unit in planned.items() if key not in outcomes]
    training = {unit.needs.key: unit.needs for unit in missing if isinstance(unit.needs, Unit)}
    trained = trained_scores(training, pool, cache)
    for unit in missing:
        if isinstance(unit.needs, Unit) and isinstance(problem := trained[unit.needs.key], Problem):
            outcomes[unit.key] = replace(problem, reason=f"base model: {problem.reason}")
    ready = [unit for unit in missing if unit.key not in outcomes]
    for key, outcome in fitters.stream("Fitting methods", _with_scores(ready, trained), len(ready)):
        outcomes[key] = outcome
        # A failure may be the machine's fault, so it is tried again next time.
        if finished and not _has_failed(outcome):
            finished.put("units", key, json.dumps(outcome, default=asdict).encode())
    return outcomes


def _as_problem(stored: dict[str, Any]) -> Any:
    return Problem(**stored) if stored.keys() == {"status", "reason", "traceback"} else stored


def _has_failed(outcome: Problem | units.Outcome) -> bool:
    parts = [outcome] if isinstance(outcome, Problem) else outcome.values()
    return any(isinstance(part, Problem) and part.status == "failed" for part in parts)


def _with_scores(ready: list[Unit], trained: Mapping[str, Scores]) -> Iterator[tuple[str, Task]]:
    """Each unit's task with its data. Units come task by task, so only one task's predictions are held."""
    keep = lru_cache(maxsize=1)(Stored.load)
    for key, task, needs in ready:
        if isinstance(needs, TrialSplit):
            load = keep if needs.task.rows * needs.task.classes <= MOST_KEPT_SCORES else Stored.load
            yield key, partial(task, needs.scores(load(needs.task)))
        else:
            yield key, partial(task, trained[needs.key]) if needs else task
