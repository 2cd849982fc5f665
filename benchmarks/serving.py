"""Exported models in onnxruntime against `predict_proba`: agreement on the published sets, and speed.

Writes its tables into the docs, and fails if a target is missed.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from measure import markdown, publish, timed
from onnxruntime import InferenceSession, SessionOptions
from prediction_tasks import Split, published_splits
from scipy.special import softmax
from threadpoolctl import threadpool_limits

import recalibrators as rc
from recalibrators.base import has_graph
from recalibrators.export import onnx_bytes

METHODS = [name for name in rc.available() if has_graph(rc.make(name))]
CALIBRATION_ROWS, SPOILT_ROWS, TIMED_ROWS = 1000, 500, 1000
MOST_ERROR, MOST_RATIO = 1e-5, 3
STARTS = {
    "Python": "import recalibrators as rc; rc.load('model.json').predict_proba(row)",
    "onnxruntime": "import onnxruntime as ort; ort.InferenceSession('model.onnx').run(None, {'scores': row})",
}


def session_of(calibrator: Any) -> InferenceSession:
    """On one thread, as Python is for a row."""
    options = SessionOptions()
    options.intra_op_num_threads = 1
    return InferenceSession(onnx_bytes(calibrator), options)


def queries(split: Split) -> np.ndarray:
    """The test and calibration rows, and copies with ties and with masked logits or exact zeros."""
    rng, some = np.random.default_rng(0), split.test_scores[:SPOILT_ROWS].astype(float)
    logits = some if split.kind == "logits" else np.log(np.maximum(some, 1e-300))
    is_masked = rng.random(logits.shape) < 0.4
    is_masked[np.arange(len(logits)), rng.integers(logits.shape[1], size=len(logits))] = False
    spoilt = np.vstack(
        [
            logits.round(),
            np.minimum(logits, np.sort(logits)[:, -2:-1]),
            np.zeros_like(logits[:1]),
            np.where(is_masked, -np.inf, logits),
            np.where(is_masked, np.finfo(np.float32).min, logits),
        ]
    )
    spoilt = spoilt if split.kind == "logits" else softmax(spoilt, axis=1)
    return np.vstack([split.test_scores, split.scores, spoilt]).astype(np.float32)


def fitted(method: str, split: Split) -> Any:
    """A method on a set's calibration rows."""
    classes = np.arange(split.scores.shape[1])
    return rc.make(method, input_kind=split.kind).fit(split.scores, split.labels, classes=classes)


def disagreement(calibrator: Any, rows: np.ndarray) -> float:
    """The largest difference in any probability. No row is excused, not even on a cell's boundary."""
    (served,) = session_of(calibrator).run(None, {"scores": rows})
    return float(np.abs(served - calibrator.predict_proba(rows)).max())


def seconds(calibrator: Any, batches: list[np.ndarray]) -> np.ndarray:
    """The median time of a batch in Python and in onnxruntime. They take turns, to share any load."""
    session = session_of(calibrator)
    calls = (calibrator.predict_proba, lambda rows: session.run(None, {"scores": rows}))
    return np.median([[timed(lambda c=c, b=b: c(b))[0] for c in calls] for b in batches], axis=0)


def start_seconds(calibrator: Any) -> dict[str, float]:
    """A whole process that loads a model of 10 classes and answers one row."""
    row = "import numpy; row = numpy.full((1, 10), 0.1, 'float32'); "
    with tempfile.TemporaryDirectory() as folder:
        rc.save(calibrator, Path(folder, "model.json"))
        rc.export_onnx(calibrator, Path(folder, "model.onnx"))
        lines = {name: [sys.executable, "-c", row + code] for name, code in STARTS.items()}
        return {
            name: timed(lambda line=line: subprocess.run(line, cwd=folder, check=True), 3)[0]
            for name, line in lines.items()
        }


def agreement(splits: list[Split]) -> bool:
    """Publish each method's largest difference, and say whether all are small enough."""
    rows = [*map(queries, splits)]
    errors = np.array(
        [[disagreement(fitted(m, s), own) for s, own in zip(splits, rows, strict=True)] for m in METHODS]
    )
    print(*(f"{method} {own.max():.1e}" for method, own in zip(METHODS, errors, strict=True)), sep="\n")
    extent = f"{len(METHODS)} methods and {sum(map(len, rows)):,} rows of {len(splits)} sets"
    publish("agreement", f"Over {extent}, the largest difference in a probability is {errors.max():.1e}.")
    return bool(errors.max() <= MOST_ERROR)


def speed(splits: list[Split]) -> bool:
    """Publish the times of `auto` on the sets of 10 classes, and say whether one row is quick on each."""
    one_row, batch = [], []
    for split in splits:
        auto, rows = fitted("auto", split), split.test_scores.astype(np.float32)
        one_row.append(seconds(auto, [row[None] for row in rows[:TIMED_ROWS]]))
        batch.append(seconds(auto, [rows] * 5))
    lines = [
        ["One row", *(f"{1e6 * value:.0f} µs" for value in np.median(one_row, axis=0))],
        [f"{len(rows):,} rows", *(f"{1e3 * value:.0f} ms" for value in np.median(batch, axis=0))],
        ["A whole process for one row", *(f"{value:.2f} s" for value in start_seconds(auto).values())],
    ]
    print(table := markdown(["Work", *STARTS], lines))
    publish("serving speed", table)
    return max(served / ours for ours, served in one_row) <= MOST_RATIO


if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.DataWarning)
    threadpool_limits(1)
    published = published_splits(range(1), CALIBRATION_ROWS)
    met = [agreement(published), speed([split for split in published if split.scores.shape[1] == 10])]
    sys.exit(0 if all(met) else "A target is missed.")
