"""Whether a result file is whole: its names are text, and its records fit its settings."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bir_bench.experiments.recipes import Pipeline
from bir_bench.experiments.settings import SPLIT_KEYS

if TYPE_CHECKING:
    from bir_bench.experiments.results import Results, Row


def check_results(results: "Results") -> None:
    """Raise an error that names the first thing that does not fit."""
    settings = results.settings
    names = [results.sources, results.experiment, settings["protocol"], settings["test"], *results.clipping]
    names += [*settings["models"], *settings.get("higher_is_better", ())]
    names += dict(settings.get("skipped_datasets", {})).values()
    names += [*results.copies.values(), *(results.id_of(model, "models") for model in settings["models"])]
    names += [text for warned in results.warnings for text in warned[:4]]
    if not all(isinstance(name, str) for name in [*names, *settings["methods"], *settings["metrics"]]):
        raise ValueError("its settings hold a name that is not text")
    models = {name: about.get("models", settings["models"]) for name, about in results.datasets.items()}
    for name, own in models.items():
        if not (isinstance(own, list | tuple) and set(own) <= set(settings["models"])):
            raise ValueError(f"the models of {name!r} do not fit its settings")
    for row in results.rows:
        known = row.model in models.get(row.dataset, ()) and all(
            getattr(row, key) in settings[f"{key}s"] for key in ("method", "metric")
        )
        has_size = row.calibration_rows in results.sizes if results.sizes else not row.calibration_rows
        if not (known and has_size and _has_every_trial(row, settings)):
            raise ValueError(f"the row {row[:4]} does not fit its settings")
    for curve in results.reliability:
        known = curve.model in models.get(curve.dataset, ()) and curve.method in settings["methods"]
        if not (known and _are_shares(curve[3:6])):
            raise ValueError(f"the reliability diagram of {curve[:3]} does not fit its settings")
    for key, among in {"rank_by": "metrics", "against": "methods"}.items():
        if not set(settings.get(key, ())) <= set(settings[among]):
            raise ValueError(f"{key} is not among its {among}")
    if settings.get("primary") not in (None, *settings["methods"]) or (
        settings.get("primary") and len(settings["against"]) != 1
    ):
        raise ValueError("its primary comparison is not one of two of its methods")
    if not all(type(warned.trials) is int for warned in results.warnings):
        raise ValueError("a warning has no count of trials")
    for tuned in results.tuning:
        values = [*tuned.grid, *(value for trial in tuned.chosen for value in trial)]
        are_plain = all(isinstance(value, str | int | float | None) for value in [tuned.option, *values])
        if tuned.method not in settings["methods"] or not are_plain:
            raise ValueError(f"the tuning of {tuned[:3]} does not fit its settings")
    if any(type(size) is not int or size < 1 for size in results.sizes):
        raise ValueError("calibration_rows holds something other than a count")
    Pipeline(**{key: value for key, value in settings.get("pipeline", {}).items() if key in SPLIT_KEYS})
    for name, about in results.datasets.items():
        if not all(isinstance(names, list) for names in about.get("roles", {}).values()):
            raise ValueError(f"the roles of {name!r} are not lists of columns")
    results.by_size()  # which needs each data set's size


def _are_shares(series: Sequence[list[float]]) -> bool:
    """Whether these are equally long lists of numbers from 0 to 1."""
    return all(0 < len(each) == len(series[0]) and all(0 <= value <= 1 for value in each) for each in series)


def _has_every_trial(row: "Row", settings: dict[str, Any]) -> bool:
    return 0 < len(row.values) == settings["trials"] and all(map(math.isfinite, row.values))
