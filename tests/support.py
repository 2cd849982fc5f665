"""Inputs and checks that several test files share."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
SHARED_DATA = ROOT.parent / "shared" / "data"
needs_shared_data = pytest.mark.skipif(
    not SHARED_DATA.is_dir(), reason="OpenML's files and the real predictions are not in ../shared/data"
)


def overconfident(n, d=3, seed=0):
    """Scores that are too sharp by a temperature of exactly 2, and their labels."""
    rng = np.random.default_rng(seed)
    logits = 2 * rng.standard_normal((n, d))
    return softmax(2 * logits, axis=1), (logits + rng.gumbel(size=(n, d))).argmax(axis=1)


def improvement_by_reassignment(points, values):
    """How much some permutation of the values raises Σ z·u. It is 0 exactly for a cyclically monotone set."""
    worth = points @ values.T
    return worth[linear_sum_assignment(worth, maximize=True)].sum() - worth.trace()


def central_differences(function, point, step=1e-6):
    return np.array([function(point + step * e) - function(point - step * e) for e in np.eye(len(point))]) / (
        2 * step
    )


def csv_rows(text):
    return list(csv.DictReader(io.StringIO(text)))
