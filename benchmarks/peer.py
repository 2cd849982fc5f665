"""Fits a peer's calibrator in the peers' own environment. `peers.py` runs this; it imports none of ours.

python peer.py JOBS.npz RESULTS.npz METHOD REPEATS [STRENGTH]
"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np


def make(method: str, strength: float) -> Any:
    """probmetrics' method of that name, or dirichletcal's Dir."""
    if method == "dirichletcal":
        from dirichletcal.calib.fulldirichlet import FullDirichletCalibrator

        return FullDirichletCalibrator(reg_lambda=strength, reg_mu=strength)
    import torch
    from probmetrics import calibrators

    torch.set_num_threads(1)
    by_class = {
        "ets": calibrators.ETSCalibrator,
        "affine": partial(calibrators.BinaryLogisticCalibrator, type="affine"),
        "quadratic": partial(calibrators.BinaryLogisticCalibrator, type="quadratic"),
        "beta": calibrators.BetacalCalibrator,
        "spline": calibrators.MLISplineCalibrator,
    }
    return by_class[method]() if method in by_class else calibrators.get_calibrator(method)


def main(source: str, target: str, method: str, repeats: str, strength: str = "0") -> None:
    """For job i, store the probabilities of its test rows, and the median seconds of the repeated fits."""
    warnings.simplefilter("ignore")
    jobs, results = np.load(source), {}
    for job in range(len(jobs.files) // 3):
        scores, labels, seconds = jobs[f"scores{job}"], jobs[f"labels{job}"], []
        for _ in range(1 + int(repeats)):  # the first fit is the warm-up
            calibrator, start = make(method, float(strength)), time.perf_counter()
            calibrator.fit(scores, labels)
            seconds.append(time.perf_counter() - start)
        results[f"output{job}"] = np.asarray(calibrator.predict_proba(jobs[f"test{job}"]), dtype=float)
        results[f"seconds{job}"] = np.median(seconds[1:] or seconds)
        if method == "dirichletcal":
            results[f"matrix{job}"] = np.asarray(calibrator.weights)
    np.savez(target, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
