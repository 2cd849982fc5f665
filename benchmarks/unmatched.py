"""What moves the paper's cells that neither match nor are explained by `check`. It takes ten minutes.

Each group of cells is computed again with one setting varied. The range is shown beside the paper's value.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import click
import numpy as np
from measure import markdown

from bir_bench.cli import options
from bir_bench.data.catalogue import CALIBRATION_SETS
from bir_bench.data.sources import Sources
from bir_bench.experiments.runner import Study, run_study
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.workers import LocalPool
from bir_bench.paper.cells import CAR, KNOWN_DIFFERENCES, OTHER_STEP, SMALL_CELLS, Key, means, paper_values

Options = Mapping[str, Any]
PRINTED = paper_values("calibrate") | paper_values("sim")


def cells_with(reason: str) -> list[Key]:
    return [key for key, its_reason in KNOWN_DIFFERENCES.items() if its_reason == reason]


def rerun(sources: Sources, cells: list[Key], trials: int, method: Options, model: Options) -> list[float]:
    """The cells' values under `paper`, with these further options for their methods and their model."""
    datasets, models, methods, _ = (tuple(dict.fromkeys(part)) for part in zip(*cells, strict=True))
    experiment, chosen = ("calibrate", {"models": models}) if models[0] else ("sim", {})
    settings = make_settings(
        experiment, protocol="paper", datasets=datasets, methods=methods, trials=trials, **chosen
    )
    settings = replace(
        settings,
        options={name: {**settings.options.get(name, {}), **method} for name in methods},
        model_options={name: model for name in models if model},
    )
    values = means(run_study(Study.prepare(settings, sources), LocalPool(1), sources.cache))
    return [values[key] for key in cells]


def lines(cells: list[Key], varied: str, runs: Iterable[list[float]]) -> list[list[str]]:
    """For each cell, the paper's value and the range over the runs."""
    table = [
        [
            ", ".join(filter(None, key)),
            varied,
            f"{PRINTED[key]:.3f}",
            f"{min(values):.3f} to {max(values):.3f}",
        ]
        for key, values in zip(cells, zip(*runs, strict=True), strict=True)
    ]
    print(*table, sep="\n", flush=True)
    return table


@click.command()
@options.data
def main(sources: Sources) -> None:
    """Rewrite the table of unmatched cells in docs/reproduction.md."""
    car = cells_with(CAR)
    tolerances = np.linspace(0.0005, 0.002, 16).tolist()
    runs = [rerun(sources, car, 1, {}, {"tol": tol}) for tol in tolerances]
    table = lines(car, "The SVM's `tol`, from 0.0005 to 0.002", runs)

    networks = [(dataset, "mlp", "oi", "confidence_ce") for dataset in CALIBRATION_SETS]
    fits = product((2, 5, 10, 20, 50, 150), (100, 1, 0.01, 0.0001))
    runs = [rerun(sources, networks, 1, {"n_hidden": n, "reg_lambda": penalty}, {}) for n, penalty in fits]
    table += lines(networks, "Six widths and four penalties", runs)

    single_index = cells_with(OTHER_STEP)
    runs = [rerun(sources, single_index, 10, {"n_rounds": n}, {}) for n in (1, 2, 3, 5, 10, 30, 100)]
    table += lines(single_index, "From 1 to 100 rounds", runs)

    noise = [("cleveland", "", "cls", "accuracy")]
    runs = [rerun(sources, noise, 10, {"n_rounds": n}, {}) for n in range(1995, 2006)]
    table += lines(noise, "From 1,995 to 2,005 rounds", runs)

    glass = cells_with(SMALL_CELLS)
    runs = [rerun(sources, glass, 10, {"solver": solver}, {}) for solver in ("descent", "slsqp")]
    table += lines(glass, "Our solver, and the paper's", runs)
    print(markdown(["Cell", "Varied", "The paper", "Ours"], table))


if __name__ == "__main__":
    main()
