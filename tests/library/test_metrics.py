from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference
from sklearn.calibration import calibration_curve

import recalibrators as rc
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


@pytest.mark.parametrize("bins", ["equal", "quantile"])
def test_weights_are_repeats_and_logits_are_their_softmax(bins):
    p, y = overconfident(300, 4)
    counts = np.arange(300) % 4
    expected = metrics.evaluate(y.repeat(counts), p.repeat(counts, axis=0), bins=bins)
    found = metrics.evaluate(y, np.log(p) + 3, sample_weight=counts, input_kind="logits", bins=bins)
    assert found == pytest.approx(expected)
    for name, metric in metrics.METRICS.items():
        by_itself = metric(y, np.log(p), sample_weight=counts / 1000, input_kind="logits")
        assert by_itself == pytest.approx(metric(y.repeat(counts), p.repeat(counts, axis=0))), name


@pytest.mark.parametrize(("bins", "strategy"), [("equal", "uniform"), ("quantile", "quantile")])
@pytest.mark.parametrize("n_bins", [1, 7, 10, 300])
def test_other_bins_give_scikit_learns_curves(bins, strategy, n_bins):
    p, y = overconfident(1001)

    def error(hits, predicted):
        observed, means = calibration_curve(hits, predicted, n_bins=n_bins, strategy=strategy)
        edges = np.linspace(0, 1, n_bins + 1)
        edges = np.quantile(predicted, edges) if bins == "quantile" else edges
        counts = np.bincount(np.searchsorted(edges[1:-1], predicted))
        return counts[counts > 0] @ np.abs(observed - means) / 1001

    found = metrics.evaluate(y, p, n_bins=n_bins, bins=bins)
    tolerance = 1e-3 if n_bins == 300 else 1e-12  # its quantiles that fall on a row are rounded either way
    assert found["confidence_ce"] == pytest.approx(error(p.argmax(axis=1) == y, p.max(axis=1)), abs=tolerance)
    assert found["classwise_ce"] == pytest.approx(
        np.mean([error(y == c, p[:, c]) for c in range(3)]), abs=tolerance
    )


def test_ten_bins_put_certainty_in_the_last():
    assert metrics.confidence_ce([0, 1], [[0.92, 0.08], [1, 0]], n_bins=10) == pytest.approx(0.46)
    assert metrics.l1_ce([0, 1], [[0.92, 0.08], [1, 0]], n_bins=10) == pytest.approx(0.92)
    assert metrics.l1_ce([0, 1], [[0.92, 0.08], [1, 0]], n_bins=1000) == pytest.approx(1.08)
    with pytest.raises(ValueError, match="n_bins"):
        metrics.l1_ce([0, 1], np.eye(2), n_bins=0)


@pytest.mark.parametrize(
    ("norm", "expected"),
    [("l1", 0.25 * 0.4 + 0.75 * 0.2), ("l2", (0.25 * 0.16 + 0.75 * 0.04) ** 0.5), ("max", 0.4)],
)
def test_norms_by_hand(norm, expected):
    """Weight 5 at 0.6 is always right, a gap of 0.4. Weight 15 at 0.8 is right for 9, a gap of 0.2."""
    y, p, about = [1, 1, 0], [0.6, 0.8, 0.8], {"sample_weight": [5, 9, 6], "norm": norm, "n_bins": 7}
    for metric in (rc.metrics.confidence_ce, rc.metrics.classwise_ce, rc.metrics.adaptive_ce):
        assert metric(y, p, **about) == pytest.approx(expected)
    both_classes = {"l1": 2, "l2": 2**0.5, "max": 1}[norm]
    assert rc.metrics.l1_ce(y, p, **about) == pytest.approx(both_classes * expected)


def test_adaptive_error_has_groups_of_equal_size():
    p, y = overconfident(600)
    order = np.argsort(p.max(axis=1))
    gaps = (p.max(axis=1) - (p.argmax(axis=1) == y))[order].reshape(10, 60).mean(axis=1)
    assert rc.metrics.adaptive_ce(y, p, n_bins=10) == pytest.approx(np.abs(gaps).mean())


def test_auc_counts_pairs_and_needs_two_classes():
    assert rc.metrics.auc([0, 0, 0, 1, 1], [1e-30, 3e-30, 5e-30, 4e-30, 6e-30]) == pytest.approx(5 / 6)
    p, y = overconfident(300, 4)
    assert rc.metrics.auc(y[y < 3], p[y < 3]) == pytest.approx(rc.evaluate(y[y < 3], p[y < 3]).auc.value)
    with pytest.raises(rc.UnsuitableError, match="two classes"):
        rc.metrics.auc([1, 1], [0.2, 0.7])
