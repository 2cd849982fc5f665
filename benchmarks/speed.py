"""Speed and memory beside the peers, as ratios within one run, on one thread, after compilation.

    python benchmarks/speed.py [SECTION ...]

Each section rewrites its table in docs/speed.md.
"""

import sys
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
import ot
from matplotlib.figure import Figure
from measure import DOCS, EARLIER, peak_memory, publish, timed, without_targets
from peers import run_peer
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from solver import against_release, against_slsqp, summary
from tasks import overconfident, pipeline_scores
from threadpoolctl import threadpool_limits

import recalibrators as rc
from bir_bench.paper.cells import paper_values
from bir_bench.report.figures import save_figure, styled
from recalibrators.brenier import descent
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.simplex import SMALLEST_FLOAT, one_hot

#: The work, what it is held against, the result, and the target.
Rows = Iterator[tuple[str, str, str, str]]


def fit_time(
    method: str, n: int, d: int = 10, repeats: int = 3, **options: object
) -> tuple[float, rc.Calibrator]:
    """Seconds to fit on the synthetic scores, and the fit."""
    rc.make(method, **options).fit(*overconfident(300, 3))
    return timed(partial(rc.make(method, **options).fit, *overconfident(n, d)), repeats)


def solver() -> Rows:
    """The paper's tasks."""
    outcomes = {k: against_slsqp(k) for k in (15, 30)}
    both = outcomes[15] + outcomes[30]
    for k, found in (outcomes | {"15 and 30": both}).items():
        slow, fast, ratio = summary(found)
        result = f"**{slow / fast:.0f}× faster** ({1e3 * fast:.1f} ms), J × {ratio:.3f}"
        target = {15: "150×, J × 1.005", 30: ""}.get(k, "550×, J no higher")
        yield f"k = {k}", f'`solver="slsqp"`, {slow:.2f} s', result, target
    worst = max(both, key=lambda outcome: outcome.objective_ratio)
    result = f"J × {worst.objective_ratio:.3f} ({worst.task})"
    yield "The worst task", "SLSQP's J", result, "J × 1.03"
    gap = max(outcome.pot_gap for outcome in both)
    yield "`objective_`", "J from POT", f"within {gap:.0e}", "equal"
    yield "k = 15 and 30", f"release {EARLIER}", f"{against_release((15, 30)):.2f} of its time", "at most 1"


def fifty_thousand() -> Rows:
    """50,000 rows against one solve by POT, and against a descent on all rows."""
    (scores, labels), (test, test_labels) = overconfident(50_000), overconfident(200_000, seed=1)
    seconds, fitted = fit_time("bir50", 50_000)
    masses, costs = (np.full(50_000, 1 / 50_000), np.full(50, 1 / 50)), ot.dist(scores, fitted.support_)
    emd = timed(partial(ot.emd, *masses, costs, numItermax=10**9))[0]
    gap = abs(pot_objective(scores, one_hot(labels, 10), fitted.support_) - fitted.objective_)
    result = f"**{seconds / emd:.3f}** of its time; J within {gap:.0e}"
    yield "Fit, 50,000 rows", f"one `ot.emd`, {emd:.1f} s", result, "0.25"
    with patch.object(descent, "SUBSAMPLE_PER_CELL", 10**9):
        full = rc.make("bir50", tol=1e-5, max_iter=200).fit(scores, labels)
    ours, longer = (rc.metrics.brier(test_labels, fit.predict_proba(test)) for fit in (fitted, full))
    yield "Its test Brier score", f"a long descent on all rows, {longer:.4f}", f"{ours:.4f}", "no loss"


def _fit_alone(n: int) -> tuple[float, float]:
    with threadpool_limits(1):
        seconds = fit_time("bir50", n)[0]
    return seconds, peak_memory()


def million() -> Rows:
    """From 100,000 to 1,000,000 rows."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        (small, _), (big, peak) = pool.map(_fit_alone, (100_000, 1_000_000))
    result = f"**{big / small:.1f}×** the time ({big:.1f} s), process peak {peak:.0f} MiB"
    yield "Fit, 1,000,000 rows", f"100,000 rows, {small:.2f} s", result, "13×, 1 GiB"
    (scores, labels), fitted = overconfident(1_000_000), fit_time("bir50", 10_000)[1]
    predicting = _growth(lambda n: fitted.predict_proba(scores[:n]))
    metrics = (_growth(lambda n, f=f: f(labels[:n], scores[:n])) for f in rc.metrics.METRICS.values())
    for name, (ratio, seconds, working) in {
        "Predicting them": predicting,
        "Any metric, at most": np.max([*metrics], axis=0),
    }.items():
        result = f"{ratio:.1f}× the time ({seconds:.2f} s), {working:.0f} MiB working memory"
        yield name, "100,000 rows", result, "linear, in blocks"


def _growth(work: Callable[[int], object]) -> tuple[float, float, float]:
    """The time of a million rows against a tenth of them, their seconds, and their working MiB."""
    small, big = (timed(partial(work, n), 5)[0] for n in (100_000, 1_000_000))
    tracemalloc.start()
    output = np.asarray(work(1_000_000))
    working = (tracemalloc.get_traced_memory()[1] - output.nbytes) / 2**20
    tracemalloc.stop()
    return big / small, big, working


def partitioning() -> Rows:
    """On its largest grid."""
    (yeast,) = pipeline_scores("paper", datasets=("yeast",), models=("mlp",))["yeast/mlp"]
    seconds = timed(
        lambda: rc.make("irp").fit(yeast.calibration, yeast.labels).predict_proba(yeast.test[0]), 3
    )[0]
    theirs = paper_values("timing")["yeast", "", "irp", "seconds"]
    yield "`irp`, yeast", f"the paper's {theirs:.0f} s", f"{seconds:.1f} s", "seconds"


def dirichlet() -> Rows:
    """The same penalised loss, at the strengths' grid."""
    (glass,) = pipeline_scores("paper", datasets=("glass",), models=("mlp",))["glass/mlp"]
    for name, (scores, labels) in {
        "glass": (glass.calibration, glass.labels),
        "5,000 rows": overconfident(5000),
    }.items():
        ours, theirs, excess = [], [], []
        for strength in (1.0, 1e-2, 1e-4):
            (peer,) = run_peer("dirichletcal", [(scores, labels, scores)], 1, strength)
            seconds, fitted = timed(
                partial(rc.make("dir", reg_lambda=strength, floor=SMALLEST_FLOAT).fit, scores, labels), 5
            )
            matrices = np.column_stack([fitted.coef_, fitted.intercept_]), peer["matrix"]
            losses = [
                rc.metrics.log_loss(labels, output)
                + strength * (np.square(matrix).sum() - np.square(matrix.diagonal()).sum())
                for matrix, output in zip(
                    matrices, (fitted.predict_proba(scores), peer["output"]), strict=True
                )
            ]
            ours, theirs, excess = (
                [*ours, seconds],
                [*theirs, peer["seconds"]],
                [*excess, losses[0] - losses[1]],
            )
        result = f"**{sum(theirs) / sum(ours):.0f}× as fast**, loss {max(excess):+.0e}"
        yield (
            f"`dir`, {name}",
            "dirichletcal",
            result,
            "10×, loss no higher",
        )


class Given(ClassifierMixin, BaseEstimator):
    """Hands scores to scikit-learn's calibration, which wants a classifier."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Given":
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return X

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X.argmax(axis=1)


def baselines() -> Rows:
    """probmetrics and scikit-learn."""
    test, test_labels = overconfident(100_000, seed=1)

    def row(
        method: str, n: int, peer: str, seconds: float, output: np.ndarray, target: str
    ) -> tuple[str, ...]:
        ours, fitted = fit_time(method, n, repeats=7)
        losses = [rc.metrics.log_loss(test_labels, p) for p in (fitted.predict_proba(test), output)]
        result = f"**{seconds / ours:.1f}× as fast**, loss {losses[0] - losses[1]:+.4f}"
        return f"`{method}`, {n:,} rows", peer, result, target

    for n in (5000, 50_000):
        scores, labels = overconfident(n)
        for method, name in {"sms": "sms", "ts": "ts-mix"}.items():
            (peer,) = run_peer(name, [(scores, labels, test)], 5)
            yield row(method, n, "probmetrics", peer["seconds"], peer["output"], "1×, same loss")
    for method, name in {"ir": "isotonic", "ts": "temperature"}.items():
        # One split, or scikit-learn would spend its time cutting folds that a frozen model does not need.
        every = [(np.arange(n), np.arange(n))]
        theirs = CalibratedClassifierCV(FrozenEstimator(Given().fit(scores, labels)), method=name, cv=every)
        seconds = timed(partial(theirs.fit, scores, labels), 5)[0]
        yield row(method, n, "scikit-learn", seconds, theirs.predict_proba(test), "")


@styled
def scaling_figure() -> Figure:
    """Fit time against rows."""
    figure, sizes = Figure(figsize=(5.6, 3.4)), [1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000]
    panel = figure.subplots()
    for method in ("bir50", "auto", "sms", "ir", "ts"):
        seconds = [fit_time(method, n, repeats=3 if n < 100_000 else 1)[0] for n in sizes]
        panel.loglog(sizes, seconds, "o-", markersize=3, label=method)
    support, solves = fit_time("bir50", 10_000)[1].support_, []
    for n in sizes[:4]:
        costs = ot.dist(overconfident(n)[0], support)
        solves.append(
            timed(partial(ot.emd, np.full(n, 1 / n), np.full(50, 1 / 50), costs, numItermax=10**9))[0]
        )
    panel.loglog(sizes[:4], solves, "k--", label="one ot.emd")
    panel.set(xlabel="rows (10 classes)", ylabel="seconds to fit, one thread")
    panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.yaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right upper")
    return figure


SECTIONS: dict[str, list[Callable[[], Rows]]] = {
    "solver": [solver],
    "large": [fifty_thousand, million],
    "baselines": [dirichlet, baselines, partitioning],
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or SECTIONS:
            table = [row for part in SECTIONS[name] for row in part()]
            print(*map(" | ".join, table), sep="\n", flush=True)
            publish(name, without_targets(["Work", "Against", "Result"], table))
            if name == "large":
                save_figure(scaling_figure(), DOCS / "images" / "scaling.png")
