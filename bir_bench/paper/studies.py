"""The studies whose numbers `tables` writes and `check` guards, and the paper's timings."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.experiments.results import Results
from bir_bench.experiments.runner import Study, run_study
from bir_bench.experiments.settings import DATASET_METHODS, Settings, make_settings
from bir_bench.experiments.workers import Pool
from bir_bench.messages import require_known
from recalibrators.registry import SINGLE_INDEX, lacks_extra

#: The paper's SVM columns of these methods come from the dirichletcal package, given the margins to clip.
PACKAGED = {method: f"dirichletcal-{method}" for method in ("dir", "ms", "ts")}
#: OI with all parameters 0, which gives some of the paper's SVM cells for OI.
ZERO_OI = "oi-zero"
#: What joins each of our methods in the replay of the paper.
COMPANIONS = PACKAGED | {"oi": ZERO_OI}


def reported_settings(
    datasets: Collection[str] = (),
    methods: Collection[str] = (),
    protocol: str | None = None,
    trials: int | None = None,
) -> Iterator[Settings]:
    """Both experiments under `paper` and `averaged`, narrowed to whatever is chosen."""
    for method in methods:
        require_known("method", method, [*DATASET_METHODS, *COMPANIONS.values(), *SINGLE_INDEX])
    for experiment, name in product(("calibrate", "sim"), [protocol] if protocol else ["paper", "averaged"]):
        full = make_settings(experiment, protocol=name, trials=trials)
        chosen = [method for method in full.methods if not methods or method in methods]
        if (experiment, name) == ("calibrate", "paper"):
            chosen += [
                theirs
                for ours, theirs in COMPANIONS.items()
                if theirs in methods or (ours in chosen and not lacks_extra(theirs))
            ]
        settings = replace(
            full,
            datasets=tuple(dataset for dataset in full.datasets if not datasets or dataset in datasets),
            methods=tuple(chosen),
        )
        if settings.datasets and settings.methods:
            yield settings


def timing_settings(
    datasets: tuple[str, ...] = (), methods: tuple[str, ...] = (), trials: int | None = None
) -> Settings:
    """The paper's set-up, on the MLP's scores."""
    chosen: dict[str, Any] = {
        "datasets": datasets or tuple(CATALOGUE),
        "metrics": ("seconds",),
        "methods": methods or ("bir15", "bir30", "bir50", "irp"),
    }
    return make_settings("calibrate", protocol="paper", models=("mlp",), trials=trials, **chosen)


def run_timing(study: Study, pool: Pool, cache: Cache) -> Results:
    """Train the base models on `pool`, then time each method alone. No time is cached."""
    results = run_study(study, pool, cache, alone=True)
    results.settings["experiment"] = "timing"
    return results
