"""`shift` and `estimate_shares` on published predictions, resampled to new class shares.

Rewrites the tables of the docs.
"""

import warnings
from collections.abc import Iterator
from itertools import product

import joblib
import numpy as np
from measure import markdown, publish
from prediction_tasks import Split, published_splits

import recalibrators as rc

SEEDS, METHODS = range(3000, 3005), ("auto", "vs", "ts")
#: Each class needs so many calibration rows and test rows, or its set is left out.
LEAST_ROWS, NEW_ROWS = 100, 5000
#: What each class's share is multiplied by, before all are scaled to sum to 1.
CHANGES = {
    "None": lambda rng, d: np.ones(d),
    "Random factors": lambda rng, d: rng.exponential(size=d),
    "One class 25 times rarer": lambda rng, d: np.where(np.arange(d) == rng.integers(d), 0.04, 1),
}


def has_enough_rows(split: Split) -> bool:
    """In each class."""
    d = split.scores.shape[1]
    return all(np.bincount(own, minlength=d).min() >= LEAST_ROWS for own in (split.labels, split.test_labels))


def trial(split: Split, method: str, seed: int) -> list[list[float]]:
    """For each change: log loss unshifted, with the true and the estimated shares, and the largest error."""
    rng, classes, found = np.random.default_rng(seed), np.arange(split.scores.shape[1]), []
    with warnings.catch_warnings(action="ignore"):
        fitted = rc.make(method, input_kind=split.kind).fit(split.scores, split.labels, classes=classes)
        for change in CHANGES.values():
            chances = change(rng, len(classes))[split.test_labels]
            chances = chances / chances.sum()
            rows = rng.choice(len(chances), NEW_ROWS, p=chances)
            scores, labels = split.test_scores[rows], split.test_labels[rows]
            true = np.bincount(split.test_labels, chances)
            estimated = np.array([*rc.estimate_shares(fitted, scores).values()])
            calibrators = fitted, rc.shift(fitted, true), rc.shift(fitted, estimated)
            losses = [
                rc.metrics.log_loss(labels, c.predict_proba(scores), classes=classes) for c in calibrators
            ]
            found.append([*losses, abs(estimated - true).max()])
    return found


def lines(splits: list[Split]) -> Iterator[list[str]]:
    """Means over each set's splits, and then the median and the worst of the sets. Some are only printed."""
    means = {}
    for method in METHODS:
        jobs = (joblib.delayed(trial)(split, method, seed) for seed, split in enumerate(splits))
        means[method] = np.reshape(joblib.Parallel(-1)(jobs), (-1, len(SEEDS), len(CHANGES), 4)).mean(axis=1)
    for (index, change), method in product(enumerate(CHANGES), METHODS):
        unshifted, known, estimated, error = means[method][:, index].T
        changes = (losses / unshifted - 1 for losses in (known, estimated))
        cells = [f"{np.median(own):+.1%} ({own.max():+.1%})" for own in changes]
        line = [change, f"`{method}`", *cells, f"{np.median(error):.3f} ({error.max():.3f})"]
        print(*line, sep=" | ")
        if method == "auto" or change == "Random factors":
            yield line


def estimate(seed: int, apart: float, fit_share: float, fit_rows: int, share: float) -> tuple[float, bool]:
    """By what factor `auto` misses the positives' share in 20,000 new rows, and whether it warned."""
    rng = np.random.default_rng(seed)
    labels, new_labels = rng.random(fit_rows) < fit_share, rng.random(20_000) < share
    scores, new_scores = (apart * rng.normal(apart * (own - 0.5)) for own in (labels, new_labels))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = rc.make("auto", input_kind="logits").fit(scores, labels, classes=[False, True])
        ratio = rc.estimate_shares(fitted, new_scores)[True] / share
    return max(ratio, 1 / ratio), any("say little" in str(warning.message) for warning in caught or [])


def warning_lines() -> Iterator[list[str]]:
    """How often the warning comes, by how far off the estimate really is."""
    cases = enumerate(product(range(20), (1, 2, 3), (0.5, 0.05), (500, 5000), (0.2, 0.01)))
    jobs = (joblib.delayed(estimate)(seed, *case) for seed, (_, *case) in cases)
    factors, warned = np.transpose(joblib.Parallel(-1)(jobs))
    kinds = np.digitize(factors, [1.25, 2])
    for kind, name in enumerate(["Under 1.25", "1.25 to 2", "Over 2"]):
        yield [name, str((kinds == kind).sum()), f"{warned[kinds == kind].mean():.0%}"]


if __name__ == "__main__":
    every = published_splits(SEEDS, None)
    too_small = {split.task for split in every if not has_enough_rows(split)}
    kept = [split for split in every if split.task not in too_small]
    heads = ["Change of shares", "Calibrator", "Shares known", "Shares estimated", "Largest error of a share"]
    text = f"{markdown(heads, lines(kept))}\n\nThe table covers {len(kept) // len(SEEDS)} sets."
    print(text)
    publish("shift", text)
    text = markdown(["The estimate is off by a factor of", "Runs", "With a warning"], warning_lines())
    print(text)
    publish("warning", text)
