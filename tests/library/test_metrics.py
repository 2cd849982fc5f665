from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from recalibrators import compute, metrics
from tests.support import overconfident


def sum_of_gaps(keys, differences):
    groups = defaultdict(float)
    for key, difference in zip(keys, differences, strict=True):
        groups[key] += difference
    return sum(np.abs(total).sum() for total in groups.values()) / len(differences)


@given(st.integers(0, 10**6), st.integers(1, 900), st.integers(2, 20), st.sampled_from(["equal", "paper"]))
def test_against_the_definitions_and_scikit_learn(seed, n, d, bins):
    p, y = overconfident(n, d, seed)
    p[0] = np.eye(d)[y[0]]
    cells = np.minimum(np.floor(15 * p), 14) if bins == "equal" else np.digitize(p, np.linspace(0, 1, 15))
    residuals, top = p - np.eye(d)[y], p.max(axis=1)
    expected = {
        "l1_ce": sum_of_gaps(map(tuple, cells), residuals),
        "classwise_ce": np.mean([sum_of_gaps(cells[:, c], residuals[:, c]) for c in range(d)]),
        "confidence_ce": sum_of_gaps(np.ceil(15 * top), top - (p.argmax(axis=1) == y)),
        "accuracy": reference.accuracy_score(y, p.argmax(axis=1)),
        "brier": reference.brier_score_loss(y, p, labels=range(d), scale_by_half=False),
        "log_loss": reference.log_loss(y, p, labels=range(d)),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compute, "BLOCK_ENTRIES", 1)
        assert metrics.evaluate(y, p, classes=range(d), bins=bins) == pytest.approx(expected, abs=1e-12)


def test_the_identity_is_perfect():
    assert list(metrics.evaluate([0, 1, 2], np.eye(3)).values()) == [0, 0, 0, 1, 0, 0]


def test_known_answers():
    assert metrics.evaluate(["no"] * 6 + ["yes"] * 4, [0.1] * 10) == pytest.approx(
        {
            "l1_ce": 0.6,
            "classwise_ce": 0.3,
            "confidence_ce": 0.3,
            "accuracy": 0.6,
            "brier": 0.66,
            "log_loss": -0.6 * np.log(0.9) - 0.4 * np.log(0.1),
        }
    )
    assert metrics.log_loss([0], [[0, 1]]) == pytest.approx(15 * np.log(10))


def test_edges_of_intervals():
    p, y = [[1, 0], [0.99, 0.01]], [1, 0]
    assert (metrics.l1_ce(y, p), metrics.l1_ce(y, p, bins="paper")) == pytest.approx((0.99, 1.01))
    # Exactly 0.8 closes an interval; with the paper's ends it falls in none.
    p, y = [[0.8, 0.2], [0.79, 0.21]], [1, 0]
    assert (metrics.confidence_ce(y, p), metrics.confidence_ce(y, p, bins="paper")) == pytest.approx(
        (0.295, 0.105)
    )


@pytest.mark.parametrize("metric", metrics.METRICS.values())
def test_metrics_validate_like_calibrators(metric):
    p, y = overconfident(50)
    assert metric(y.tolist(), p.astype(np.float32)) == pytest.approx(metric(y, p), abs=1e-5)
    for labels, scores, message in [
        (y, np.log(p), "input_kind"),
        (y[1:], p, "unequal lengths"),
        (y[:0], p[:0], "no rows"),
        (y, p * np.nan, "row 0.*NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            metric(labels, scores)
