"""A whole study: plan its units, take what the cache has, compute the rest, and gather the rows."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from bir_bench.cache import Cache, digest
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources
from bir_bench.experiments import scores, units
from bir_bench.experiments.fingerprint import code_fingerprint, versions
from bir_bench.experiments.recipes import Recipe, find_recipe
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import Settings
from bir_bench.experiments.workers import Pool, Problem, Task
from bir_bench.messages import InputError, require_known
from bir_bench.results import Gap, Results, Row

NO_PLATT = "this scikit-learn has no SVC(probability=True), from which the paper took these errors"


class Unit(NamedTuple):
    """A task and its cache key. One that `needs` base-model scores gets them as its first argument."""

    key: str
    task: partial[Any]
    needs: "Unit | None" = None


@dataclass(frozen=True)
class Study:
    """Settings with every name resolved and every data set loaded. Nothing is trained yet."""

    settings: Settings
    datasets: list[Dataset]
    models: dict[str, Recipe]
    methods: dict[tuple[str, str], Recipe]

    @classmethod
    def prepare(cls, settings: Settings, sources: Sources) -> "Study":
        """Refuse any mistake now, the cheap ones before any download."""
        for name in settings.datasets:
            sources.check(name)
        configured = [settings.options, *settings.dataset_options.values()]
        for name, options in [(name, {}) for name in settings.methods if name not in settings.options] + [
            item for table in configured for item in table.items()
        ]:
            find_recipe(settings.experiment, name, settings.options.get(name, {}) | options)
        models = {
            name: find_recipe("model", name, settings.model_options.get(name))
            for name in (*settings.models, *settings.model_options)
            if name
        }
        datasets = [sources.load(name, settings.target) for name in settings.datasets]
        names = [dataset.name for dataset in datasets]
        for name in settings.dataset_options:
            require_known("data set in dataset_options", name, [*dict.fromkeys([*names, *CATALOGUE])])
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two data sets are called {repeated[0]!r}; rename one")
        methods = {
            (name, method): find_recipe(settings.experiment, method, settings.options_of(method, name))
            for name, method in product(names, settings.methods)
        }
        return cls(settings, datasets, models, methods)

    def scores_unit(self, dataset: Dataset, model: str, trial: int) -> Unit:
        """The training of one trial's base models. Trials with the same seed share it."""
        pipeline, recipe = self.settings.pipeline, self.models[model]
        seed = self.settings.seed + trial if pipeline.fixed_seed is None else pipeline.fixed_seed
        inputs = (dataset.fingerprint, model, recipe.key(random_state=seed), asdict(pipeline), seed)
        key = digest(*inputs, code_fingerprint(scores.__name__), versions())
        return Unit(key, partial(scores.base_scores, dataset, recipe, pipeline, seed))

    def unit(self, dataset: Dataset, model: str, method: str, trial: int) -> Unit:
        """One method in one trial. A method that takes no seed is run once for equal scores."""
        pipeline, recipe, seed = (
            self.settings.pipeline,
            self.methods[dataset.name, method],
            self.settings.seed + trial,
        )
        code = (recipe.key(random_state=seed), code_fingerprint(units.__name__), versions())
        if self.settings.experiment == "sim":
            key = digest(dataset.fingerprint, asdict(pipeline), seed, *code)
            return Unit(key, partial(units.single_index_unit, dataset, recipe, pipeline, seed))
        needs, platt = (
            self.scores_unit(dataset, model, trial),
            pipeline.platt_svm and (model, method) == ("svm", "none"),
        )
        task = partial(units.calibration_unit, method=recipe, seed=seed, bins=pipeline.bins, platt=platt)
        return Unit(digest(needs.key, platt, *code), task, needs)

    def empty_results(self) -> Results:
        """The record of what this study is made of."""
        about = {
            data.name: {
                "source": data.source,
                "rows": len(data.labels),
                "classes": len(data.classes),
                "sha256": data.fingerprint,
            }
            for data in self.datasets
        }
        # Names, not paths: results are made to be shared.
        return Results(
            json.loads(json.dumps(asdict(self.settings) | {"datasets": list(about)}, default=str)),
            about,
            versions(),
        )


def run_study(study: Study, pool: Pool, cache: Cache | None) -> Results:
    """Run what is not cached. A method with a problem in any trial gives a gap, never a partial mean."""
    settings, results = study.settings, study.empty_results()
    plan = {
        (dataset.name, model, method): [
            study.unit(dataset, model, method, trial) for trial in range(settings.trials)
        ]
        for dataset, model, method in product(study.datasets, settings.models, settings.methods)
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
    trained = trained_scores({unit.needs.key: unit.needs for unit in missing if unit.needs}, pool, cache)
    tasks: dict[str, Task] = {}
    for unit in missing:
        needs = [trained[unit.needs.key]] if unit.needs else []
        if needs and isinstance(needs[0], Problem):
            outcomes[unit.key] = Problem(needs[0].status, f"base model: {needs[0].reason}")
        else:
            tasks[unit.key] = partial(unit.task, *needs)
    for key, outcome in pool.run("Fitting methods", tasks):
        outcomes[key] = outcome
        # A failure may be the machine's fault, so it is tried again next time.
        if cache and getattr(outcome, "status", None) != "failed":
            cache.put("units", key, json.dumps(outcome, default=asdict).encode())
    return outcomes
