"""`SmoothBrenierRegression` against regressors without its constraint. All parts take about an hour.

Name parts to run only those: accuracy, growth, warning, real. The last needs BIR_BENCH_DATA.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from multiprocessing import get_context

import numpy as np
from measure import geometric_mean, markdown, peak_memory, publish
from monotone_maps import DESIGN, KEPT_ASIDE, Map
from prediction_tasks import field_splits, stored_splits
from sklearn.linear_model import LinearRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

import recalibrators as rc
from recalibrators.compute import Array

MAPS = DESIGN | KEPT_ASIDE
#: Dimension and rows.
SIZES = [(2, 400), (3, 2000), (5, 500), (8, 1000)]
#: None of these was used in the design.
SEEDS = range(100, 103)
NOISE, TEST_ROWS = 0.5, 4000
GROWING = ["One ridge: z + tanh(Σz)", "Waves: z + sin(2z)/2", "The denoiser of a mixture", "Stairs: round(z)"]
NOT_MONOTONE: dict[str, Map] = {
    "Falling: −z": lambda z: -z,
    "The columns in reverse order": lambda z: z[:, ::-1],
    "Rising, with a twist: z_j + z_j+1 − z_j−1": lambda z: z + z @ (below(z) - below(z).T),
    "Squares: z²": np.square,
    "sin(2z)": lambda z: np.sin(2 * z),
}


def below(z: Array) -> Array:
    return np.eye(z.shape[1], k=-1)


def draw(true_map: Map, d: int, n: int, seed: int) -> tuple[Array, Array, Array]:
    """Inputs, noisy responses and new inputs. The inputs do not depend on the map."""
    rng = np.random.default_rng([seed, d])
    new, inputs = rng.standard_normal((TEST_ROWS, d)), rng.standard_normal((n, d))
    return inputs, true_map(inputs) + NOISE * rng.standard_normal((n, d)), new


def squared_error(predicted: Array, truth: Array) -> float:
    return float(np.square(predicted - truth).sum(axis=1).mean())


class TunedKernelRidge:
    """Gaussian kernel ridge, with the best of 6 widths and 13 penalties by exact leave-one-out error.

    One eigendecomposition for each width serves all penalties, which is quicker than a grid search.
    """

    def __init__(self, inputs: Array) -> None:
        self.inputs = inputs
        gammas = np.array([0.01, 0.03, 0.1, 0.3, 1, 3]) / inputs.var(axis=0).sum()
        self.spectra = {gamma: np.linalg.eigh(rbf_kernel(inputs, gamma=gamma)) for gamma in gammas}

    def predict(self, responses: Array, new: Array) -> Array:
        mean = responses.mean(axis=0)
        _, gamma, dual = min(self._fits(responses - mean), key=lambda fit: fit[0])
        return rbf_kernel(new, self.inputs, gamma=gamma) @ dual + mean

    def _fits(self, responses: Array) -> Iterator[tuple[float, float, Array]]:
        for gamma, (values, vectors) in self.spectra.items():
            rotated, squares = vectors.T @ responses, np.square(vectors)
            for penalty in np.logspace(-5, 1, 13):
                dual = vectors @ (rotated / (values + penalty)[:, None])
                left_out = dual / (squares @ (1 / (values + penalty)))[:, None]
                yield np.square(left_out).sum(), gamma, dual


def tuned_neighbours(inputs: Array, responses: Array, new: Array) -> Array:
    """The mean of the k nearest rows, with the best k up to 100 by leave-one-out error."""
    index = NearestNeighbors(n_neighbors=100).fit(inputs)
    means = responses[index.kneighbors()[1]].cumsum(axis=1) / np.arange(1, 101)[:, None]
    k = 1 + np.square(means - responses[:, None]).sum(axis=(0, 2)).argmin()
    return responses[index.kneighbors(new, k)[1]].mean(axis=1)


def peers(ridge: TunedKernelRidge, responses: Array, new: Array) -> list[Array]:
    """The predictions of linear regression, tuned nearest neighbours and tuned kernel ridge."""
    linear = LinearRegression().fit(ridge.inputs, responses).predict(new)
    return [linear, tuned_neighbours(ridge.inputs, responses, new), ridge.predict(responses, new)]


def fit(inputs: Array, responses: Array) -> tuple[rc.SmoothBrenierRegression, bool]:
    """The model, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always", category=rc.DataWarning) as caught:
        return rc.SmoothBrenierRegression().fit(inputs, responses), bool(caught)


def accuracy() -> None:
    """For each map and size, our mean error over that of the peer whose mean error is least."""
    errors: dict[tuple[str, tuple[int, int]], list[list[float]]] = {}
    n_warned = 0
    for size, seed in product(SIZES, SEEDS):
        ridge = TunedKernelRidge(draw(np.negative, *size, seed)[0])
        for name, true_map in MAPS.items():
            inputs, responses, new = draw(true_map, *size, seed)
            model, has_warned = fit(inputs, responses)
            n_warned += has_warned
            predictions = [model.predict(new), *peers(ridge, responses, new)]
            errors.setdefault((name, size), []).append([squared_error(p, true_map(new)) for p in predictions])
            print(size, seed, name, np.round(errors[name, size][-1], 4), has_warned, flush=True)
    ratios = {
        case: np.mean(runs, axis=0)[0] / np.mean(runs, axis=0)[1:].min() for case, runs in errors.items()
    }
    for name in MAPS:
        print(name, *(f"{ratios[name, size]:.2f}" for size in SIZES))
    lines = []
    for title, names in (("Used in the design", DESIGN), ("Kept aside", KEPT_ASIDE)):
        cases = [*product(names, SIZES)]
        by_size = [f"{geometric_mean(ratios[name, size] for name in names):.2f}" for size in SIZES]
        worst = max(cases, key=ratios.__getitem__)
        worst_draw = max(ours / min(theirs) for case in cases for ours, *theirs in errors[case])
        overall = f"**{geometric_mean(ratios[case] for case in cases):.2f}**"
        worsts = [f"{ratios[worst]:.2f} ({worst[0]}, d = {worst[1][0]})", f"{worst_draw:.2f}"]
        lines.append([f"{title} ({len(names)})", *by_size, overall, *worsts])
    heads = ["Maps", *(f"d = {d}, {n:,} rows" for d, n in SIZES), "All", "The worst case", "The worst draw"]
    n_fits = len(errors) * len(SEEDS)
    publish("regression", f"{markdown(heads, lines)}\n\nOf these {n_fits} fits, {n_warned} warned.")


def cost(name: str, n: int) -> tuple[float, float, float]:
    """The error, processor seconds and peak MiB of a fit in five dimensions."""
    inputs, responses, new = draw(MAPS[name], 5, n, SEEDS[0])
    start = time.process_time()
    model = rc.SmoothBrenierRegression().fit(inputs, responses)
    return squared_error(model.predict(new), MAPS[name](new)), time.process_time() - start, peak_memory()


def growth() -> None:
    """How error and time change with the rows. Each fit has a new process, for its memory."""
    inputs, responses, new = draw(MAPS[GROWING[0]], 5, 2000, SEEDS[0])
    start = time.process_time()
    TunedKernelRidge(inputs).predict(responses, new[:1])
    ridge_seconds, lines = time.process_time() - start, []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in GROWING:
            errors, seconds, peaks = zip(*pool.map(cost, [name] * 3, [2000, 20_000, 200_000]), strict=True)
            growths = ", ".join(f"{more / fewer:.1f}×" for fewer, more in pairwise(seconds))
            times = [f"{seconds[0]:.1f} s, {seconds[0] / ridge_seconds:.1f}×", growths]
            lines.append([name, ", ".join(f"{error:.2g}" for error in errors), *times, f"{peaks[-1]:.0f}"])
            print(*lines[-1], flush=True)
    heads = [
        "Map",
        "Error at 2,000, 20,000 and 200,000 rows",
        "Time at 2,000 rows, and against kernel ridge",
        "Cost of ten times the rows",
        "Peak MiB",
    ]
    publish("regression growth", markdown(heads, lines))


def warning() -> None:
    """How often maps that are not monotone get the warning. `accuracy` counts the false alarms."""
    sizes, runs, lines = [(2, 100), (2, 400), (5, 500)], 20, []
    for name, true_map in NOT_MONOTONE.items():
        counts = [sum(fit(*draw(true_map, *size, seed)[:2])[1] for seed in range(runs)) for size in sizes]
        lines.append([name, *map(str, counts)])
        print(*lines[-1], flush=True)
    heads = [f"Warnings in {runs} runs", *(f"d = {d}, {n:,} rows" for d, n in sizes)]
    publish("regression warning", markdown(heads, lines))


def real() -> None:
    """From scores to one-hot labels: each method's Brier score over that of the scores as they are."""
    ratios: dict[str, list[list[float]]] = {"Two classes": [], "More classes": []}
    n_warned = 0
    for split in [*field_splits(SEEDS[:1], None), *stored_splits(SEEDS[0])]:
        d = split.scores.shape[1]
        columns = slice(1, None) if d == 2 else slice(None)
        inputs, labels, new = split.scores[:2000], split.labels[:2000], split.test_scores
        responses, truth = np.eye(d)[labels][:, columns], np.eye(d)[split.test_labels][:, columns]
        model, has_warned = fit(inputs[:, columns], responses)
        n_warned += has_warned
        predictions = [
            model.predict(new[:, columns]),
            *peers(TunedKernelRidge(inputs[:, columns]), responses, new[:, columns]),
            *(rc.make(m).fit(inputs, labels).predict_proba(new)[:, columns] for m in ("bir30", "auto")),
        ]
        as_they_are = squared_error(new[:, columns], truth)
        task_ratios = [squared_error(p, truth) / as_they_are for p in predictions]
        ratios["Two classes" if d == 2 else "More classes"].append(task_ratios)
        print(split.task, np.round(task_ratios, 3), has_warned, flush=True)
    lines = [
        [f"{title} ({len(tasks)})", *(f"{geometric_mean(column):.3f}" for column in zip(*tasks, strict=True))]
        for title, tasks in ratios.items()
    ]
    heads = ["Sets", "Smooth Brenier", "Linear", "Neighbours", "Kernel ridge", "`bir30`", "`auto`"]
    publish("regression real", f"{markdown(heads, lines)}\n\nOf these fits, {n_warned} warned.")


PARTS: dict[str, Callable[[], None]] = {part.__name__: part for part in (accuracy, growth, warning, real)}

if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
