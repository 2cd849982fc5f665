"""Algorithm 1 as printed, beside the default solver, on the paper's balance-scale. It takes half an hour."""

import numpy as np
from measure import markdown, publish, timed

import recalibrators as rc
from bir_bench.cache import Cache
from bir_bench.data.sources import Sources
from bir_bench.experiments.folds import split
from bir_bench.experiments.recipes import Pipeline
from bir_bench.experiments.scores import features

SPLITS = 3
#: The solver, and its λ.
RUNS = [("descent", 0.01), ("slsqp", 0.01), ("slsqp", 1.0)]


def measure(solver: str, ridge: float, seed: int) -> list[float]:
    """The norm of W, the training objective J, test accuracy, test L1 error and seconds."""
    dataset = Sources(Cache.at(None), source="bundled").load("balance-scale")
    train, test = split(dataset, seed)
    X, y = features(dataset, train, Pipeline()), dataset.labels
    model = rc.BrenierSingleIndex(solver=solver, ridge=ridge, init="random", random_state=seed)
    seconds, _ = timed(lambda: model.fit(X[train], y[train]))
    errors = rc.metrics.evaluate(y[test], model.predict_proba(X[test]), bins="paper")
    return [
        float(np.linalg.norm(model.coef_)),
        model.objective_,
        errors["accuracy"],
        errors["l1_ce"],
        seconds,
    ]


def main() -> None:
    """Measure, and put the table into the docs."""
    measure(*RUNS[0], 0)  # so that compiling is not timed
    lines = []
    for solver, ridge in RUNS:
        runs = np.array([measure(solver, ridge, seed) for seed in range(SPLITS)])
        ranges = [f"{column.min():.2g} to {column.max():.2g}" for column in runs[:, :4].T]
        lines.append([f"`{solver}`", f"{ridge:g}", *ranges, f"{np.median(runs[:, 4]):.1f}"])
        print(*lines[-1], flush=True)
    heads = ["`solver`", "λ", "Norm of W", "J", "Accuracy", "L1 error", "Seconds"]
    publish("single index", markdown(heads, lines))


if __name__ == "__main__":
    main()
