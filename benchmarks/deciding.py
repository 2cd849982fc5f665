"""The gate of `--by`, the warning of unlike scores, the shares' interval, and what the decision tools cost.

Name parts to run only those: years, unlike, speed. The second needs BIR_BENCH_DATA.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import simulations as sim
from measure import markdown, publish, timed
from prediction_tasks import Split, field_splits
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression
from threadpoolctl import threadpool_limits

import recalibrators as rc
from recalibrators.label_shift import UNEXPLAINED
from recalibrators.validation import ScoreWatch, clean_scores

MONTHS = np.repeat(np.arange(12), 1500)
RUNS = 200


def two_classes(mean: float) -> Callable[[np.random.Generator], np.ndarray]:
    """Scores of at most 0.6, so that 1.6 times any is still a probability."""

    def scores(rng: np.random.Generator) -> np.ndarray:
        p = 0.6 * expit(rng.normal(mean, 1.5, len(MONTHS)))
        return np.column_stack([1 - p, p])

    return scores


def three_classes(rng: np.random.Generator) -> np.ndarray:
    p = sim.stretched(rng, len(MONTHS), 3)["p"]
    return p * [1, 1, 0.6] + p[:, 2:] * [0.2, 0.2, 0]


YEARS = {
    "Two classes, 15% positive": two_classes(-1.5),
    "Two classes, 6% positive": two_classes(-3.0),
    "Two classes, 2% positive": two_classes(-4.3),
    "Three classes": three_classes,
}


def one_year(kind: str, seed: int) -> list[bool]:
    """Whether a calibrated year fails, whether it would uncorrected, and whether a drift is found."""
    rng = np.random.default_rng(seed)
    p = YEARS[kind](rng)
    y = sim.labels_from(p, rng)
    calibrated = rc.evaluate_by(y, p, MONTHS)
    is_last = MONTHS == 11
    truth = p[is_last]
    drifted = 1.6 * truth[:, -1:]
    truth = np.hstack([truth[:, :-1] * (1 - drifted) / (1 - truth[:, -1:]), drifted])
    last = rc.evaluate(sim.labels_from(truth, rng), p[is_last], classes=range(p.shape[1]))
    is_found = 11 in rc.Subgroups({**calibrated, 11: last}).failing
    return [
        bool(calibrated.failing),
        any(m.verdict == "miscalibrated" for m in calibrated.values()),
        is_found,
    ]


def years() -> None:
    lines = []
    for kind in YEARS:
        runs = joblib.Parallel(-1)(joblib.delayed(one_year)(kind, seed) for seed in range(RUNS))
        lines.append([kind, *(f"{share:.1%}" for share in np.mean(runs, axis=0))])
        print(*lines[-1], flush=True)
    heads = [
        f"{RUNS} years each",
        "Calibrated years that fail",
        "Without the correction",
        "The month is found",
    ]
    publish("years", markdown(heads, lines))


def one_split(split: Split, seed: int) -> tuple[dict[str, list[bool]], bool]:
    """For each kind of new scores, the two warnings. And whether the interval holds the share."""
    rng, new, labels = np.random.default_rng(seed), split.test_scores, split.test_labels
    with warnings.catch_warnings(action="ignore"):
        calibrator = rc.make("auto").fit(split.scores, split.labels, classes=range(new.shape[1]))
        low, high = rc.estimate_shares(calibrator, new).intervals[1]
    thinned = rng.random(len(new)) < 0.3
    kinds = {
        "Other rows of the same set (false alarms)": new,
        "70% of one class's rows dropped (false alarms)": new[(labels != 0) | thinned],
        "70% of the lower half of the scores dropped": new[(new[:, 1] > np.median(new[:, 1])) | thinned],
    }
    calibrated = calibrator.predict_proba(new)
    if np.abs(calibrated - new).mean() > 0.02:
        kinds["The calibrator's output, where it moves the scores by 0.02 on average"] = calibrated
    watches = {kind: ScoreWatch(calibrator).see(clean_scores(p, split.kind)) for kind, p in kinds.items()}
    warned = {kind: [w.is_unlike_the_fit(), w.is_unlike_the_fit(UNEXPLAINED)] for kind, w in watches.items()}
    return warned, low <= np.mean(labels == 1) <= high


def unlike() -> None:
    splits = field_splits(range(3000, 3005), None)
    jobs = (joblib.delayed(one_split)(split, seed) for seed, split in enumerate(splits))
    runs, covers = zip(*joblib.Parallel(-1)(jobs), strict=True)
    outcomes = {kind: [each[kind] for each in runs if kind in each] for run in runs for kind in run}
    lines = [[kind, str(len(own)), *map(str, np.sum(own, axis=0))] for kind, own in outcomes.items()]
    table = markdown(["New scores", "Runs", "`apply` warns", "`estimate_shares` warns"], lines)
    text = f"{table}\n\nAn estimated share's interval held the true one in {sum(covers)} of {len(runs)} runs."
    print(text)
    publish("unlike", text)


def speed() -> None:
    rng = np.random.default_rng(0)
    p = sim.usual_scores(rng, 1_000_000)
    y, by = 1 * (rng.random(len(p)) < p), rng.integers(100, size=len(p))

    def seconds(work: Callable[[], Any]) -> float:
        work()  # so that compiling is not timed
        return timed(work, 5)[0]

    with threadpool_limits(1):
        whole = seconds(lambda: rc.evaluate(y, p))
        ratios = {
            "Three thresholds, against `evaluate`": seconds(
                lambda: rc.decisions(y, p, [0.1, 0.5, 0.9], (1, 50))
            )
            / whole,
            "100 subgroups, against the whole": seconds(lambda: rc.evaluate_by(y, p, by)) / whole,
            "Fitting `venn-abers`, against scikit-learn's isotonic regression": seconds(
                lambda: rc.make("venn-abers").fit(p, y)
            )
            / seconds(lambda: IsotonicRegression().fit(p, y)),
        }
    text = markdown(["A million rows", "Time"], ([name, f"{ratio:.2f}×"] for name, ratio in ratios.items()))
    print(text, "The targets are 0.2, 3 and 5.", sep="\n")
    publish("deciding speed", text)


PARTS: dict[str, Callable[[], None]] = {part.__name__: part for part in (years, unlike, speed)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
