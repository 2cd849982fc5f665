"""Several stored studies: whether their numbers come from the same splits, and all of them as one study."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bir_bench.cache import digest
from bir_bench.experiments.recipes import TOLERANCE, Pipeline, plain_name
from bir_bench.experiments.results import Gap, Results, Row
from bir_bench.experiments.settings import SECONDS, USUAL_BINS
from bir_bench.messages import InputError, notice

#: The lists of a study's settings that a merged study has all of.
JOINED = ("datasets", "suites", "predictions", "models", "methods", "metrics", "higher_is_better")
#: The most differences that an error names.
MOST_NAMED = 6


def require_same_splits(first: Results, second: Results, names: str = "the studies") -> None:
    """Refuse two studies whose numbers do not come from the same rows and bins."""
    if differences := [*_differences(first, second)]:
        more = f"; and {len(differences) - MOST_NAMED} more" if len(differences) > MOST_NAMED else ""
        raise InputError(f"{names} do not share their splits: {'; '.join(differences[:MOST_NAMED])}{more}")


def _differences(first: Results, second: Results) -> Iterator[str]:
    ours, theirs = _design(first), _design(second)
    for key in ("experiment", "protocol"):
        if ours[key] != theirs[key]:  # and so much else differs too
            yield f"{key} is {ours[key]} in one and {theirs[key]} in the other"
            return
    for key in ours:
        if ours[key] != theirs[key]:
            yield f"{key} is {ours[key]} in one and {theirs[key]} in the other"
    for name in filter(second.datasets.__contains__, first.datasets):
        one, other = first.datasets[name], second.datasets[name]
        # The hash of stored predictions covers all models of their data set.
        has_other_models = first.settings["protocol"] == "predictions" and one.get("models") != other.get(
            "models"
        )
        sizes = [f"{about['rows']:,} rows from {about['source']}" for about in (one, other)]
        if one["rows"] != other["rows"] or (one["sha256"] != other["sha256"] and not has_other_models):
            how = "other values, columns or groups" if sizes[0] == sizes[1] else " against ".join(sizes)
            yield f"{name} is not the same data ({how})"
        elif one.get("split") != other.get("split"):
            yield f"the split of {name} is {one.get('split')} in one and {other.get('split')} in the other"


def _design(results: Results) -> dict[str, Any]:
    """What decides a trial's rows and bins. What a file does not state is the default."""
    settings = results.settings
    stated = {
        key: settings.get(key) for key in ("experiment", "protocol", "seed", "trials", "calibration_rows")
    }
    pipeline = asdict(Pipeline()) | settings.get("pipeline", {})
    return stated | {"the number of bins": settings.get("bins") or USUAL_BINS} | pipeline


def with_names_of(model: Results, results: Results) -> Results:
    """The rows of `results`, with the display names that `model` gives to the same ids."""

    def names(kind: str) -> dict[str, str]:
        ours, theirs = results.settings[kind], model.settings[kind]
        added = {model.id_of(name, kind): name for name in theirs if name not in ours}
        dropped = {results.id_of(name, kind): name for name in ours if name not in theirs}
        return {dropped[its_id]: added[its_id] for its_id in dropped.keys() & added.keys()}

    methods, models = names("methods"), names("models")
    rows = [
        row._replace(model=models.get(row.model, row.model), method=methods.get(row.method, row.method))
        for row in results.rows
    ]
    return replace(results, rows=rows)


def merged(studies: Mapping[str, Results]) -> Results:
    """One study with the numbers of all, which are given by the names of their files."""
    (first, whole), *others = studies.items()
    for name, study in others:
        names = f"{first} and {name}"
        require_same_splits(whole, study, names)
        if conflict := next(_conflicts(whole, study), None):
            raise InputError(f"{names} cannot be merged: {conflict}")
        whole, first = _joined(whole, study), "the earlier files"
    return whole


def _conflicts(first: Results, second: Results) -> Iterator[str]:
    """One name must not stand for two things."""
    rename = "Run one of them under another name, as in 'NAME=ID'"
    for kind in ("methods", "models"):
        for name in filter(second.settings[kind].__contains__, first.settings[kind]):
            if _meaning(first, kind, name) != _meaning(second, kind, name):
                yield f"{name} has another id or other options in each. {rename}"
    for name in filter(second.datasets.__contains__, first.datasets):
        one, other = first.datasets[name], second.datasets[name]
        if one["sha256"] != other["sha256"] and set(one["models"]) & set(other["models"]):
            yield f"they have other models of {name}, so it is unknown whether those in both are the same"
    values = {row.cell: row.values for row in first.rows if row.metric != SECONDS}
    for row in second.rows:
        if not np.allclose(values.get(row.cell, row.values), row.values, rtol=0, atol=TOLERANCE):
            yield f"{row.method} has another {row.metric} on {row.dataset} in each. {rename}"


def _meaning(results: Results, kind: str, name: str) -> list[Any]:
    its_id = results.id_of(name, kind)
    options = results.settings.get("options" if kind == "methods" else "model_options", {})
    return [its_id, *(options.get(key, {}) for key in (plain_name(its_id), its_id, name))]


def _fit(record: Row | Gap) -> tuple[Any, ...]:
    """One method on one task, at one size."""
    return *record[:3], record.calibration_rows


def _joined(first: Results, second: Results) -> Results:
    """Where both have a number or a setting, it is the first's."""
    rows = {row.cell: row for row in first.rows}
    rows |= {row.cell: row for row in second.rows if row.cell not in rows}
    ours, theirs = ({_fit(row) for row in study.rows} for study in (first, second))
    only_ours, only_theirs = ours - theirs, theirs - ours
    gaps = [gap for gap in first.gaps if _fit(gap) not in only_theirs]
    gaps += [gap for gap in second.gaps if _fit(gap) not in only_ours]
    drawn = {fit[:3] for fit in ours}
    settings = _joined_settings(first, second)
    versions = {
        library: ", ".join(
            dict.fromkeys(filter(None, (study.versions.get(library) for study in (first, second))))
        )
        for library in first.versions | second.versions
    }
    return replace(
        first,
        settings=settings,
        datasets=_joined_datasets(first, second, settings["models"]),
        versions=versions,
        rows=[*rows.values()],
        gaps=[*dict.fromkeys(gaps)],
        reliability=first.reliability + [curve for curve in second.reliability if curve[:3] not in drawn],
        warnings=[*dict.fromkeys(first.warnings + second.warnings)],
        tuning=first.tuning + [tuned for tuned in second.tuning if tuned not in first.tuning],
    )


def _joined_settings(first: Results, second: Results) -> dict[str, Any]:
    ours, theirs = first.settings, second.settings
    settings = ours | {key: value for key, value in theirs.items() if key not in ours}
    for key in settings.keys() & JOINED:
        settings[key] = [*dict.fromkeys([*ours.get(key, ()), *theirs.get(key, ())])]
    # What the summary asks is one study's, as a primary comparison holds only as it was planned.
    question = ("primary", "against", "rank_by")
    asking = theirs if theirs.get("primary") or not any(map(ours.get, question)) else ours
    asking = ours if ours.get("primary") else asking
    settings |= {key: asking.get(key, []) for key in question if key in settings}
    if first.primary and second.primary and first.primary != second.primary:
        notice("The studies have different primary comparisons, so neither is tested alone.")
        del settings["primary"]
    for key, kind in {"options": "methods", "model_options": "models"}.items():
        in_use = {used for name in theirs[kind] for used in (name, plain_name(second.id_of(name, kind)))}
        own = {name: table for name, table in theirs.get(key, {}).items() if name in in_use}
        settings[key] = ours.get(key, {}) | own
    for key in settings.keys() & {"ids", "dataset_options"}:
        tables = ours.get(key, {}), theirs.get(key, {})
        settings[key] = {
            name: tables[1].get(name, {}) | tables[0].get(name, {}) for name in tables[0] | tables[1]
        }
    if "skipped_datasets" in settings:
        settings["skipped_datasets"] = theirs.get("skipped_datasets", {}) | ours.get("skipped_datasets", {})
    return settings


def _joined_datasets(first: Results, second: Results, all_models: list[str]) -> dict[str, dict[str, Any]]:
    datasets = {}
    for name in first.datasets | second.datasets:
        records = [study.datasets[name] for study in (first, second) if name in study.datasets]
        models = [*dict.fromkeys(model for dataset, model in first.tasks + second.tasks if dataset == name)]
        datasets[name] = dict(records[0])
        if "models" in records[0] or set(models) != set(all_models):
            datasets[name]["models"] = models
        if records[0]["sha256"] != records[-1]["sha256"]:
            datasets[name]["sha256"] = digest([about["sha256"] for about in records])
    return datasets
