"""What the link, the blends and vector scaling cost on one thread, for the docs."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import markdown, peak_memory, publish, timed
from prediction_tasks import published_splits
from scipy.special import softmax
from tasks import overconfident
from threadpoolctl import threadpool_limits

import recalibrators as rc

ROWS, TEST_ROWS, CLASSES = 25_000, 10_000, 1000


def wide(n: int, spread: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels from the softmax of 4·N(0, 1). The logits are 1.5 times those, after adding class biases."""
    rng, bias = np.random.default_rng(seed), spread * np.random.default_rng(0).normal(size=CLASSES)
    logits = 4 * rng.standard_normal((n, CLASSES))
    labels = np.array([rng.choice(CLASSES, p=softmax(row)) for row in logits])
    logits += bias
    logits *= 1.5
    return logits, labels


def fit_wide(method: str, spread: float) -> tuple[float, float, float]:
    """Seconds, the process's peak MiB, and test log loss."""
    calibrator, (logits, labels) = rc.make(method, input_kind="logits"), wide(ROWS, spread, 1)
    fit = partial(calibrator.fit, classes=np.arange(CLASSES))
    with threadpool_limits(1):
        fit(logits[:100], labels[:100])
        seconds = timed(partial(fit, logits, labels), 3)[0]
    peak, (test, truth) = (
        peak_memory(),
        wide(TEST_ROWS, spread, 2),
    )
    return seconds, peak, rc.metrics.log_loss(truth, calibrator.predict_proba(test), classes=range(CLASSES))


def wide_rows() -> Iterator[list[str]]:
    """Each fit has a process of its own, so that the peak memory is its own."""
    methods = ("ts", "auto")
    for spread in (0, 0.5):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            found = np.array(list(pool.map(partial(fit_wide, spread=spread), methods)))
        for method, (seconds, peak, loss), ratios in zip(methods, found, found / found[0], strict=True):
            time, change = f"{seconds:.1f} s ({ratios[0]:.1f}×)", f"{loss:.4f} ({ratios[2] - 1:+.2%})"
            yield ["yes" if spread else "no", f"`{method}`", time, f"{peak:,.0f} MiB", change]


def seconds_of(method: str, scores: np.ndarray, labels: np.ndarray, kind: str = "probabilities") -> float:
    """The median of three fits."""
    with threadpool_limits(1):
        return timed(
            partial(rc.make(method, input_kind=kind).fit, scores, labels, classes=range(scores.shape[1])), 3
        )[0]


def narrow_rows(methods: tuple[str, ...]) -> Iterator[list[str]]:
    """At 5,000 rows, beside the first method. Each figure is a median over five sets of scores."""
    real = [s for s in published_splits(range(1), None) if s.task.startswith("cifar10/")]
    for name, tasks in {
        "Synthetic, 10 classes": [overconfident(5000, 10, seed) for seed in range(5)],
        "CIFAR-10 networks": [(split.scores, split.labels, split.kind) for split in real],
        "Synthetic, 100 classes": [overconfident(5000, 100, seed) for seed in range(5)],
    }.items():
        seconds = np.array([[seconds_of(method, *task) for method in methods] for task in tasks])
        ratios = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
        yield [name, f"{np.median(seconds[:, 0]):.2f} s", *(f"{ratio:.1f}×" for ratio in ratios)]


def growth_rows() -> Iterator[list[str]]:
    """From 100 to 1,000 classes."""
    for n in (5000, 25_000):
        pairs = [[seconds_of(method, *overconfident(n, d)) for d in (100, 1000)] for method in ("vs", "svs")]
        yield [f"{n:,}", *(f"{many / few:.1f}× ({many:.1f} s)" for few, many in pairs)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    compared = ("sms", "bir-link", "bir-smooth", "auto")
    for name, table in {
        "wide": markdown(["Biases", "Method", "Fit", "Peak memory", "Log loss"], wide_rows()),
        "narrow": markdown(["Scores", *(f"`{method}`" for method in compared)], narrow_rows(compared)),
        "growth": markdown(["Rows", "`vs`", "`svs`"], growth_rows()),
    }.items():
        print(table, end="\n\n")
        publish(name, table)
