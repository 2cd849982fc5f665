"""What the link and the blends cost on one thread, and their loss at 1,000 classes, for the docs."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import markdown, peak_memory, publish, timed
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
    methods = ("ts", "bir-order", "auto")
    for spread in (0, 0.5):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            found = np.array(list(pool.map(partial(fit_wide, spread=spread), methods)))
        for method, (seconds, peak, loss), ratios in zip(methods, found, found / found[0], strict=True):
            time, change = f"{seconds:.1f} s ({ratios[0]:.1f} ×)", f"{loss:.4f} ({ratios[2] - 1:+.2%})"
            yield [f"{spread:g}", f"`{method}`", time, f"{peak:,.0f} MiB", change]


def narrow_rows(methods: tuple[str, ...]) -> Iterator[list[str]]:
    """At 5,000 rows, beside the first method."""
    for d in (10, 100):
        scores, labels = overconfident(5000, d)
        with threadpool_limits(1):
            seconds = [
                timed(partial(rc.make(m).fit, scores, labels, classes=range(d)), 3)[0] for m in methods
            ]
        yield [str(d), *(f"{own:.2f} s ({own / seconds[0]:.1f} ×)" for own in seconds)]


if __name__ == "__main__":
    compared = ("sms", "bir-link", "bir-smooth", "auto")
    for name, table in {
        "wide": markdown(["Spread of biases", "Method", "Fit", "Peak memory", "Log loss"], wide_rows()),
        "narrow": markdown(["Classes", *(f"`{method}`" for method in compared)], narrow_rows(compared)),
    }.items():
        print(table, end="\n\n")
        publish(name, table)
